"""The adverts that this edge holds, and the G-FIB made from them."""

from collections.abc import Iterable

from ...bloom import BloomFilter, GroupFib
from ...wire.links.messages import Advert
from ..outbox import Outbox
from ..signals import Holds

_LATELY = 1.0  # longer than a frame and its bounce are under way
REMIND = 2.0  # seconds


class Filters:
    def __init__(self) -> None:
        self.adverts: dict[int, Advert] = {}
        self.gfib: GroupFib[int] = GroupFib({})
        self.assigned: frozenset[int] = frozenset()  # the group, and the guests of central's plan
        self.on_demand: frozenset[int] = frozenset()  # the other guests
        self.peers: frozenset[int] = frozenset()  # both
        self._outages: frozenset[int] = frozenset()
        self._replaced: dict[int, tuple[BloomFilter, float]] = {}
        self._reminders = 0
        self._reminder_due = 0.0

    def follow(
        self, peers: Iterable[int], outages: Iterable[int], now: float, kept: Iterable[int] = ()
    ) -> None:
        """A dead switch's filter is set aside, since it could not bounce a false positive."""
        self.assigned, self._outages = frozenset(peers), frozenset(outages)
        self.set_on_demand(self.on_demand.union(kept), now)

    def set_on_demand(self, guests: Iterable[int], now: float) -> None:
        self.on_demand = frozenset(guests) - self.assigned
        self.peers = self.assigned | self.on_demand
        self.adverts = {edge: advert for edge, advert in self.adverts.items() if edge in self.peers}
        self._rebuild(now)

    def is_news(self, advert: Advert) -> bool:
        held = self.adverts.get(advert.edge)
        return advert.edge in self.peers and (held is None or advert.version > held.version)

    def take(self, adverts: Iterable[Advert], now: float) -> list[int]:
        """Returns the peers whose adverts were news."""
        news = []
        for advert in adverts:
            if self.is_news(advert):
                self.adverts[advert.edge] = advert
                news.append(advert.edge)
        if news:
            self._rebuild(now)
        return news

    def remind(self, outbox: Outbox, now: float) -> None:
        """Call at each tick. Shows each peer in turn which of its adverts is held here.

        After a loss of state and a clock that went back, neither that peer nor central may know of it, and
        all its later adverts would be passed over as old.
        """
        if self.adverts and now >= self._reminder_due:
            self._reminder_due, self._reminders = now + 0.95 * REMIND, self._reminders + 1
            peer = sorted(self.adverts)[self._reminders % len(self.adverts)]
            outbox.signal(Holds.of(self.adverts[peer]), (peer,))

    def matched_lately(self, peer: int, key: bytes, now: float) -> bool:
        """Whether a frame that is under way may have gone to this peer because of its filter."""
        if peer in self.gfib.filters and key in self.gfib.filters[peer]:
            return True
        bloom, replaced_at = self._replaced.get(peer, (None, 0.0))
        return bloom is not None and now - replaced_at < _LATELY and key in bloom

    def _rebuild(self, now: float) -> None:
        filters = {
            edge: BloomFilter.decode(self.adverts[edge].filter)
            for edge in sorted(self.adverts.keys() - self._outages)
        }
        self._replaced = {edge: old for edge, old in self._replaced.items() if now - old[1] < _LATELY}
        for edge, bloom in self.gfib.filters.items():
            if filters.get(edge) != bloom:
                self._replaced[edge] = bloom, now
        self.gfib = GroupFib(filters, {edge: self.adverts[edge].tenants for edge in filters}, self.on_demand)
