"""Which edges have ports of each local tenant, and so need its broadcasts.

Central says so. When it does not, because it is down, an edge that gains a tenant tells all edges itself.
"""

from collections.abc import Iterable, Mapping

from ...wire.addresses import unpack_addresses
from ...wire.links.messages import Advert
from ..outbox import Outbox
from ..signals import Join

CENTRALS_TURN = 0.1
REPEAT = 2.0
LEASE = 30.0


class Reach:
    """Methods return whether the answer of `edges` may have changed."""

    def __init__(self, address: int, outbox: Outbox) -> None:
        self.roster: frozenset[int] = frozenset()
        self.listed: dict[int, frozenset[int]] = {}
        self._address = address
        self._outbox = outbox
        self._joined: dict[tuple[int, int], float] = {}
        self._next_join: dict[int, float] = {}

    def edges(self, adverts: Iterable[Advert]) -> dict[int, frozenset[int]]:
        found = {tenant: set(self.listed.get(tenant, ())) for tenant in self._next_join}
        pairs = [(tenant, advert.edge) for advert in adverts for tenant in advert.tenants]
        for tenant, edge in (*pairs, *self._joined):
            if tenant in found:
                found[tenant].add(edge)
        return {tenant: frozenset(edges - {self._address}) for tenant, edges in found.items()}

    def set_tenants(self, tenants: Iterable[int], now: float) -> None:
        self._next_join = {tenant: self._next_join.get(tenant, now + CENTRALS_TURN) for tenant in tenants}

    def reported(self) -> None:
        """Central has been told of the local tenants, and will list any that come back anew."""
        self.listed = {tenant: edges for tenant, edges in self.listed.items() if tenant in self._next_join}

    def take(self, packed: Mapping[int, bytes]) -> None:
        self.listed |= {tenant: unpack_addresses(edges) for tenant, edges in packed.items()}
        self._joined = {
            (tenant, edge): until
            for (tenant, edge), until in self._joined.items()
            if edge not in self.listed.get(tenant, ()) or self._address not in self.listed[tenant]
        }

    def joined(self, sender: int, join: Join, now: float) -> bool:
        if join.tenant not in self._next_join or sender not in self.roster:
            return False
        if not join.answer:
            self._outbox.signal(Join(join.tenant, answer=True), (sender,))
        known = (join.tenant, sender) in self._joined
        self._joined[join.tenant, sender] = now + LEASE
        return not known

    def tick(self, now: float) -> bool:
        for tenant, due in self._next_join.items():
            if now >= due and self._address not in self.listed.get(tenant, ()):
                self._next_join[tenant] = now + REPEAT
                self._outbox.signal(Join(tenant), sorted(self.roster - {self._address}))
        expired = [key for key, until in self._joined.items() if until < now]
        for key in expired:
            del self._joined[key]
        return bool(expired)
