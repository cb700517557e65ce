"""What the distributed policies' state machines have in common."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from msgspec import Struct

from .messages import Message
from .problem import Migration, Switch
from .settings import Settings

# A hot spot must show in this many measurements in a row, so that one spike moves nothing.
PERSISTENCE = 2
# Periods for which an agreed migration is counted on. After that it is taken to have failed.
_PROMISE = 2.5


class Actions(Struct):
    messages: list[tuple[str, Message]] = []  # each with its addressee
    migrations: list[Migration] = []


class _Promise(NamedTuple):
    load: float
    made: float


class Peer:
    """One controller's part in a distributed policy. Call `tick` once a period, and `receive` in between.

    Nobody reports how a migration ended: the switches passed to later ticks show it.
    """

    def __init__(self, name: str, capacity: float, settings: Settings) -> None:
        if not capacity > 0:
            raise ValueError(f"controller {name!r}: capacity must be above 0")
        self.name, self.capacity, self.settings = name, capacity, settings
        self._peers: dict[str, None] = {}  # a set that keeps its order
        self._own: dict[str, Switch] = {}
        self._unclaimed: list[Switch] = []
        self._measured = 0.0
        self._arriving: dict[str, _Promise] = {}
        self._leaving: dict[str, _Promise] = {}
        self._resting: set[str] = set()
        self._expected = 0.0

    def tick(self, switches: Sequence[Switch], peers: Collection[str], now: float) -> Actions:
        """`switches` are this controller's own, and any that have none. `peers` are the live controllers."""
        self._peers = dict.fromkeys(peer for peer in peers if peer != self.name)
        self._own = {switch.name: switch for switch in switches if switch.controller == self.name}
        self._unclaimed = [switch for switch in switches if switch.controller is None]
        self._measured = sum(switch.load for switch in self._own.values())
        self._resting = self._arriving.keys() & self._own.keys()
        since = now - _PROMISE * self.settings.period
        self._arriving = {s: p for s, p in self._arriving.items() if s not in self._own and p.made > since}
        self._leaving = {s: p for s, p in self._leaving.items() if s in self._own and p.made > since}
        self._expected = sum(promise.load for promise in self._arriving.values())
        self._expected -= sum(self._own[switch].load for switch in self._leaving)
        actions = Actions()
        self._on_tick(now, actions)
        return actions

    def receive(self, message: Message, now: float) -> Actions:
        """Messages of another policy, or from a controller that is not a peer, are ignored."""
        actions = Actions()
        if message.sender in self._peers:
            self._on_message(message, now, actions)
        return actions

    def _on_tick(self, now: float, actions: Actions) -> None:
        raise NotImplementedError

    def _on_message(self, message: Message, now: float, actions: Actions) -> None: ...

    @property
    def _load(self) -> float:
        """The load once all agreed migrations are done."""
        return max(0.0, self._measured + self._expected)

    def _movable(self) -> list[Switch]:
        """Heaviest first. A switch that has just arrived stays for a round."""
        held = self._leaving.keys() | self._resting
        free = (switch for switch in self._own.values() if switch.load and switch.name not in held)
        return sorted(free, key=lambda switch: -switch.load)

    def _expect(self, switch: str, load: float, now: float) -> None:
        earlier = self._arriving.get(switch)
        self._expected += load - (earlier.load if earlier else 0.0)
        self._arriving[switch] = _Promise(load, now)

    def _hand_over(self, switch: str, target: str, now: float, actions: Actions) -> None:
        if switch in self._own and switch not in self._leaving and self._own[switch].allows(target):
            self._leaving[switch] = _Promise(self._own[switch].load, now)
            self._expected -= self._own[switch].load
            actions.migrations.append(Migration(switch, self.name, target))
