"""What each part of an edge starts from: the events that it may handle, and what all parts share."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

from ..wire.layout import Context, Reason
from ..wire.links.messages import Message
from ..wire.openflow.messages import Flow, Meter
from ..wire.timers import Timers
from .hosts.ports import Limits, Port
from .network_config import NetworkConfig
from .outbox import Outbox
from .pipeline.rules import Rule
from .signals import Signal
from .switch_state import SwitchState


@dataclass(frozen=True)
class Common:
    address: int  # this edge's, of the tunnel
    limits: Limits
    switch: SwitchState
    config: NetworkConfig
    outbox: Outbox = field(default_factory=Outbox)
    timers: Timers = field(default_factory=Timers)
    counts: Counter[str] = field(default_factory=Counter)  # of events, for the status


class Zone(NamedTuple):
    """In which the datapath tracks connections. It is emptied when its owner changes."""

    owner: str  # in words
    limit: int

    def warnings(self, count: int, flag: str) -> list[str]:
        return [f"{self.owner} has used its budget of {self.limit} connections ({flag})"] * (
            count >= self.limit
        )


class Part:
    """One feature's decisions. It overrides what concerns it, and `Edge` calls that on all parts in turn.

    A part that has changed its rules calls `mark_rules_stale` on the switch's state.
    """

    reasons: ClassVar[tuple[Reason, ...]] = ()  # of the packets that come to this part, and to no other

    def __init__(self, common: Common) -> None:
        self._address = common.address
        self._limits = common.limits
        self._switch = common.switch
        self._config = common.config
        self._outbox = common.outbox
        self._timers = common.timers
        self._counts = common.counts

    def set_ports(self, ports: Collection[Port], now: float) -> None:
        """The tenants' ports have changed."""

    def packet(self, context: Context, data: bytes, now: float) -> None:
        """The switch has sent a frame to the agent, for one of `reasons`."""

    def signal(self, sender: int, signal: Signal, now: float) -> None:
        """Another agent has sent a datagram."""

    def configure(self, message: Message, now: float) -> None:
        """Central has sent a message: now, or before a restart, as the state file has kept it."""

    def rule_expired(self, flow: Flow) -> None:
        """One of the agent's rules has timed out."""

    def committed(self) -> None:
        """The switch has confirmed a generation of rules."""

    def tick(self, now: float) -> None:
        """A keep-alive interval has passed, or several if the agent has rested."""

    def is_alert(self, now: float) -> bool:
        """Whether it needs a tick at every keep-alive interval. While no part does, the agent rests."""
        return False

    def settle(self, now: float) -> None:
        """A batch of events has ended, and the outbox is about to be carried out."""

    def rules(self) -> Iterable[Rule]:
        return ()

    def meters(self) -> Mapping[int, Meter]:
        return {}

    def zones(self) -> Mapping[int, Zone]:
        return {}

    def warnings(self) -> Iterable[str]:
        """Of limits that are reached."""
        return ()

    def status(self) -> Mapping[str, object]:
        """Its keys of the agent's status."""
        return {}

    def counters(self) -> Mapping[str, int]:
        """The same, under `counters`."""
        return {}
