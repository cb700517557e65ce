"""Keeps the C-LIB true to the edges' reports.

An edge opens each control link with a complete report. Later ones list only changes, name the version that
they follow, and come through the group's designated switch, signed under TLS. So one may be lost with that
switch. Central sees this at the next report, or when the edge's keep-alives keep naming a later version than
it has, and asks for a complete one with `Resync`.

When two edges report one host, the C-LIB picks the winner, and the other is told to `Evict` it.
"""

from collections.abc import Collection

from ...wire.errors import ProtocolError
from ...wire.links import messages as m
from ..group.groups import Groups
from ..group.measure import Measurements
from ..part import Common, Part
from .clib import Clib

_PATIENCE_WITH_GAPS = 3  # ticks


class HostReports(Part):
    def __init__(self, common: Common, clib: Clib, groups: Groups, measurements: Measurements) -> None:
        super().__init__(common)
        self._clib = clib
        self._groups = groups
        self._measurements = measurements
        self._serials: dict[int, int] = {}
        self._awaited: dict[int, tuple[int, int]] = {}  # a version that has not come, and for how many ticks

    def forgotten(self, identity: m.Identity, keep_place: bool) -> None:
        self._clib.withdraw(identity.address)
        self.disconnected(identity.address)

    def connected(self, hello: m.Hello, now: float) -> None:
        self._serials.pop(hello.identity.address, None)
        self.disconnected(hello.identity.address)

    def disconnected(self, edge: int) -> None:
        self._awaited.pop(edge, None)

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
        changed = clib.take_changed_edges()
        self._changes.mark_unsaved(self._edges[edge].name for edge in changed if edge in self._edges)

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
