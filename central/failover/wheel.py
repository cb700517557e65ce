"""The failure-detection wheel: tells what failed from which keep-alives went missing.

    control link   central misses the edge, and its ring neighbours do not
    peer link      a neighbour misses it, and central does not
    switch         all miss it, and its bridge answers nobody
    agent          all miss it, but its bridge still forwards

Silence is counted in central's own ticks, from the first keep-alive that is unanswered, so a stall of its own
is never taken for an edge's failure. And an edge says beforehand for how long its switch may stall while it
is well, and no verdict on it comes sooner.

The wheel looks only at the edges of which something is awaited or amiss, so a tick costs the same in a
network of any size. It *suspects* an edge, which then gets a keep-alive at every tick, when a neighbour
doubts it, and the neighbours of an edge that is silent or whose link has closed, since they are its
witnesses.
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
DEATHS = frozenset({Fault.SWITCH, Fault.AGENT})


class Failure(NamedTuple):
    fault: Fault
    edge: int
    other: int | None = None  # the far end of a link or path


@dataclass(slots=True)
class Liveness:
    linked: bool = False
    relayed: bool = False
    silence: int = 0  # ticks since the agent left a keep-alive unanswered
    bridge_silence: int | None = None  # the same for OpenFlow, or None without a connection
    bridge_pinged: bool = False  # and not heard since
    bridge_doubted: bool = False  # it is to be pinged, unless it has just been heard
    bridge_relayed: bool = False
    witnessed: bool = False  # its neighbours have been asked about this silence
    health: EdgeKeepAlive = field(default_factory=EdgeKeepAlive)

    @property
    def vouches_for_bridge(self) -> bool:
        """The agent has answered the last keep-alive, by the way that its bridge takes too."""
        direct = self.linked and not self.relayed and not self.bridge_relayed
        return direct and not self.silence and not self.health.switch_down

    @property
    def is_well(self) -> bool:
        bridge_is_well = self.bridge_silence == 0 and not self.bridge_doubted
        return self.vouches_for_bridge and bridge_is_well and not (self.health.unheard or self.health.detours)


class Wheel:
    def __init__(self, misses: int) -> None:
        self.liveness: dict[int, Liveness] = {}
        self.failures: set[Failure] = set()
        self.watched: dict[int, Liveness] = {}  # those that are not known to be well, and the suspects
        self.suspects: dict[int, int] = {}  # for how many more ticks
        self._misses = misses
        self._symptomatic: dict[Failure, int] = {}

    def add(self, edge: int) -> None:
        self.liveness.setdefault(edge, Liveness())
        self._watch(edge)

    def remove(self, edge: int) -> None:
        for table in (self.liveness, self.watched, self.suspects):
            table.pop(edge, None)

    def linked(self, edge: int, relayed: bool) -> None:
        liveness = self._watch(edge)
        liveness.linked, liveness.relayed, liveness.silence, liveness.witnessed = True, relayed, 0, False
        liveness.health = EdgeKeepAlive(ready=liveness.health.ready, stall=liveness.health.stall)

    def unlinked(self, edge: int) -> None:
        self._watch(edge).linked = False

    def expect(self, edge: int) -> None:
        """The agent has been sent a keep-alive."""
        liveness = self._watch(edge)
        liveness.silence = liveness.silence or 1

    def heard(self, edge: int, health: EdgeKeepAlive | None) -> None:
        liveness = self.liveness[edge]
        liveness.silence, liveness.witnessed = 0, False
        if health is None:
            return
        before, liveness.health = liveness.health, health
        if health.doubted or health.unheard:
            for other in sorted(
                set(health.doubted) - set(before.doubted) | set(health.unheard) - set(before.unheard)
            ):
                self._suspect(other)
        if not liveness.is_well:
            self._watch(edge)

    def doubt_bridge(self, edge: int) -> None:
        self._watch(edge).bridge_doubted = True

    def bridge_connected(self, edge: int, relayed: bool) -> None:
        liveness = self._watch(edge)
        liveness.bridge_silence, liveness.bridge_pinged, liveness.bridge_relayed = 0, False, relayed

    def check_bridge(self, edge: int, heard: bool) -> bool:
        """Call before each tick, for each watched edge whose bridge is connected. Says whether to ping it."""
        liveness = self.liveness[edge]
        if heard:
            liveness.bridge_silence, liveness.bridge_pinged, liveness.bridge_doubted = 0, False, False
        liveness.bridge_pinged |= liveness.bridge_doubted or not liveness.vouches_for_bridge
        return liveness.bridge_pinged

    def bridge_lost(self, edge: int) -> None:
        if edge in self.liveness:
            liveness = self._watch(edge)
            liveness.bridge_silence, liveness.bridge_relayed = None, False

    def outages(self) -> set[int]:
        return {failure.edge for failure in self.failures if failure.fault is Fault.SWITCH}

    def dead(self) -> set[int]:
        """The edges that cannot say when their hosts change."""
        return {failure.edge for failure in self.failures if failure.fault in DEATHS}

    def is_up(self, edge: int) -> bool:
        health = self.liveness[edge].health
        return self.hears(edge) and self.hears_bridge(edge) and health.ready and not health.switch_down

    def serves(self, edge: int, router: int) -> bool:
        """Whether it says that it is the active gateway of the router with this number."""
        return edge in self.liveness and self.hears(edge) and router in self.liveness[edge].health.serves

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
        self.suspects = {edge: ticks - 1 for edge, ticks in self.suspects.items() if ticks}
        self.watched = {
            edge: one for edge, one in self.watched.items() if edge in self.suspects or not one.is_well
        }
        for edge, liveness in list(self.watched.items()):
            liveness.silence += liveness.silence > 0
            if liveness.bridge_silence is not None:
                liveness.bridge_silence += liveness.bridge_pinged
            if (liveness.silence or not liveness.linked) and not liveness.witnessed and edge in memberships:
                liveness.witnessed = True
                for neighbor in memberships[edge].ring:
                    self._suspect(neighbor)
        symptomatic = {}
        standing = set()
        for edge in filter(memberships.__contains__, self.watched):
            for failure, patience in self._symptoms(edge, memberships):
                symptomatic[failure] = self._symptomatic.get(failure, 0) + 1
                ends = (self.liveness.get(end or 0) for end in (failure.edge, failure.other))
                stall = max(liveness.health.stall for liveness in ends if liveness) / interval - self._misses
                if symptomatic[failure] > max(patience, stall) or failure in self.failures:
                    standing.add(failure)
        self._symptomatic = symptomatic
        before, self.failures = self.failures, standing
        return standing - before, before - standing

    def _watch(self, edge: int) -> Liveness:
        self.watched[edge] = self.liveness[edge]
        return self.liveness[edge]

    def _suspect(self, edge: int) -> None:
        """For longer than the slowest verdict takes."""
        if edge in self.liveness:
            self._watch(edge)
            self.suspects[edge] = 5 * self._misses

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
                failure = Failure(_direction(other, edge, memberships[other]), other, edge)
                if not self.liveness[other].silence or failure in self.failures:  # or it may well be dead
                    yield failure, self._misses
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
