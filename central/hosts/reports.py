"""Keeps the C-LIB true to the edges' reports.

An edge opens each control link with a complete report. Later ones list only changes, name the version that
they follow, and come through the group's designated switch, signed under TLS. So one may be lost with that
switch. Central sees this at the next report, or when the edge's keep-alives keep naming a later version than
it has, and asks for a complete one with `Resync`.

When two edges report one host, the C-LIB picks the winner, and the other is told to `Evict` it.

The store's copy of an edge's hosts matters only if central starts while that agent is away. So it is written
when the agent's link closes, when central stops, and when the edge has a tenant that the copy lacks: never
for a host that comes or goes.
"""

from collections.abc import Collection, Iterable

from ...wire.budgets import Buckets
from ...wire.errors import ProtocolError
from ...wire.links import messages as m
from ..group.groups import Groups
from ..group.measure import Measurements
from ..part import Common, Part
from .clib import Clib, Replica

_PATIENCE_WITH_GAPS = 3  # ticks
_SAVES_AT_ONCE, _SAVE_EVERY = 8, 60.0  # for one edge's new tenants


class HostReports(Part):
    def __init__(self, common: Common, clib: Clib, groups: Groups, measurements: Measurements) -> None:
        super().__init__(common)
        self._clib = clib
        self._groups = groups
        self._measurements = measurements
        self._serials: dict[int, int] = {}
        self._awaited: dict[int, tuple[int, int]] = {}  # a version that has not come, and for how many ticks
        self._stored: dict[int, Replica] = {}  # each without its hosts
        self._saves = Buckets(_SAVES_AT_ONCE * _SAVE_EVERY)
        self._overdue: set[int] = set()  # edges with a new tenant, beyond that budget

    def recalled(self, report: m.Report) -> None:
        self._stored[report.advert.edge] = Replica(report.advert, report.version)

    def save(self, edges: Iterable[int]) -> None:
        """Those whose hosts differ from the store's."""
        for edge in edges:
            replica, stored = self._clib.replicas.get(edge), self._stored.get(edge)
            if replica is not None and (stored is None or stored.version != replica.version):
                self._stored[edge] = Replica(replica.advert, replica.version)
                self._changes.mark_unsaved([self._edges.name(edge)])

    def forgotten(self, identity: m.Identity, keep_place: bool) -> None:
        self._clib.withdraw(identity.address)
        self._stored.pop(identity.address, None)
        self.disconnected(identity.address)

    def connected(self, hello: m.Hello, now: float) -> None:
        self._serials.pop(hello.identity.address, None)
        self._awaited.pop(hello.identity.address, None)

    def disconnected(self, edge: int) -> None:
        self._awaited.pop(edge, None)
        self.save([edge])

    def from_agent(self, edge: int, message: m.Message) -> None:
        match message:
            case m.EdgeKeepAlive() if message.version > self._clib.version(edge):
                self._awaited.setdefault(edge, (message.version, 0))
            case m.Report():
                if message.advert.edge != edge:
                    raise ProtocolError("an edge may report only its own hosts on its control link")
                self._report(message)
            case m.State():
                # Under TLS a link speaks for its own edge, and for others only with their signatures.
                self._state(message, {edge} if self._signer.signs else {edge, *self._groups.group_of(edge)})
                for sealed in message.sealed:
                    self._unseal(sealed)

    def tick(self, now: float) -> None:
        self._save_new_tenants(sorted(self._overdue), now)
        self._awaited = {
            edge: (version, ticks + 1)
            for edge, (version, ticks) in self._awaited.items()
            if version > self._clib.version(edge)
        }
        for edge, (_, ticks) in self._awaited.items():
            if ticks % _PATIENCE_WITH_GAPS == 0:
                self._outbox.agents.append((edge, m.Resync()))

    def settle(self, now: float) -> None:
        clib = self._clib
        self._outbox.agents += [
            (edge, m.Evict(host.tenant, host.mac, clib.version(edge), rival, host.standing))
            for edge, host, rival in clib.take_losers()
        ]
        self._save_new_tenants(clib.take_changed_edges(), now)

    def _save_new_tenants(self, edges: Iterable[int], now: float) -> None:
        for edge in edges:
            replica, stored = self._clib.replicas.get(edge), self._stored.get(edge)
            if replica is None or (stored and set(stored.advert.tenants).issuperset(replica.advert.tenants)):
                self._overdue.discard(edge)
            elif self._saves.take(edge, 1 / _SAVE_EVERY, now):
                self.save([edge])
            else:
                self._overdue.add(edge)

    def _unseal(self, sealed: m.Sealed) -> None:
        if sealed.edge in self._edges and sealed.serial > self._serials.get(sealed.edge, 0):
            state = self._signer.unseal(sealed, self._edges[sealed.edge].key)
            if state is None:
                raise ProtocolError(f"it passed on a forged report of {self._edges.name(sealed.edge)}")
            self._serials[sealed.edge] = sealed.serial
            self._state(state, {sealed.edge})

    def _state(self, state: m.State, speakers: Collection[int]) -> None:
        for report in state.reports:
            if report.advert.edge in speakers:  # any other is missed, and made up for by a resync
                self._report(report)
        rows = {
            source: {target: row[target] for target in self._edges.known(row)}
            for source, row in state.flows.items()
            if source in speakers
        }
        self._measurements.add(rows, local=True)

    def _report(self, report: m.Report) -> None:
        if self._clib.apply(report):
            self._changes.record(report)
        else:
            self._outbox.agents.append((report.advert.edge, m.Resync()))
