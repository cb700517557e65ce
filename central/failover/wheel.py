"""The failure-detection wheel: tells what failed from which keep-alives went missing.

    control link   central misses the edge, and its ring neighbours do not
    peer link      a neighbour misses it, and central does not
    switch         all miss it, and its bridge answers nobody
    agent          all miss it, but its bridge still forwards

Silence is counted in central's own ticks, so a stall of its own is never taken for an edge's failure. And an
edge says beforehand for how long its switch may stall while it is well, and no verdict on it comes sooner.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from ...wire.links.messages import EdgeKeepAlive
from ..group.groups import Membership


class Fault(StrEnum):
    CONTROL_LINK = "control link"
    PEER_LINK_UP = "peer link (up)"
    PEER_LINK_DOWN = "peer link (down)"
    PEER_LINK = "peer link"  # to a relay that is no ring neighbour
    DATA_PATH = "data path"
    SWITCH = "switch"
    AGENT = "agent"
    SILENT = "silent"  # no witness is left to say more; central itself may be the one cut off


PEER_FAULTS = frozenset({Fault.PEER_LINK_UP, Fault.PEER_LINK_DOWN, Fault.PEER_LINK})


class Failure(NamedTuple):
    fault: Fault
    edge: int
    other: int | None = None  # the far end of a link or path


@dataclass(slots=True)
class Liveness:
    linked: bool = False
    relayed: bool = False
    silence: int = 0  # ticks since the agent was heard
    bridge_silence: int | None = None  # the same for OpenFlow, or None without a connection
    bridge_relayed: bool = False
    health: EdgeKeepAlive = field(default_factory=EdgeKeepAlive)

    @property
    def vouches_for_bridge(self) -> bool:
        """The agent has answered the last keep-alive, by the way that its bridge takes too."""
        direct = self.linked and not self.relayed and not self.bridge_relayed
        return direct and not self.silence and not self.health.switch_down


class Wheel:
    def __init__(self, misses: int) -> None:
        self.liveness: dict[int, Liveness] = {}
        self.failures: set[Failure] = set()
        self._misses = misses
        self._suspected: dict[Failure, int] = {}

    def add(self, edge: int) -> None:
        self.liveness.setdefault(edge, Liveness())

    def remove(self, edge: int) -> None:
        del self.liveness[edge]

    def linked(self, edge: int, relayed: bool) -> None:
        liveness = self.liveness[edge]
        liveness.linked, liveness.relayed, liveness.silence = True, relayed, 0
        liveness.health = EdgeKeepAlive(ready=liveness.health.ready, stall=liveness.health.stall)

    def unlinked(self, edge: int) -> None:
        self.liveness[edge].linked = False

    def heard(self, edge: int, health: EdgeKeepAlive | None) -> None:
        liveness = self.liveness[edge]
        liveness.silence, liveness.health = 0, health or liveness.health

    def bridge_connected(self, edge: int, relayed: bool) -> None:
        self.liveness[edge].bridge_silence, self.liveness[edge].bridge_relayed = 0, relayed

    def bridge_heard(self, edge: int) -> None:
        self.liveness[edge].bridge_silence = 0

    def bridge_lost(self, edge: int) -> None:
        if liveness := self.liveness.get(edge):
            liveness.bridge_silence, liveness.bridge_relayed = None, False

    def outages(self) -> set[int]:
        return {failure.edge for failure in self.failures if failure.fault is Fault.SWITCH}

    def is_up(self, edge: int) -> bool:
        health = self.liveness[edge].health
        return self.hears(edge) and self.hears_bridge(edge) and health.ready and not health.switch_down

    def is_alive(self, edge: int) -> bool:
        return self.hears(edge) or self.hears_bridge(edge)

    def hears(self, edge: int) -> bool:
        liveness = self.liveness[edge]
        return liveness.linked and liveness.silence <= self._misses

    def hears_bridge(self, edge: int) -> bool:
        silence = self.liveness[edge].bridge_silence
        return silence is not None and silence <= self._misses

    def tick(
        self, memberships: Mapping[int, Membership], interval: float = 1.0
    ) -> tuple[set[Failure], set[Failure]]:
        """Returns the failures that have begun, and those that have ended."""
        for liveness in self.liveness.values():
            liveness.silence += 1
            if liveness.bridge_silence is not None:
                liveness.bridge_silence += 1
        suspected = {}
        standing = set()
        for edge in self.liveness.keys() & memberships.keys():
            for failure, patience in self._symptoms(edge, memberships):
                suspected[failure] = self._suspected.get(failure, 0) + 1
                ends = (self.liveness.get(end or 0) for end in (failure.edge, failure.other))
                stall = max(liveness.health.stall for liveness in ends if liveness) / interval - self._misses
                if suspected[failure] > max(patience, stall) or failure in self.failures:
                    standing.add(failure)
        self._suspected = suspected
        before, self.failures = self.failures, standing
        return standing - before, before - standing

    def _symptoms(self, edge: int, memberships: Mapping[int, Membership]) -> Iterator[tuple[Failure, int]]:
        """Each with the ticks for which it must last, since witnesses do not all report at once."""
        if not self.hears(edge):
            yield self._diagnose(edge, memberships[edge])
            return
        liveness = self.liveness[edge]
        if liveness.health.switch_down:
            yield Failure(Fault.SWITCH, edge), 1
        elif liveness.relayed or liveness.bridge_relayed:
            yield Failure(Fault.CONTROL_LINK, edge), 0
        for other in liveness.health.unheard:
            if other in memberships and self.hears(other):
                yield Failure(_direction(other, edge, memberships[other]), other, edge), self._misses
        for other in liveness.health.detours:
            if other in memberships:
                yield Failure(Fault.DATA_PATH, min(edge, other), max(edge, other)), 0

    def _diagnose(self, edge: int, membership: Membership) -> tuple[Failure, int]:
        reports = [self.liveness[other].health for other in membership.ring if self.hears(other)]
        slowly = 3 * self._misses
        if any(edge not in health.unheard for health in reports):
            return Failure(Fault.CONTROL_LINK, edge), slowly
        if self.hears_bridge(edge):
            return Failure(Fault.AGENT, edge), 2 if reports else slowly
        if not reports:
            return Failure(Fault.SILENT, edge), slowly
        if all(edge in health.unreachable and edge not in health.detours for health in reports):
            return Failure(Fault.SWITCH, edge), 1
        return Failure(Fault.AGENT, edge), slowly


def _direction(sender: int, listener: int, membership: Membership) -> Fault:
    """Which of the sender's keep-alives went missing."""
    if len(membership.group) == 2 and listener in membership.group:  # one neighbour is both up and down
        return Fault.PEER_LINK_UP if listener < sender else Fault.PEER_LINK_DOWN
    if listener in membership.ring[:2]:
        return Fault.PEER_LINK_UP if listener == membership.ring[0] else Fault.PEER_LINK_DOWN
    return Fault.PEER_LINK
