"""All of central's decisions, with no socket and no clock: events and `now` in, an outbox out.

Call `settle` after each batch of events, and before reading the outbox.
"""

import logging
from collections import deque
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from ..wire.addresses import dotted
from ..wire.errors import ProtocolError
from ..wire.links import messages as m
from ..wire.timers import Timers
from ..wire.tls.signer import Signer
from .failover.wheel import PEER_FAULTS, Failure, Fault, Vitals, Wheel
from .forwarding.router import Router, withdrawal
from .group.config_pusher import Briefing
from .group.groups import Groups
from .group.measure import Measurements
from .hosts.clib import Clib
from .outbox import Outbox

log = logging.getLogger(__name__)

PULSES_PER_SECOND = 1500  # in all; a larger network gets fewer for each edge
# A briefing is followed by a rest of a few times its cost, so that a crowd of edges costs one, not one each.
_REST_PER_MESSAGE, _REST_PER_SEAT = 3e-4, 3e-4
_PATIENCE_WITH_GAPS = 2


class Event(NamedTuple):
    time: float
    text: str


class Central:
    def __init__(
        self,
        settings: m.Settings,
        limit: int,
        groups: Groups,
        window: float = 120.0,
        signer: Signer | None = None,
    ) -> None:
        self.settings = settings
        self.limit = limit
        self.groups = groups
        self.edges: dict[int, m.Identity] = {}
        self.by_name: dict[str, m.Identity] = {}
        self.by_datapath: dict[int, int] = {}
        self.events: deque[Event] = deque(maxlen=200)
        self.unsaved: set[str] = set()  # the names of edges, and "" for the groups
        self.regroupings = 0
        self.fabric_reports: dict[int, m.FabricReport] = {}
        self.outbox = Outbox()
        self.timers = Timers()
        self.clib = Clib()
        self.router = Router(self.clib, settings, self._group_of)
        self.briefing = Briefing(settings, self.clib, self.router, self.outbox, self.timers)
        self.wheel = Wheel(settings.misses)
        self.measurements = Measurements(window)
        self.journal: list[m.Identity | m.Report | int] | None = (
            None  # for a cluster; an address is forgotten
        )
        self._signer = signer or Signer()
        self._serials: dict[int, int] = {}
        self._behind: dict[int, int] = {}
        self._reseat = False
        self._quiet_until = 0.0
        self._alarm_set = False

    @property
    def interval(self) -> float:
        """Seconds between ticks."""
        return max(self.settings.keepalive, len(self.edges) / PULSES_PER_SECOND)

    def outages(self) -> set[int]:
        return {failure.edge for failure in self.wheel.failures if failure.fault is Fault.SWITCH}

    def is_up(self, edge: int) -> bool:
        health = self.wheel.vitals[edge].health
        return (
            self.wheel.hears(edge)
            and self.wheel.hears_bridge(edge)
            and health.ready
            and not health.switch_down
        )

    def recall(self, identity: m.Identity, report: m.Report) -> None:
        """Takes an edge from the store."""
        self._register(identity)
        self.clib.apply(report)
        self._seat(identity)

    def hello(self, hello: m.Hello, now: float) -> m.Welcome | m.Refusal:
        identity = hello.identity
        claims = {"name": self.by_name.get(identity.name), "tunnel address": self.edges.get(identity.address)}
        for what, other in claims.items():
            is_another = other is not None and other.datapath_id != identity.datapath_id
            if (
                other
                and is_another
                and (self.wheel.hears(other.address) or self.wheel.hears_bridge(other.address))
            ):
                reason = f"its {what} is in use by the edge {other.name} at {dotted(other.address)}"
                return m.Refusal(reason, final=True)
        for other in set(claims.values()):
            if other is not None and (other.name, other.address) != (identity.name, identity.address):
                self.forget(other.address, keep_seat=other.name == identity.name)
        self._register(identity)
        vitals = self.wheel.vitals[identity.address]
        vitals.linked, vitals.relayed, vitals.silence = True, hello.relay is not None, 0
        vitals.health = m.EdgeKeepAlive(ready=vitals.health.ready, stall=vitals.health.stall)
        self.briefing.disconnected(identity.address)
        self._serials.pop(identity.address, None)
        self.fabric_reports.pop(identity.address, None)
        self.note(
            f"{identity.name} connected" + (f" through {self.name(hello.relay)}" if hello.relay else ""), now
        )
        return m.Welcome(self.clib.version(identity.address))

    def forget(self, edge: int, keep_seat: bool = False) -> None:
        identity = self.edges.pop(edge)
        del self.by_name[identity.name], self.wheel.vitals[edge]
        self.by_datapath.pop(int.from_bytes(identity.datapath_id), None)
        self.clib.withdraw(edge)
        self._record(edge)
        self.briefing.disconnected(edge)
        if not keep_seat:
            self.groups.remove(identity.name)
        self.unsaved |= {identity.name, ""}
        self._seat_all()

    def lost(self, edge: int) -> None:
        if edge in self.edges:
            self.wheel.vitals[edge].linked = False
            self.briefing.disconnected(edge)

    def from_agent(self, edge: int, message: m.Message) -> None:
        vitals = self.wheel.vitals[edge]
        vitals.silence = 0
        match message:
            case m.EdgeKeepAlive():
                vitals.health = message
            case m.FabricReport():
                self.fabric_reports[edge] = message
            case m.Report():
                if message.advert.edge != edge:
                    raise ProtocolError("an edge may report only its own hosts on its control link")
                self._report(message)
                if message.since is None:
                    self._seat(self.edges[edge])
                    self.briefing.connected(edge)
            case m.State():
                # Under TLS a link speaks for its own edge, and for others only with their signatures.
                self._state(message, {edge} if self._signer.signs else {edge, *self._group_of(edge)})
                for sealed in message.sealed:
                    if sealed.edge in self.edges and sealed.serial > self._serials.get(sealed.edge, 0):
                        state = self._signer.unseal(sealed, self.edges[sealed.edge].key)
                        if state is None:
                            raise ProtocolError(f"it passed on a forged report of {self.name(sealed.edge)}")
                        self._serials[sealed.edge] = sealed.serial
                        self._state(state, {sealed.edge})

    def mirror(self, entry: m.Identity | m.Report | int) -> bool:
        """Follows the `journal` of a cluster's leader. Returns False at a gap."""
        if isinstance(entry, m.Identity):
            self._register(entry)
        elif isinstance(entry, m.Report):
            self._reseat |= entry.advert.edge not in self.clib.replicas
            return entry.advert.edge in self.edges and self.clib.apply(entry)
        elif entry in self.edges:
            self.forget(entry, keep_seat=True)
        return True

    def mirror_groups(self, groups: Iterable[Iterable[str]], guests: Mapping[str, Iterable[str]]) -> None:
        self.groups.replace((), {})  # or the old order of succession would be kept
        self.groups.replace(groups, guests)
        self._reseat = True

    def regroup(
        self, groups: Iterable[Iterable[str]], guests: Mapping[str, Iterable[str]], now: float
    ) -> None:
        self.groups.replace(groups, guests)
        for identity in self.edges.values():  # one may have joined while the plan was being made
            if identity.address in self.clib.replicas:
                self._seat(identity)
        self.regroupings += 1
        self._groups_changed()
        self.note(f"regrouped into {len(self.groups.members)} groups", now)

    def tick(self, now: float, judge: bool = True) -> None:
        """Call once every `interval`. With `judge` off, edges are given time to connect after a start."""
        began, ended = self.wheel.tick(self.briefing.seats if judge else {}, self.interval)
        for failure in sorted(ended, key=self.describe):
            self.note(f"recovered: {self.describe(failure)}", now)
            if failure.fault is Fault.SWITCH:
                self._reseat = True
                self.outbox.agents.append((failure.edge, m.Resync()))
        for failure in sorted(began, key=self.describe):
            self.note(f"failed: {self.describe(failure)}", now, logging.WARNING)
            self._recover(failure)
        pulses = [m.CentralKeepAlive(heard, self.interval) for heard in (False, True)]
        behind = {}
        for edge, vitals in self.wheel.vitals.items():
            if vitals.linked:
                self.outbox.agents.append((edge, pulses[self.wheel.hears_bridge(edge)]))
                if vitals.health.version > self.clib.version(edge):
                    behind[edge] = self._behind.get(edge, 0) + 1
                    if behind[edge] % (_PATIENCE_WITH_GAPS + 1) == 0:
                        self.outbox.agents.append((edge, m.Resync()))
        self._behind = behind
        self.measurements.add(self.router.take_flows(), local=False)
        self.measurements.tick(self.router.requests.total(), now)

    def settle(self, now: float) -> None:
        changes, outbox = self.clib.changes, self.outbox
        for host in changes.left:
            deletion = withdrawal(host.tenant, host.mac)
            outbox.bridges += [(edge, deletion) for edge in self.clib.tenants.get(host.tenant, ())]
        outbox.agents += [
            (edge, m.Evict(host.tenant, host.mac, self.clib.version(edge), rival, host.standing))
            for edge, host, rival in changes.losers
        ]
        outbox.agents += self.router.floods
        self.unsaved.update(self.edges[edge].name for edge in changes.edges if edge in self.edges)
        for done in (changes.left, changes.losers, changes.edges, self.router.floods):
            done.clear()
        self.briefing.send_guest_filters()
        if self._reseat or self.briefing.due or changes.tenants:
            self._brief(now)

    def name(self, edge: int) -> str:
        return self.edges[edge].name if edge in self.edges else dotted(edge)

    def describe(self, failure: Failure) -> str:
        ends = self.name(failure.edge) + (f" to {self.name(failure.other)}" if failure.other else "")
        return f"{failure.fault} of {ends}"

    def _brief(self, now: float) -> None:
        if now < self._quiet_until:
            if not self._alarm_set:
                self._alarm_set = True
                self.timers.at(self._quiet_until, lambda _: None)
            return
        self._alarm_set = False
        self._quiet_until = now
        if self._reseat:
            self._seat_all()
            self._quiet_until += len(self.edges) * _REST_PER_SEAT
        first = len(self.outbox.agents)
        self.briefing.send(now)
        if self._signer.signs:
            self._send_keys(first)
        self._quiet_until += (len(self.outbox.agents) - first) * _REST_PER_MESSAGE

    def _seat_all(self) -> None:
        self._reseat = False
        known = {name: edge for name, edge in self.by_name.items() if edge.address in self.clib.replicas}
        names = {edge.address: name for name, edge in known.items()}
        self.briefing.reseat(self.groups.seats(known), names, self.outages())
        self.briefing.due = True

    def _group_of(self, edge: int) -> Collection[int]:
        seat = self.briefing.seats.get(edge)
        return seat.group if seat else ()

    def _register(self, identity: m.Identity) -> None:
        old = self.edges.get(identity.address)
        if old != identity:
            if old is not None:
                self.by_datapath.pop(int.from_bytes(old.datapath_id), None)
                if old.key != identity.key:
                    renewed = m.Keys({old.address: identity.key})
                    self.outbox.agents += [
                        (peer, renewed) for peer in self._group_of(old.address) if peer != old.address
                    ]
            self.edges[identity.address] = self.by_name[identity.name] = identity
            self.by_datapath[int.from_bytes(identity.datapath_id)] = identity.address
            self.wheel.vitals.setdefault(identity.address, Vitals())
            self.unsaved.add(identity.name)
            self._record(identity)
            self._reseat = True

    def _seat(self, identity: m.Identity) -> None:
        tenants = set(self.clib.replicas[identity.address].advert.tenants)

        def limit_of(name: str) -> int:
            return min(self.limit, self.by_name[name].capacity + 1) if name in self.by_name else self.limit

        def shared_tenants(name: str) -> int:
            replica = self.clib.replicas.get(self.by_name[name].address) if name in self.by_name else None
            return len(tenants.intersection(replica.advert.tenants)) if replica else 0

        if (
            self.groups.place(identity.name, limit_of, shared_tenants)
            or identity.address not in self.briefing.seats
        ):
            self._groups_changed()

    def _groups_changed(self) -> None:
        self._reseat = True
        self.unsaved.add("")

    def _report(self, report: m.Report) -> None:
        if self.clib.apply(report):
            self._record(report)
        else:
            self.outbox.agents.append((report.advert.edge, m.Resync()))

    def _state(self, state: m.State, speakers: Collection[int]) -> None:
        for report in state.reports:
            if report.advert.edge in speakers:  # any other is missed, and made up for by a resync
                self._report(report)
        rows = {
            source: {target: count for target, count in row.items() if target in self.edges}
            for source, row in state.flows.items()
            if source in speakers
        }
        self.measurements.add(rows, local=True)

    def _record(self, entry: m.Identity | m.Report | int) -> None:
        if self.journal is not None:
            self.journal.append(entry)

    def _send_keys(self, first: int) -> None:
        """Puts before each assignment, from this place in the outbox on, the keys of its group."""
        queue = self.outbox.agents
        queue[first:first] = [
            (edge, m.Keys({peer: self.edges[peer].key for peer in message.group}))
            for edge, message in queue[first:]
            if isinstance(message, m.Assignment)
        ]

    def _recover(self, failure: Failure) -> None:
        """Edges have already worked around it. Central makes that last, and announces a dead switch."""
        group = self._group_of(failure.edge)
        relays = set(tuple(group)[: 1 + self.settings.backups])
        ends = {failure.edge, failure.other or failure.edge}
        dead = failure.fault in (Fault.SWITCH, Fault.AGENT)
        if ends & relays and (dead or (failure.fault in PEER_FAULTS and ends <= set(group))):
            for edge in sorted(ends, key=lambda end: end in relays):
                self.groups.demote(self.name(edge))
            self._groups_changed()
        self._reseat |= failure.fault is Fault.SWITCH

    def note(self, text: str, now: float, level: int = logging.INFO) -> None:
        log.log(level, "%s", text)
        self.events.append(Event(now, text))
