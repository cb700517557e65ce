"""Gives edges the filters of the guests that they ask for, and keeps all guests' filters up to date.

edge/group/guests.py tells the protocol. An agent of an earlier release has only the guests of the plan, and
gets their adverts directly. So do the holders of a group whose designated switch is such an agent.

A dead edge cannot say that a host has left it, so it is nobody's guest on demand.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable

from ...wire.links import messages as m
from ..failover.wheel import Wheel
from ..forwarding.router import Router
from ..hosts.clib import Clib
from ..part import Common, Part
from .groups import Groups
from .measure import Measurements


class Guests(Part):
    def __init__(
        self,
        common: Common,
        clib: Clib,
        groups: Groups,
        wheel: Wheel,
        router: Router,
        measurements: Measurements,
    ) -> None:
        super().__init__(common)
        self.held: dict[int, set[int]] = {}  # by each connected edge that has listed them; planned ones too
        self._clib = clib
        self._groups = groups
        self._wheel = wheel
        self._router = router
        self._measurements = measurements
        self._holders: defaultdict[int, set[int]] = defaultdict(set)  # the same, by guest
        self._planned: dict[int, tuple[int, ...]] = {}  # the guests in each edge's last assignment
        self._dead: set[int] = set()
        self._digests: Counter[int] = Counter()  # of what each edge should hold
        self._terms: dict[int, int] = {}  # each guest's part in them

    def on_demand(self, edge: int) -> list[int]:
        return sorted(self.held.get(edge, set()).difference(self._planned.get(edge, ())))

    def mends_own_rules(self, edge: int) -> bool:
        """Whether it has few rules of central's, and an agent that corrects one at its first bounce."""
        return self._router.grants and self._edges[edge].revision > 0 and self._wheel.hears(edge)

    def worth_keeping(self, edge: int, leaving: set[int], peers: set[int]) -> tuple[int, ...]:
        """Of the peers that an edge is about to lose, those that it has talked to and has room for."""
        identity = self._edges[edge]
        if not (leaving and self._router.grants and identity.revision):
            return ()
        room = min(self._settings.filters, identity.capacity) - len(peers.union(self.on_demand(edge)))
        present = sorted((leaving & self._clib.replicas.keys()) - self._dead)
        return tuple([peer for peer in present if self._measurements.has_seen(edge, peer)][: max(room, 0)])

    def assigned(self, edge: int, assignment: m.Assignment) -> None:
        """The edge is being sent this, with its planned guests' filters."""
        kept = set(self.on_demand(edge)).difference(assignment.group)
        self._planned[edge] = assignment.guests
        self._set_held(edge, kept.union(assignment.guests, assignment.kept))

    def forgotten(self, identity: m.Identity, keep_place: bool) -> None:
        """Its holders drop it with the next roster."""
        self.disconnected(identity.address)

    def connected(self, hello: m.Hello, now: float) -> None:
        self.disconnected(hello.identity.address)

    def disconnected(self, edge: int) -> None:
        self._set_held(edge, set())
        del self.held[edge]
        self._planned.pop(edge, None)

    def from_agent(self, edge: int, message: m.Message) -> None:
        match message:
            case m.HeldGuests():
                self._listed(edge, message)
            case m.EdgeKeepAlive(asks=False) if self._edges[edge].revision and edge in self._planned:
                if message.guests != self._digests[edge] % m.DIGESTS:
                    self._outbox.agents.append((edge, m.GuestFilters(asks=True)))

    def tick(self, now: float) -> None:
        before, self._dead = self._dead, self._wheel.dead()
        for guest in sorted(self._dead - before):
            for edge in sorted(self._holders[guest]):
                if guest not in self._planned.get(edge, ()):
                    self._set_held(edge, self.held[edge] - {guest})
                    self._outbox.agents.append((edge, m.GuestFilters(dropped=(guest,))))

    def settle(self, now: float) -> None:
        for guest in sorted(self._clib.take_changed_adverts()):
            self._recount(guest)
            if self._holders.get(guest) and guest in self._clib.replicas:
                self._spread(self._clib.replicas[guest].advert)
        granted = defaultdict(list)
        for edge, guest in self._router.take_wishes():
            if self._may_hold(edge, guest):
                self._set_held(edge, self.held[edge] | {guest})
                granted[edge].append(guest)
        for edge, guests in granted.items():
            self._send(edge, guests)

    def _may_hold(self, edge: int, guest: int) -> bool:
        if edge not in self._planned or guest in self.held[edge] or not self._edges[edge].revision:
            return False
        group = self._groups.group_of(edge)
        has_room = len(group) - 1 + len(self.held[edge]) < min(
            self._settings.filters, self._edges[edge].capacity
        )
        return has_room and guest not in group and guest in self._clib.replicas and guest not in self._dead

    def _listed(self, edge: int, listed: m.HeldGuests) -> None:
        """The list may have crossed an assignment, in which case the next digest shows it."""
        planned = set(self._planned.get(edge, ()))
        dropped = sorted(self._dead.intersection(listed.versions) - planned)
        self._set_held(edge, planned.union(listed.versions).difference(dropped))
        known = sorted(self.held[edge] & self._clib.replicas.keys())
        stale = [guest for guest in known if listed.versions.get(guest, -1) < self._version(guest)]
        if stale or dropped:
            self._send(edge, stale, dropped)

    def _spread(self, advert: m.Advert) -> None:
        by_relay: defaultdict[int | None, list[int]] = defaultdict(list)
        for edge in sorted(self._holders[advert.edge]):
            by_relay[self._relay_of(edge)].append(edge)
        signed = None
        for relay, holders in by_relay.items():
            if relay is None or len(holders) == 1:
                self._outbox.agents += [(edge, m.Adverts((advert,))) for edge in holders]
            else:
                signed = signed or self._signer.signed(advert)
                self._outbox.agents.append((relay, m.GuestUpdate(signed, tuple(holders))))

    def _relay_of(self, edge: int) -> int | None:
        """The designated switch that the edge itself names, if both know how to pass an update on."""
        relay = self._wheel.liveness[edge].health.designated
        if relay is None or relay not in self._edges or not self._wheel.hears(relay):
            return None
        return relay if self._edges[edge].revision and self._edges[relay].revision else None

    def _send(self, edge: int, guests: list[int], dropped: Iterable[int] = ()) -> None:
        adverts = tuple(self._clib.replicas[guest].advert for guest in guests)
        names = {guest: self._edges.name(guest) for guest in guests}
        self._outbox.agents.append((edge, m.GuestFilters(adverts, tuple(dropped), names=names)))

    def _version(self, guest: int) -> int:
        return self._clib.replicas[guest].advert.version if guest in self._clib.replicas else 0

    def _set_held(self, edge: int, guests: set[int]) -> None:
        before, self.held[edge] = self.held.get(edge, set()), guests
        for guest in before - guests:
            self._holders[guest].discard(edge)
            self._digests[edge] -= self._terms[guest]
        for guest in guests - before:
            if guest not in self._terms:
                self._recount(guest)
            self._holders[guest].add(edge)
            self._digests[edge] += self._terms[guest]

    def _recount(self, guest: int) -> None:
        before, self._terms[guest] = (
            self._terms.get(guest, 0),
            m.HeldGuests({guest: self._version(guest)}).digest(),
        )
        for edge in self._holders.get(guest, ()):
            self._digests[edge] += self._terms[guest] - before
