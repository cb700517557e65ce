"""Central's keep-alives, and what it does about the wheel's verdicts.

An edge that is well gets a keep-alive every eight seconds, and answers it. One that the wheel suspects gets
one at every tick, and one that asks gets one at once. An agent of an earlier release cannot ask, so it gets
one at every tick, as far as a budget for all such agents allows.
"""

import logging
import math

from msgspec.structs import replace

from ...wire.links import messages as m
from ..group.assigner import Assigner
from ..group.groups import Groups
from ..part import Common, Part
from .incidents import Incidents
from .wheel import DEATHS, PEER_FAULTS, Failure, Fault, Wheel

QUIET = 8.0  # seconds
BRIDGE_ROUNDS = 4  # a bridge that is well is pinged at every fourth keep-alive
_BATCHES = 4  # in a round, since waking up costs more than a keep-alive does
_OLD_AGENTS_PER_SECOND = 1500  # keep-alives, for all of them
_REPORTS_PER_SECOND = 10  # of new flows, from all edges, each of which costs the check of a signature
GRACE = 3.0  # for edges to connect to a new leader, before their silence counts


class Monitor(Part):
    def __init__(
        self, common: Common, groups: Groups, wheel: Wheel, assigner: Assigner, window: float
    ) -> None:
        """`window` is that of the measured matrix, which several reports of each edge must fall into."""
        super().__init__(common)
        self.incidents = Incidents(groups, wheel)
        self._groups = groups
        self._wheel = wheel
        self._assigner = assigner
        self._window = window
        self._judges_from = 0.0
        self._ticks = 0
        self._round = max(round(QUIET / common.settings.keepalive), 1)  # in ticks
        self._turns: list[dict[int, None]] = [
            {} for _ in range(self._round)
        ]  # the quiet edges, by their tick
        self._old: dict[int, None] = {}
        self._told_of_bridge: dict[int, bool] = {}  # by linked edge: whether central hears it

    @property
    def quiet(self) -> float:
        """Seconds between the keep-alives of an edge that is well."""
        return self._round * self._settings.keepalive

    @property
    def report_pace(self) -> float:
        slowest = min(len(self._edges) / _REPORTS_PER_SECOND, self._window / 4)
        return max(round(slowest / self._settings.report_interval, 1), 1.0)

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
        self._unschedule(identity.address)
        self._wheel.remove(identity.address)
        self.incidents.forget(identity.address)

    def connected(self, hello: m.Hello, now: float) -> None:
        edge = hello.identity.address
        self._unschedule(edge)
        self._wheel.linked(edge, relayed=hello.relay is not None)
        self.incidents.connected(edge, hello.relay)
        (self._turn_of(edge) if hello.identity.revision else self._old)[edge] = None
        way = f" through {self._edges.name(hello.relay)}" if hello.relay else ""
        self._events.note(f"{hello.identity.name} connected{way}", now)

    def disconnected(self, edge: int) -> None:
        self._unschedule(edge)
        self._wheel.unlinked(edge)

    def from_agent(self, edge: int, message: m.Message) -> None:
        if not isinstance(message, m.EdgeKeepAlive):
            self._wheel.heard(edge, None)
            return
        self._wheel.heard(edge, message)
        if message.asks:  # most likely after a request, which should have come by OpenFlow
            self._wheel.doubt_bridge(edge)
            self._send(edge, m.CentralKeepAlive(is_answer=True, report_pace=self.report_pace))

    def tick(self, now: float) -> None:
        memberships = self._groups.memberships if now >= self._judges_from else {}
        changing = list(self._wheel.watched)
        began, ended = self._wheel.tick(memberships, self._settings.keepalive)
        for failure in sorted(ended, key=self.describe):
            self._events.note(f"recovered: {self.describe(failure)}", now)
            if failure.fault is Fault.SWITCH:
                self._assigner.mark_stale()
                self._outbox.agents.append((failure.edge, m.Resync()))
        for failure in sorted(began, key=self.describe):
            self._events.note(f"failed: {self.describe(failure)}", now, logging.WARNING)
            self.incidents.begin(failure, now)
            self._recover(failure)
        self.incidents.tick(now)
        self._ticks += 1
        self._send_keepalives(changing)

    def _send_keepalives(self, changing: list[int]) -> None:
        """Also to an edge that has yet to be told that central hears its bridge, or no longer does."""
        wheel, (rounds, turn) = self._wheel, divmod(self._ticks, self._round)
        routine = m.CentralKeepAlive(report_pace=self.report_pace)
        due = dict.fromkeys(self._turns[turn], routine)
        for edge in due:
            if (rounds + edge // _BATCHES) % BRIDGE_ROUNDS == 0:
                wheel.doubt_bridge(edge)
        due |= {
            edge: routine for edge in changing if self._told_of_bridge.get(edge) != wheel.hears_bridge(edge)
        }
        if wheel.suspects:
            due |= dict.fromkeys(wheel.suspects, replace(routine, urgent=True))
        due = {edge: one for edge, one in due.items() if edge in self._turn_of(edge)}
        pace = math.ceil(len(self._old) / _OLD_AGENTS_PER_SECOND / self._settings.keepalive)
        if pace and self._ticks % pace == 0:
            due |= dict.fromkeys(self._old, m.CentralKeepAlive(interval=pace * self._settings.keepalive))
        for edge, keepalive in due.items():
            wheel.expect(edge)
            self._send(edge, keepalive)

    def _send(self, edge: int, keepalive: m.CentralKeepAlive) -> None:
        heard = self._told_of_bridge[edge] = self._wheel.hears_bridge(edge)
        self._outbox.agents.append((edge, keepalive if heard else replace(keepalive, openflow=False)))

    def _turn_of(self, edge: int) -> dict[int, None]:
        return self._turns[edge % _BATCHES * self._round // _BATCHES]

    def _unschedule(self, edge: int) -> None:
        for table in (self._turn_of(edge), self._old, self._told_of_bridge):
            table.pop(edge, None)

    def _recover(self, failure: Failure) -> None:
        """Edges have already worked around it. Central makes that last, and announces a dead switch."""
        group = self._groups.group_of(failure.edge)
        relays = set(group[: 1 + self._settings.backups])
        ends = {failure.edge, failure.other or failure.edge}
        dead = failure.fault in DEATHS
        if ends & relays and (dead or (failure.fault in PEER_FAULTS and ends <= set(group))):
            for edge in sorted(ends, key=lambda end: end in relays):
                self._assigner.demote(edge)
        if failure.fault is Fault.SWITCH:
            self._assigner.mark_stale()
