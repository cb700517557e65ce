"""Keeps each connected edge told of its seat, its guests' filters, its tenants' edges, and the roster."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from ...wire.addresses import pack_addresses
from ...wire.links import messages as m
from ...wire.timers import Timers
from ..forwarding.router import Router
from ..hosts.clib import Clib
from ..outbox import Outbox
from .groups import Seat

PRELOAD_PATIENCE = 1.0
ROLL_CALL = 5.0  # after a start: how long an edge that the store lacks has to connect


@dataclass(slots=True)
class _Briefed:
    """What one edge has been told on its present link."""

    seat: Seat | None = None
    outages: tuple[int, ...] = ()
    roster: bool = False
    tenants: bool = False
    preloaded: set[int] = field(default_factory=set)
    waiting: object | None = None


class Briefing:
    """Callers note what has changed, and `send` tells the edges in one go."""

    def __init__(
        self, settings: m.Settings, clib: Clib, router: Router, outbox: Outbox, timers: Timers
    ) -> None:
        self.seats: Mapping[int, Seat] = {}
        self.due = False
        self._settings = settings
        self._clib = clib
        self._router = router
        self._outbox = outbox
        self._timers = timers
        self._names: Mapping[int, str] = {}
        self._outages: Collection[int] = ()
        self._briefed: dict[int, _Briefed] = {}
        self._unsure: set[int] = set()
        self._holders: defaultdict[int, list[int]] = defaultdict(list)
        self._roster: frozenset[int] = frozenset()
        self._knows_all: bool | None = None  # None until the first edge has connected

    def connected(self, edge: int) -> None:
        """Call at each complete report: the edge may have lost, or passed over, all that it was told."""
        self._briefed[edge] = _Briefed()
        self._unsure.add(edge)
        self.due = True

    def disconnected(self, edge: int) -> None:
        self._briefed.pop(edge, None)

    def reseat(self, seats: Mapping[int, Seat], names: Mapping[int, str], outages: Collection[int]) -> None:
        self.seats, self._names, self._outages = seats, names, outages
        self._unsure.update(self._briefed)
        self._holders.clear()
        for edge, seat in seats.items():
            for guest in seat.guests if self._settings.mode == "lazy" else ():
                self._holders[guest].append(edge)

    def preloaded(self, edge: int) -> None:
        if edge in self._briefed:
            self._briefed[edge].waiting = None
            self._unsure.add(edge)
            self.due = True

    def send_guest_filters(self) -> None:
        for edge in self._clib.changes.adverts & self._holders.keys() & self._clib.replicas.keys():
            message = m.Adverts((self._clib.replicas[edge].advert,))
            self._outbox.agents += [(holder, message) for holder in self._holders[edge]]
        self._clib.changes.adverts.clear()

    def send(self, now: float) -> None:
        self.due = False
        unsure = sorted(self._unsure & self._briefed.keys() & self.seats.keys())
        self._unsure.clear()
        self._send_roster(unsure, now)
        for edge in unsure:
            self._send_seat(edge, now)
        self._send_tenants(unsure)

    def _send_roster(self, unsure: list[int], now: float) -> None:
        """Edges drop the tunnel packets of any that a complete roster lacks, so the first ones only add."""
        if not unsure:
            return
        if self._knows_all is None:
            self._knows_all = False
            self._timers.at(now + ROLL_CALL, self._end_roll_call)
        old, self._roster = self._roster, frozenset(self.seats)
        whole = m.Roster(pack_addresses(self._roster), complete=self._knows_all or bool(old - self._roster))
        change = whole if old - self._roster else m.Roster(pack_addresses(self._roster - old))
        for edge in unsure:
            briefed = self._briefed[edge]
            if not briefed.roster or old != self._roster:
                self._outbox.agents.append((edge, change if briefed.roster else whole))
                briefed.roster = True

    def _end_roll_call(self, now: float) -> None:
        self._knows_all = self.due = True
        self._unsure.update(self._briefed)
        for briefed in self._briefed.values():
            briefed.roster = False

    def _send_tenants(self, unsure: list[int]) -> None:
        clib = self._clib
        news: defaultdict[int, set[int]] = defaultdict(set)
        for tenant in clib.changes.tenants & clib.tenants.keys():
            for edge in clib.tenants[tenant] & self._briefed.keys():
                news[edge].add(tenant)
        clib.changes.tenants.clear()
        for edge in unsure:
            if not self._briefed[edge].tenants:
                self._briefed[edge].tenants = True
                news[edge].update(clib.replicas[edge].advert.tenants)
        packed = {tenant: pack_addresses(clib.tenants[tenant]) for tenant in set().union(*news.values())}
        for edge, tenants in news.items():
            self._outbox.agents.append((edge, m.Tenants({tenant: packed[tenant] for tenant in tenants})))

    def _peers(self, edge: int, seat: Seat | None) -> set[int]:
        if seat is None or self._settings.mode != "lazy":
            return set()
        return {*seat.group, *seat.guests} - {edge}

    def _send_seat(self, edge: int, now: float) -> None:
        briefed, seat = self._briefed[edge], self.seats[edge]
        outages = tuple(
            sorted(other for other in self._outages if other in seat.group + seat.guests + seat.ring)
        )
        # After a change that was called off, the edge has missed the updates of its guests in between.
        if briefed.waiting or ((seat, outages) == (briefed.seat, briefed.outages) and not briefed.preloaded):
            return
        before, after = self._peers(edge, briefed.seat), self._peers(edge, seat)
        if self._preload(edge, briefed, before - after - briefed.preloaded, now):
            return
        fresh = (after - before) | (after & set(seat.guests))
        briefed.seat, briefed.outages, briefed.preloaded = seat, outages, set()
        assignment = m.Assignment(
            self._settings,
            seat.group,
            seat.ring,
            seat.guests if self._settings.mode == "lazy" else (),
            outages,
            {other: self._names[other] for other in (*seat.group, *seat.ring, *seat.guests)},
            # The new peers' filters come with the seat, so the G-FIB is never without them.
            tuple(self._clib.replicas[peer].advert for peer in sorted(fresh)),
        )
        self._outbox.agents.append((edge, assignment))

    def _preload(self, edge: int, briefed: _Briefed, leaving: set[int], now: float) -> bool:
        replicas = self._clib.replicas
        tenants = set(replicas[edge].advert.tenants)
        rules = self._router.preload(
            (peer, host)
            for peer in sorted(leaving & replicas.keys())
            for host in replicas[peer].hosts.values()
            if host.tenant in tenants
        )
        if not rules:
            return False
        briefed.preloaded |= leaving
        briefed.waiting = wait = object()
        self._outbox.bridges.append((edge, rules))
        self._outbox.barriers.append(edge)
        self._timers.at(
            now + PRELOAD_PATIENCE, lambda _: self.preloaded(edge) if briefed.waiting is wait else None
        )
        return True
