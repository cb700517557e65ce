"""Sends and counts numbered datagrams for the hosts of one machine. `streams.Streams` runs it.

Standard input has lines of JSON. The first holds the settings. Each later one names a method of `Streamer`,
with its arguments, and gets a line in return. A host can leave with its streams' logs, and join elsewhere.
"""

import contextlib
import json
import select
import socket
import struct
import sys
import time
from array import array
from typing import Any

from ...wire.namespaces import NEW_NETWORK, call

MAX_SECONDS = 24 * 3600
_PACKET = struct.Struct("!II")
_FORCE_RECEIVE_BUFFER, _TIMESTAMP = 33, 35
_TIMESPEC = struct.Struct("ll")


def _enter(namespace: str) -> None:
    with open(f"/run/netns/{namespace}", "rb") as target:
        call("setns", target.fileno(), NEW_NETWORK)


def _socket_in(namespace: str, port: int) -> socket.socket:
    _enter(namespace)
    made = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    made.setsockopt(socket.SOL_SOCKET, _FORCE_RECEIVE_BUFFER, 8 << 20)
    made.setsockopt(socket.SOL_SOCKET, _TIMESTAMP, 1)
    made.setblocking(False)
    made.bind(("0.0.0.0", port))
    return made


class Streamer:
    """All times are by the caller's clock."""

    def __init__(self, settings: dict[str, Any]) -> None:
        self._port: int = settings["port"]
        self._rate: float = settings["rate"]
        self._connections: int = settings["connections"]
        self._size: int = settings["size"]
        self._catch_up: float = settings["catch_up"]  # seconds of a stall that are made up for in a burst
        self._poller = select.epoll()
        self._sockets: dict[int, tuple[str, socket.socket]] = {}
        self._senders: list[tuple[int, str, socket.socket, str]] = []  # each with its host and its target
        self._receivers: dict[int, str] = {}
        self._sent: dict[int, array[float]] = {}
        self._received: dict[int, array[int]] = {}
        self._arrived: dict[int, array[float]] = {}
        self._ahead = 0.0
        self._strays = 0
        self._sending = False

    def run(self) -> None:
        self._poller.register(0, select.EPOLLIN)
        print("{}", flush=True)
        due, turn, end = 0.0, 0, time.monotonic() + MAX_SECONDS
        while (now := time.monotonic()) < end:
            due, sending = max(due, now - self._catch_up), self._sending and self._senders
            while sending and due <= now:
                stream, _, sender, target = self._senders[turn % len(self._senders)]
                self._send(stream, sender, target)
                due, turn = due + 1 / self._rate / len(self._senders), turn + 1
            for number, _ in self._poller.poll(max(due - now, 0) if sending else 1):
                if number in self._sockets:
                    self._receive(*self._sockets[number])
                elif number == 0:
                    if not (line := sys.stdin.readline()):
                        return
                    method, arguments = json.loads(line)
                    print(json.dumps(getattr(self, method)(**arguments) or {}), flush=True)

    def clock(self, ahead: float = 0.0) -> dict[str, object]:
        self._ahead = ahead
        return {"now": time.time()}

    def join(
        self, hosts: list[str], send: list[Any], receive: list[Any], logs: dict[str, dict[str, Any]]
    ) -> None:
        senders = {}
        for name in hosts:
            senders[name] = made = _socket_in(name, self._port)
            self._sockets[made.fileno()] = name, made
            self._poller.register(made, select.EPOLLIN)
            if self._connections > 1:
                senders[name] = socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_UDP)
                senders[name].setblocking(False)
        for stream, host, target in send:
            self._senders.append((stream, host, senders[host], target))
            self._sent[stream] = array("d", logs.get("sent", {}).get(str(stream), ()))
        for stream, host in receive:
            self._receivers[stream] = host
            self._received[stream] = array("I", logs.get("received", {}).get(str(stream), ()))
            self._arrived[stream] = array("d", logs.get("arrived", {}).get(str(stream), ()))

    def leave(self, host: str) -> dict[str, object]:
        number = next(number for number, (name, _) in self._sockets.items() if name == host)
        self._receive(*self._sockets[number])
        self._sockets.pop(number)[1].close()
        sent = [stream for stream, name, _, _ in self._senders if name == host]
        received = [stream for stream, name in self._receivers.items() if name == host]
        self._senders = [one for one in self._senders if one[0] not in sent]
        self._receivers = {stream: name for stream, name in self._receivers.items() if name != host}
        return {
            "sent": {stream: self._sent.pop(stream).tolist() for stream in sent},
            "received": {stream: self._received.pop(stream).tolist() for stream in received},
            "arrived": {stream: self._arrived.pop(stream).tolist() for stream in received},
        }

    def start(self) -> None:
        self._sending = True

    def stop(self) -> dict[str, object]:
        self._sending = False
        return self.count()

    def count(self) -> dict[str, object]:
        return {
            "sent": {stream: len(times) for stream, times in self._sent.items()},
            "arrivals": {stream: len(numbers) for stream, numbers in self._received.items()},
            "received": {
                stream: max(numbers[-64:], default=-1) + 1 for stream, numbers in self._received.items()
            },
        }

    def report(self) -> dict[str, object]:
        return {
            "sent": {stream: times.tolist() for stream, times in self._sent.items()},
            "received": {stream: numbers.tolist() for stream, numbers in self._received.items()},
            "arrived": {stream: times.tolist() for stream, times in self._arrived.items()},
            "strays": {socket.gethostname(): self._strays},
        }

    def _send(self, stream: int, sender: socket.socket, target: str) -> None:
        times = self._sent[stream]
        data = _PACKET.pack(stream, len(times)).ljust(self._size, b"\0")
        if sender.type == socket.SOCK_RAW:  # which can have any source port
            source = 1024 + len(times) % self._connections
            data = struct.pack("!4H", source, self._port, 8 + len(data), 0) + data
        times.append(time.time() - self._ahead)
        with contextlib.suppress(OSError):  # counts as lost: the host has found no way to its peer
            sender.sendto(data, (target, self._port))

    def _receive(self, host: str, receiver: socket.socket) -> None:
        """Times are the kernel's at arrival, so this process's own delays in reading do not count."""
        with contextlib.suppress(OSError):
            while True:
                data, stamps, _, _ = receiver.recvmsg(_PACKET.size, 64)
                if len(data) < _PACKET.size:
                    continue
                stream, number = _PACKET.unpack(data)
                if self._receivers.get(stream) == host:
                    seconds, nanoseconds = _TIMESPEC.unpack(stamps[0][2])
                    self._received[stream].append(number)
                    self._arrived[stream].append(seconds + nanoseconds / 1e9 - self._ahead)
                else:
                    self._strays += 1


if __name__ == "__main__":
    Streamer(json.loads(sys.stdin.readline())).run()
