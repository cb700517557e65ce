"""Sends and counts numbered datagrams for the hosts of one machine. `streams.Streams` runs it.

The first line on standard input is the job. Each later line is a command, and gets one line of JSON.
"""

import contextlib
import json
import os
import select
import socket
import struct
import sys
import time
from array import array
from typing import Any

from ..wire.namespaces import NEW_NETWORK, call

MAX_SECONDS = 24 * 3600
_PACKET = struct.Struct("!II")
_FORCE_RECEIVE_BUFFER = 33


def _enter(namespace: str) -> None:
    with open(f"/run/netns/{namespace}", "rb") as target:
        call("setns", target.fileno(), NEW_NETWORK)


def _socket_in(namespace: str, port: int) -> socket.socket:
    _enter(namespace)
    made = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    made.setsockopt(socket.SOL_SOCKET, _FORCE_RECEIVE_BUFFER, 8 << 20)
    made.setblocking(False)
    made.bind(("0.0.0.0", port))
    return made


class Streamer:
    def __init__(self, job: dict[str, Any]) -> None:
        sockets = {name: _socket_in(name, job["port"]) for name in job["hosts"]}
        raw = {}
        for name in job["hosts"] if job["connections"] > 1 else ():
            _enter(name)
            raw[name] = socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_UDP)
            raw[name].setblocking(False)
        self._sockets = {made.fileno(): (name, made) for name, made in sockets.items()}
        self._senders = [
            (stream, raw.get(host) or sockets[host], (ip, job["port"])) for stream, host, ip in job["send"]
        ]
        self._receivers: dict[int, str] = dict(job["receive"])
        self._gap = 1 / job["rate"] / max(len(self._senders), 1)
        self._sent = {stream: array("d") for stream, _, _ in self._senders}
        self._received = {stream: array("I") for stream in self._receivers}
        self._last_arrival: dict[int, float] = {}
        self._pauses = dict.fromkeys(self._receivers, 0.0)  # the longest between two arrivals
        self._connections: int = job["connections"]
        self._size: int = job["size"]
        self._catch_up: float = job["catch_up"]  # seconds of a stall that are made up for in a burst
        self._strays = 0
        self._sending = False

    def run(self) -> None:
        poller = select.epoll()
        for number in (0, *self._sockets):
            poller.register(number, select.EPOLLIN)
        print("{}", flush=True)
        due, turn, end = 0.0, 0, time.monotonic() + MAX_SECONDS
        while (now := time.monotonic()) < end:
            due = max(due, now - self._catch_up)
            while self._sending and due <= now:
                self._send(*self._senders[turn % len(self._senders)])
                due, turn = due + self._gap, turn + 1
            for number, _ in poller.poll(max(due - now, 0) if self._sending else 1):
                if number:
                    self._receive(*self._sockets[number])
                elif command := os.read(0, 64).decode().strip():
                    print(json.dumps(self._answer(command)), flush=True)
                else:
                    return

    def _send(self, stream: int, sender: socket.socket, target: tuple[str, int]) -> None:
        times = self._sent[stream]
        data = _PACKET.pack(stream, len(times)).ljust(self._size, b"\0")
        if sender.type == socket.SOCK_RAW:  # which can have any source port
            data = (
                struct.pack("!4H", 1024 + len(times) % self._connections, target[1], 8 + len(data), 0) + data
            )
        with contextlib.suppress(OSError):  # counts as lost: the host has found no way to its peer
            sender.sendto(data, target)
        times.append(time.time())

    def _receive(self, host: str, receiver: socket.socket) -> None:
        with contextlib.suppress(OSError):
            while len(data := receiver.recv(_PACKET.size)) == _PACKET.size:
                stream, number = _PACKET.unpack(data)
                if self._receivers.get(stream) == host:
                    self._received[stream].append(number)
                    now = time.monotonic()
                    self._pauses[stream] = max(
                        self._pauses[stream], now - self._last_arrival.get(stream, now)
                    )
                    self._last_arrival[stream] = now
                else:
                    self._strays += 1

    def _answer(self, command: str) -> dict[str, object]:
        if command in ("start", "stop"):
            self._sending = command == "start" and bool(self._senders)
        if command == "clock":
            return {"now": time.time()}
        if command == "report":
            return {
                "sent": {stream: times.tolist() for stream, times in self._sent.items()},
                "received": {stream: numbers.tolist() for stream, numbers in self._received.items()},
                "pauses": self._pauses,
                "strays": {socket.gethostname(): self._strays},
            }
        return {
            "sent": {stream: len(times) for stream, times in self._sent.items()},
            "arrivals": {stream: len(numbers) for stream, numbers in self._received.items()},
            "received": {
                stream: max(numbers[-64:], default=-1) + 1 for stream, numbers in self._received.items()
            },
        }


if __name__ == "__main__":
    Streamer(json.loads(sys.stdin.readline())).run()
