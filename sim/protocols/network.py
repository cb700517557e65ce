"""The simulated underlay: byte streams that stall or break, between machines that may be cut off."""

import asyncio
import random
import ssl
from collections import Counter, deque
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ...wire.addresses import address_of, dotted
from ...wire.streams import CONNECT_TIMEOUT, P
from ...wire.system import System
from .clock import Clock
from .process import Process

CENTRAL = 0  # as a machine's address
MANAGEMENT = 0  # as a port: the bridge's Unix socket
_HICCUPS = 0.02  # the share of delays that are as long as a retransmission's


def hop(one: int, other: int) -> tuple[int, int]:
    return (one, other) if one < other else (other, one)


class Network(Clock):
    """`blocked` counts the reasons why a hop carries no stream, and `cut` why it carries no tunnel."""

    def __init__(self, rng: random.Random) -> None:
        super().__init__()
        self.rng = rng
        self.latency = 0.002
        self.hiccup = 0.0
        self.loss = 0.0
        self.blocked: Counter[tuple[int, int]] = Counter()
        self.cut: Counter[tuple[int, int]] = Counter()
        self.ends: dict[End, None] = {}  # the open ones, in an order that a seed repeats
        self.listeners: dict[tuple[int, int], tuple[Program, Callable[[], asyncio.Protocol]]] = {}
        self.writes = 0
        self._stalled: dict[End, None] = {}

    def delay(self) -> float:
        draw = self.rng.random()
        return self.hiccup * draw / _HICCUPS if draw < _HICCUPS else self.latency * draw

    def soon(self, action: Callable[..., object], *arguments: object) -> None:
        self.after(self.delay(), action, *arguments)

    def tunnels(self, one: int, other: int) -> bool:
        """Whether one datagram gets across."""
        return hop(one, other) not in self.cut and self.rng.random() >= self.loss

    def stall(self, end: "End") -> None:
        self._stalled[end] = None

    def resume(self) -> None:
        """Call when a block is lifted. Each stalled stream goes on at its next retransmission."""
        stalled, self._stalled = self._stalled, {}
        for end in stalled:
            self.after(self.rng.uniform(0, 0.4), end.pump)


class Program(System):
    """One run of a program on a machine: its process, and its sockets."""

    def __init__(self, network: Network, machine: int, wall_clock: float = 0.0) -> None:
        self.process = Process.start(network)
        self.network = network
        self.machine = machine
        self._wall_clock = wall_clock

    def kill(self) -> None:
        network = self.network
        network.listeners = {key: one for key, one in network.listeners.items() if one[0] is not self}
        self.process.kill()
        for end in [end for end in network.ends if end.program is self]:
            end.abort()

    def time_of_day(self) -> float:
        return self._wall_clock + self.network.now

    async def listen(
        self, factory: Callable[[], asyncio.Protocol], host: str, port: int, tls: ssl.SSLContext | None = None
    ) -> object:
        if self.process.alive:
            self.network.listeners[self.machine, port] = self, factory
        return None

    async def dial(
        self,
        factory: Callable[[], P],
        host: str,
        port: int,
        source: str | None = None,
        tls: ssl.SSLContext | None = None,
    ) -> P:
        if hop(self.machine, address_of(host)) in self.network.blocked:
            await asyncio.sleep(CONNECT_TIMEOUT)
            raise TimeoutError
        await asyncio.sleep(self.network.delay())
        return self._connect(factory, address_of(host), port)

    async def dial_unix(self, factory: Callable[[], P], path: Path) -> P:
        return self._connect(factory, self.machine, MANAGEMENT)

    def _connect(self, factory: Callable[[], P], machine: int, port: int) -> P:
        if (machine, port) not in self.network.listeners or not self.process.alive:
            raise ConnectionRefusedError
        server, accept = self.network.listeners[machine, port]
        near, far = End(self, machine), End(server, self.machine)
        near.other, far.other = far, near
        server.process.enter(far.attach, accept)
        return near.attach(factory)


class End(asyncio.Transport):
    """One end of a stream."""

    def __init__(self, program: Program, remote: int) -> None:
        super().__init__({"peername": (dotted(remote), 0)})
        self.program = program
        self.hop = hop(program.machine, remote)
        self.other = self
        self._network = program.network
        self._protocol = asyncio.Protocol()
        self._inbound: deque[bytes] = deque()  # nothing ends the stream
        self._network.ends[self] = None

    def attach(self, factory: Callable[[], P]) -> P:
        self._protocol = protocol = factory()
        protocol.connection_made(self)
        return protocol

    def write(self, data: Any) -> None:
        if data and not self.is_closing():
            self._network.writes += 1
            self.other._post(bytes(data))

    def close(self) -> None:
        if not self.is_closing():
            del self._network.ends[self]
            self.other._post(b"")
            self.program.process.call_later(0, lambda: self._protocol.connection_lost(None))

    def abort(self) -> None:
        """May lose the last that was written."""
        while not self.is_closing() and len(self.other._inbound) > 1 and self._network.rng.random() < 0.5:
            self.other._inbound.pop()
        self.close()

    def is_closing(self) -> bool:
        return self not in self._network.ends

    def get_write_buffer_size(self) -> int:
        return 0

    def pause_reading(self) -> None:
        """Memory is not simulated."""

    resume_reading = pause_reading

    def pump(self) -> None:
        if self.hop in self._network.blocked:
            self._network.stall(self)
            return
        data = self._inbound.popleft()
        if self._inbound:
            self._network.soon(self.pump)
        self.program.process.enter(self._deliver, data)

    def _deliver(self, data: bytes) -> None:
        if not data:
            self.close()
        elif not self.is_closing() and self.program.process.alive:
            self._protocol.data_received(data)

    def _post(self, data: bytes) -> None:
        self._inbound.append(data)
        if len(self._inbound) == 1:
            self._network.soon(self.pump)
