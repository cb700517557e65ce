"""The latest failures, each with what the network did about it. They may end before anybody looks."""

from collections import deque
from dataclasses import dataclass

from ..group.groups import Groups
from .wheel import Failure, Fault, Wheel

KEPT = 20


@dataclass(slots=True)
class Incident:
    failure: Failure
    began: float
    designated: int | None  # of the edge's group, beforehand
    ended: float | None = None
    via: int | None = None  # the middle of the detour, or the edge that relays the control link
    successor: int | None = None  # the new designated switch


class Incidents:
    def __init__(self, groups: Groups, wheel: Wheel) -> None:
        self.recent: deque[Incident] = deque(maxlen=KEPT)
        self._relays: dict[int, int | None] = {}  # by edge: through which other it has last connected
        self._groups = groups
        self._wheel = wheel

    def connected(self, edge: int, relay: int | None) -> None:
        self._relays[edge] = relay

    def forget(self, edge: int) -> None:
        self._relays.pop(edge, None)
        self.recent = deque((one for one in self.recent if edge not in one.failure[1:]), KEPT)

    def begin(self, failure: Failure, now: float) -> None:
        self.recent.append(Incident(failure, now, next(iter(self._groups.group_of(failure.edge)), None)))

    def tick(self, now: float) -> None:
        for incident in self.recent:
            if incident.ended is not None:
                continue
            group = self._groups.group_of(incident.failure.edge)
            if group and group[0] != incident.designated and incident.designated in incident.failure[1:]:
                incident.successor = group[0]
            if incident.failure in self._wheel.failures:
                incident.via = self._way_round(incident.failure) or incident.via
            else:
                incident.ended = now

    def _way_round(self, failure: Failure) -> int | None:
        fault, edge, other = failure
        liveness = self._wheel.liveness
        if fault is Fault.CONTROL_LINK:
            return self._relays.get(edge)
        if fault is Fault.DATA_PATH and edge in liveness and other in liveness:
            return liveness[edge].health.detours.get(other) or liveness[other].health.detours.get(edge)
        return None
