"""Keeps each connected edge told of its group, its tenants' edges, and the roster.

A regrouping loses nothing. The new peers' filters come in the same message as the new group. An old peer that
the edge has talked to stays as its guest. Before it loses any other's filter, central *preloads* rules for
that peer's hosts, and waits for the bridge.
"""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field

from ...wire.addresses import pack_addresses
from ...wire.links import messages as m
from ..forwarding.router import Router
from ..hosts.clib import Clib
from ..part import Common, Part
from .groups import Groups, Membership
from .guests import Guests

PRELOAD_PATIENCE = 1.0
ROLL_CALL = 5.0  # after a start: how long an edge that the store lacks has to connect


@dataclass(slots=True)
class _Told:
    """What one edge has been told on its present link."""

    membership: Membership | None = None
    outages: tuple[int, ...] = ()
    roster: bool = False
    tenants: bool = False
    preloaded: set[int] = field(default_factory=set)
    waiting: object | None = None


class ConfigPusher(Part):
    """Callers note what has changed, and `push` tells the edges in one go."""

    def __init__(self, common: Common, clib: Clib, groups: Groups, router: Router, guests: Guests) -> None:
        super().__init__(common)
        self._clib = clib
        self._groups = groups
        self._router = router
        self._guests = guests
        self._due = False
        self._outages: Collection[int] = ()
        self._told: dict[int, _Told] = {}
        self._unsure: set[int] = set()
        self._roster: frozenset[int] = frozenset()
        self._knows_all: bool | None = None  # None until the first edge has connected

    @property
    def is_due(self) -> bool:
        return self._due or bool(self._clib.changes.tenants or self._clib.changes.routing)

    def registered(self, identity: m.Identity, old: m.Identity | None) -> None:
        if old is not None and old.key != identity.key:
            renewed, peers = m.Keys({old.address: identity.key}), self._groups.group_of(old.address)
            self._outbox.agents += [(peer, renewed) for peer in peers if peer != old.address]

    def forgotten(self, identity: m.Identity, keep_place: bool) -> None:
        self.disconnected(identity.address)

    def connected(self, hello: m.Hello, now: float) -> None:
        self.disconnected(hello.identity.address)

    def disconnected(self, edge: int) -> None:
        self._told.pop(edge, None)

    def from_agent(self, edge: int, message: m.Message) -> None:
        """At each complete report the edge may have lost, or passed over, all that it was told."""
        if isinstance(message, m.Report) and message.since is None:
            self._told[edge] = _Told()
            self._unsure.add(edge)
            self._due = True

    def regrouped(self, outages: Collection[int]) -> None:
        self._outages, self._due = outages, True
        self._unsure.update(self._told)

    def preloaded(self, edge: int) -> None:
        if edge in self._told:
            self._told[edge].waiting = None
            self._unsure.add(edge)
            self._due = True

    def push(self, now: float) -> None:
        self._due = False
        unsure = sorted(self._unsure & self._told.keys() & self._groups.memberships.keys())
        self._unsure.clear()
        self._send_roster(unsure, now)
        for edge in unsure:
            self._send_assignment(edge, now)
        self._send_tenants(unsure)

    def _send_roster(self, unsure: list[int], now: float) -> None:
        """Edges drop the tunnel packets of any that a complete roster lacks, so the first ones only add."""
        if not unsure:
            return
        if self._knows_all is None:
            self._knows_all = False
            self._timers.at(now + ROLL_CALL, self._end_roll_call)
        old, self._roster = self._roster, frozenset(self._groups.memberships)
        whole = m.Roster(pack_addresses(self._roster), complete=self._knows_all or bool(old - self._roster))
        change = whole if old - self._roster else m.Roster(pack_addresses(self._roster - old))
        for edge in unsure:
            told = self._told[edge]
            if not told.roster or old != self._roster:
                self._outbox.agents.append((edge, change if told.roster else whole))
                told.roster = True

    def _end_roll_call(self, now: float) -> None:
        self._knows_all = self._due = True
        self._unsure.update(self._told)
        for told in self._told.values():
            told.roster = False

    def _send_tenants(self, unsure: list[int]) -> None:
        clib = self._clib
        news: defaultdict[int, set[int]] = defaultdict(set)
        for tenant in clib.take_changed_tenants():
            for edge in self._told.keys() & {*clib.tenants.get(tenant, ()), *clib.routing.get(tenant, ())}:
                news[edge].add(tenant)
        for edge in clib.take_routing_edges() & self._told.keys() & clib.replicas.keys():
            news[edge].update(clib.replicas[edge].advert.routed)
        for edge in unsure:
            if not self._told[edge].tenants:
                self._told[edge].tenants = True
                news[edge].update(clib.replicas[edge].advert.tenants, clib.replicas[edge].advert.routed)
        packed = {
            tenant: pack_addresses(clib.tenants.get(tenant, ())) for tenant in set().union(*news.values())
        }
        for edge, tenants in news.items():
            self._outbox.agents.append((edge, m.Tenants({tenant: packed[tenant] for tenant in tenants})))

    def _peers(self, edge: int, membership: Membership | None) -> set[int]:
        if membership is None or self._settings.mode != "lazy":
            return set()
        return {*membership.group, *membership.guests} - {edge}

    def _send_assignment(self, edge: int, now: float) -> None:
        told, membership = self._told[edge], self._groups.memberships[edge]
        outages = tuple(
            sorted(
                other
                for other in self._outages
                if other in membership.group + membership.guests + membership.ring
            )
        )
        if told.waiting:
            return
        if (membership, outages) == (told.membership, told.outages):
            told.preloaded = set()  # for a change that was called off
            return
        before, after = self._peers(edge, told.membership), self._peers(edge, membership)
        kept = self._guests.worth_keeping(edge, before - after, after)
        if self._preload(edge, told, before - after - told.preloaded - set(kept), now):
            return
        fresh = (after - before) | (after & set(membership.guests))
        told.membership, told.outages, told.preloaded = membership, outages, set()
        assignment = m.Assignment(
            self._settings,
            membership.group,
            membership.ring,
            membership.guests if self._settings.mode == "lazy" else (),
            outages,
            {
                other: self._edges.name(other)
                for other in (*membership.group, *membership.ring, *membership.guests, *kept)
            },
            # The new peers' filters come with the membership, so the G-FIB is never without them.
            tuple(self._clib.replicas[peer].advert for peer in sorted(fresh)),
            kept,
            confirms=True,
        )
        if self._signer.signs:
            keys = {peer: self._edges[peer].key for peer in membership.group}
            self._outbox.agents.append((edge, m.Keys(keys)))
        self._guests.assigned(edge, assignment)
        self._outbox.agents.append((edge, assignment))

    def _preload(self, edge: int, told: _Told, leaving: set[int], now: float) -> bool:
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
        told.preloaded |= leaving
        told.waiting = wait = object()
        self._outbox.bridges.append((edge, rules))
        self._outbox.barriers.append(edge)
        self._timers.at(
            now + PRELOAD_PATIENCE, lambda _: self.preloaded(edge) if told.waiting is wait else None
        )
        return True
