"""Sends frames on schedule from the devices of one machine, and logs what arrives on them.

It runs on a lab node and needs only the standard library. Standard input has a line of JSON, then each
frame's time, its device's number, and the frames, which have one length and end in their own number.
Standard output has lines of progress, a line of JSON, and the log. `wire.py` is the other end.
"""

import json
import select
import socket
import struct
import sys
import time
from array import array
from collections import OrderedDict
from typing import Any

DAMAGED = -1  # in place of the device, for a frame that differs from the one sent
_IPV4 = 0x0800
_SO_RCVBUFFORCE, _SO_TIMESTAMPNS = 33, 35
_SOL_PACKET, _PACKET_STATISTICS = 263, 6
_TIMESPEC = struct.Struct("ll")
_PROGRESS_INTERVAL = 0.2
_OVERDUE = 2.0  # seconds after which a frame no longer holds a place in the window
_LINGER = 0.2  # for duplicates of the last frames
_GIVE_UP = 20.0  # seconds of sending with no arrival at all


class Run:
    """Times are the kernel's at arrival, so this process's own delays in reading do not count."""

    def __init__(self, devices: list[str], frames: bytes, size: int) -> None:
        self.sent = array("q")  # nanoseconds, by frame
        self.arrivals = array("q")  # frame, device and nanoseconds
        self.refused = 0
        self._frames, self._size = frames, size
        self._numbers = {device: number for number, device in enumerate(devices)}
        self._addresses = [(device, 0) for device in devices]
        self._flying: OrderedDict[int, float] = OrderedDict()
        self._unanswered_since: float | None = None
        self._progress_due = 0.0
        self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(_IPV4))
        self._socket.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        try:
            self._socket.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 64 << 20)
        except PermissionError:
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 64 << 20)

    def play(self, times: "array[float]", sources: "array[int]", window: int) -> float:
        """Keeps at most `window` frames under way, if not 0. Returns how late the latest frame left."""
        start, lag = time.monotonic(), 0.0
        for number, (due, source) in enumerate(zip(times, sources, strict=True)):
            now = self._listen(0) if number % 16 == 0 else time.monotonic()
            while now < start + due or 0 < window <= len(self._flying):
                now = self._listen(start + due - now if now < start + due else _PROGRESS_INTERVAL)
            if self._unanswered_since is None:
                self._unanswered_since = now
            elif 0 < window < number - len(self.arrivals) // 3 and now > self._unanswered_since + _GIVE_UP:
                break
            frame = self._frames[number * self._size : (number + 1) * self._size]
            lag = max(lag, now - start - due)
            self._flying[number] = now
            self.sent.append(time.time_ns())
            try:
                self._socket.sendto(frame, self._addresses[source])
            except OSError:
                self.refused += 1
                self.sent[-1] = 0
                del self._flying[number]
        return lag

    def drain(self, patience: float) -> None:
        """Waits for stragglers, unless there are none."""
        deadline = time.monotonic() + patience
        while self._missing() and self._listen(_LINGER) < deadline:
            pass
        deadline = time.monotonic() + min(patience, _LINGER)
        while self._listen(_LINGER / 4) < deadline:
            pass

    def overflows(self) -> int:
        return int(struct.unpack("II", self._socket.getsockopt(_SOL_PACKET, _PACKET_STATISTICS, 8))[1])

    def _missing(self) -> bool:
        expected = len(self.sent) - self.refused
        return len(self.arrivals) // 3 < expected or len(set(self.arrivals[::3])) < expected

    def _listen(self, timeout: float) -> float:
        if timeout:
            select.select([self._socket], [], [], min(timeout, _PROGRESS_INTERVAL))
        while self._receive():
            pass
        now = time.monotonic()
        while self._flying and next(iter(self._flying.values())) < now - _OVERDUE:
            self._flying.popitem(last=False)
        if now >= self._progress_due:
            self._progress_due = now + _PROGRESS_INTERVAL
            print(len(self.sent), flush=True)
        return now

    def _receive(self) -> bool:
        try:
            frame, stamps, _, address = self._socket.recvmsg(2048, 64, socket.MSG_DONTWAIT)
        except BlockingIOError:
            return False
        number = int.from_bytes(frame[-4:], "big")
        if address[0] in self._numbers and number < len(self.sent):
            intact = frame == self._frames[number * self._size : (number + 1) * self._size]
            seconds, nanoseconds = _TIMESPEC.unpack(stamps[0][2])
            device = self._numbers[address[0]] if intact else DAMAGED
            self.arrivals.extend((number, device, seconds * 10**9 + nanoseconds))
            self._flying.pop(number, None)
            self._unanswered_since = None
        return True


def main() -> None:
    read = sys.stdin.buffer.read
    job: dict[str, Any] = json.loads(sys.stdin.buffer.readline())
    times, sources = array("d", read(8 * job["count"])), array("q", read(8 * job["count"]))
    run = Run(job["devices"], read(job["size"] * job["count"]), job["size"])
    lag = run.play(times, sources, job["window"])
    run.drain(job["patience"])
    print(json.dumps({"sent": len(run.sent), "lag": lag, "overflows": run.overflows()}), flush=True)
    sys.stdout.buffer.write(run.sent.tobytes() + run.arrivals.tobytes())


if __name__ == "__main__":
    main()
