"""Guests on demand: filters from outside the group, which an edge holds for as long as it uses them.

Central answers an edge's first request for a far edge's host with a rule, and also sends that edge's filter.
From then on the edge finds all of those hosts by itself. Central sends a guest's later adverts once to each
group that holds it. It signs them, and the designated switch passes them on to the holders.

The edge drops a guest that it has not used for an hour, or for a minute while its budget is full. It owns the
truth about what it holds: it lists that at the start of each control link and after each drop, and its
keep-alives carry a digest of the list. So central repairs whatever a designated switch has lost.
"""

from collections.abc import Iterable, Mapping

from ...wire.links import messages as m
from ...wire.tls.signer import Signer
from ..failover.control_link import ControlLink
from ..forwarding.cache import Cache
from ..part import Common, Part
from .filters import Filters
from .peering import Peering

LIFETIME, LIFETIME_WHEN_FULL = 3600.0, 60.0
_REVIEW = 10.0  # seconds


class Guests(Part):
    def __init__(
        self,
        common: Common,
        filters: Filters,
        cache: Cache,
        peering: Peering,
        control: ControlLink,
        signer: Signer,
    ) -> None:
        super().__init__(common)
        self._filters = filters
        self._cache = cache
        self._peering = peering
        self._control = control
        self._signer = signer
        self._centrals_key = b""
        self._used_at: dict[int, float] = {}
        self._used: set[int] = set()  # since the last review
        self._review_due = 0.0
        peering.flows_reported.listen(self._used.update)
        peering.guest_updated.listen(self._updated)

    def held(self) -> m.HeldGuests:
        adverts, group = self._filters.adverts, self._peering.others
        return m.HeldGuests({edge: one.version for edge, one in adverts.items() if edge not in group})

    def recall(self, guests: Mapping[int, str], now: float) -> None:
        """Call before the assignment that has their adverts."""
        self._config.learn_names(guests)
        self._filters.set_on_demand(guests, now)

    def configure(self, message: m.Message, now: float) -> None:
        on_demand = self._filters.on_demand
        match message:
            case m.Welcome():
                self._centrals_key = message.key
                self._tell()
            case m.GuestFilters():
                self._config.learn_names(message.names)
                kept = on_demand.difference(message.dropped)
                offered = [one.edge for one in message.adverts if one.edge not in self._filters.peers]
                self._hold(kept.union(offered[: max(self._room() - len(kept), 0)]), now, message.adverts)
                if message.asks or not self._filters.peers.issuperset(offered):
                    self._tell()
            case m.GuestUpdate():
                update = m.GuestUpdate(message.advert)
                self._outbox.down += [(holder, update) for holder in message.holders]
            case m.Assignment():
                self._config.learn_names({edge: self._config.name(edge) for edge in message.kept})
                latest = sorted(on_demand, key=lambda edge: (-self._used_at.get(edge, now), edge))
                self._drop_all_but(latest[: self._room()], now)
            case m.Roster(complete=True):
                self._drop_all_but(on_demand & self._config.roster, now)

    def tick(self, now: float) -> None:
        """Nothing is dropped while central is away, since it could not be had again."""
        guests = self._filters.on_demand
        if now < self._review_due or not guests or not self._control.hears_central:
            return
        self._review_due = now + _REVIEW
        used = self._used | self._cache.peers_in_use() | self._cache.flows.keys()
        self._used.clear()
        self._used_at = {edge: now if edge in used else self._used_at.get(edge, now) for edge in guests}
        lifetime = LIFETIME if len(guests) < self._room() else LIFETIME_WHEN_FULL
        self._drop_all_but([edge for edge in guests if now - self._used_at[edge] < lifetime], now)

    def status(self) -> Mapping[str, object]:
        return {"guests_on_demand": list(map(self._config.name, sorted(self._filters.on_demand)))}

    def _room(self) -> int:
        settings = self._config.settings
        budget = min(settings.filters, self._limits.filters) if settings.has_guests else 0
        return max(budget - len(self._filters.assigned), 0)

    def _hold(self, guests: Iterable[int], now: float, adverts: Iterable[m.Advert] = ()) -> None:
        self._filters.set_on_demand(guests, now)
        self._peering.filters_changed.notify(self._filters.take(adverts, now))
        self._used_at = {edge: at for edge, at in self._used_at.items() if edge in self._filters.on_demand}

    def _drop_all_but(self, kept: Iterable[int], now: float) -> None:
        if (kept := frozenset(kept)) != self._filters.on_demand:
            self._hold(kept, now)
            self._tell()

    def _tell(self) -> None:
        self._outbox.central.append(self.held())

    def _updated(self, advert: m.Advert, now: float) -> None:
        if self._filters.is_news(advert):
            if self._signer.is_genuine(advert, self._centrals_key):
                self._peering.filters_changed.notify(self._filters.take([advert], now))
            else:
                self._counts["forgeries"] += 1
