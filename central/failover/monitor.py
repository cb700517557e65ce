"""Central's keep-alives, and what it does about the wheel's verdicts."""

import logging

from ...wire.links import messages as m
from ..group.assigner import Assigner
from ..group.groups import Groups
from ..part import Common, Part
from .wheel import PEER_FAULTS, Failure, Fault, Wheel

KEEPALIVES_PER_SECOND = 1500  # in all; a larger network gets fewer for each edge
GRACE = 3.0  # for edges to connect to a new leader, before their silence counts


class Monitor(Part):
    def __init__(self, common: Common, groups: Groups, wheel: Wheel, assigner: Assigner) -> None:
        super().__init__(common)
        self._groups = groups
        self._wheel = wheel
        self._assigner = assigner
        self._judges_from = 0.0

    @property
    def interval(self) -> float:
        """Seconds between ticks."""
        return max(self._settings.keepalive, len(self._edges) / KEEPALIVES_PER_SECOND)

    def began_leading(self, now: float) -> None:
        self._judges_from = now + GRACE

    def describe(self, failure: Failure) -> str:
        name = self._edges.name
        return f"{failure.fault} of {name(failure.edge)}" + (
            f" to {name(failure.other)}" if failure.other else ""
        )

    def registered(self, identity: m.Identity, old: m.Identity | None) -> None:
        self._wheel.add(identity.address)

    def forgotten(self, identity: m.Identity, keep_place: bool) -> None:
        self._wheel.remove(identity.address)

    def connected(self, hello: m.Hello, now: float) -> None:
        self._wheel.linked(hello.identity.address, relayed=hello.relay is not None)
        way = f" through {self._edges.name(hello.relay)}" if hello.relay else ""
        self._events.note(f"{hello.identity.name} connected{way}", now)

    def disconnected(self, edge: int) -> None:
        self._wheel.unlinked(edge)

    def from_agent(self, edge: int, message: m.Message) -> None:
        self._wheel.heard(edge, message if isinstance(message, m.EdgeKeepAlive) else None)

    def tick(self, now: float) -> None:
        wheel = self._wheel
        began, ended = wheel.tick(self._groups.memberships if now >= self._judges_from else {}, self.interval)
        for failure in sorted(ended, key=self.describe):
            self._events.note(f"recovered: {self.describe(failure)}", now)
            if failure.fault is Fault.SWITCH:
                self._assigner.mark_stale()
                self._outbox.agents.append((failure.edge, m.Resync()))
        for failure in sorted(began, key=self.describe):
            self._events.note(f"failed: {self.describe(failure)}", now, logging.WARNING)
            self._recover(failure)
        keepalives = [m.CentralKeepAlive(heard, self.interval) for heard in (False, True)]
        self._outbox.agents += [
            (edge, keepalives[wheel.hears_bridge(edge)]) for edge, one in wheel.liveness.items() if one.linked
        ]

    def _recover(self, failure: Failure) -> None:
        """Edges have already worked around it. Central makes that last, and announces a dead switch."""
        group = self._groups.group_of(failure.edge)
        relays = set(group[: 1 + self._settings.backups])
        ends = {failure.edge, failure.other or failure.edge}
        dead = failure.fault in (Fault.SWITCH, Fault.AGENT)
        if ends & relays and (dead or (failure.fault in PEER_FAULTS and ends <= set(group))):
            for edge in sorted(ends, key=lambda end: end in relays):
                self._assigner.demote(edge)
        if failure.fault is Fault.SWITCH:
            self._assigner.mark_stale()
