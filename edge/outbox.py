"""What the agent's decisions ask for. The shell, or a simulator, carries it out."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple

from ..wire.layout import Flag, Reason, Table
from ..wire.links.messages import Message
from .signals import Signal


class Frame(NamedTuple):
    """A tenant's frame, and the local port that it came from."""

    data: bytes
    tenant: int
    in_port: int


class Inject(NamedTuple):
    """A frame to put back into the pipeline: at `table`, once towards each of `peers`, or out of `port`."""

    frame: Frame
    table: Table = Table.TUNNEL
    peers: Collection[int] = ()
    flags: int = 0
    reason: int = 0
    origin: int = 0
    port: int = 0
    router: int = 0


class Datagram(NamedTuple):
    signal: Signal
    edges: Collection[int]
    direct: bool = False  # never by a detour


@dataclass
class Outbox:
    central: list[Message] = field(default_factory=list)
    up: list[tuple[int, Message]] = field(default_factory=list)  # on peer links that this edge dialled
    down: list[tuple[int, Message]] = field(default_factory=list)  # on peer links that it accepted
    datagrams: list[Datagram] = field(default_factory=list)
    injects: list[Inject] = field(default_factory=list)

    def signal(self, signal: Signal, edges: Collection[int], direct: bool = False) -> None:
        if edges:
            self.datagrams.append(Datagram(signal, edges, direct))

    def tunnel(self, frame: Frame, peers: Collection[int]) -> None:
        if peers:
            self.injects.append(Inject(frame, peers=peers))

    def ask_central(
        self, frame: Frame, reason: Reason = Reason.ROUTE, not_at: int = 0, sent: bool = False
    ) -> None:
        """A frame that is `sent` has gone to a peer already, and wants only a rule."""
        flags = Flag.AGENT.bit | sent * Flag.SENT.bit
        self.injects.append(Inject(frame, Table.PUNT, flags=flags, reason=reason, origin=not_at))

    def clear(self) -> None:
        for queue in (self.central, self.up, self.down, self.datagrams, self.injects):
            queue.clear()
