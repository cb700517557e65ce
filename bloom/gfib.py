"""The G-FIB: one Bloom filter per peer."""

import math
from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import Generic, TypeVar

from .filter import HASHES, BloomFilter, hashes_of

Peer = TypeVar("Peer", bound=Hashable)


class GroupFib(Generic[Peer]):
    """Tells which peers may hold a key. It never leaves out one that does.

    Given each peer's `tenants`, it tests only the filters of those that have the key's tenant. The peers
    that are tried `in_turn` get a frame only if no other has had it.
    """

    def __init__(
        self,
        filters: Mapping[Peer, BloomFilter],
        tenants: Mapping[Peer, Iterable[int]] | None = None,
        in_turn: Collection[Peer] = (),
    ) -> None:
        self.filters = dict(filters)
        self.in_turn = frozenset(in_turn)
        self._hashes = max((bloom.hashes for bloom in filters.values()), default=HASHES)
        self._by_tenant: dict[int, dict[Peer, BloomFilter]] | None = None
        if tenants is not None:
            self._by_tenant = {}
            for peer, bloom in filters.items():
                for tenant in tenants[peer]:
                    self._by_tenant.setdefault(tenant, {})[peer] = bloom

    def of_tenant(self, tenant: int) -> Mapping[Peer, BloomFilter]:
        return self.filters if self._by_tenant is None else self._by_tenant.get(tenant, {})

    def lookup(self, key: bytes) -> tuple[Peer, ...]:
        hashes, filters = hashes_of(key, self._hashes), self.of_tenant(int.from_bytes(key[:4]))
        return tuple([peer for peer, bloom in filters.items() if bloom.matches(hashes)])

    def receivers(self, matching: tuple[Peer, ...]) -> tuple[Peer, ...]:
        """Of the peers that a lookup has given, those that get a copy of the frame."""
        if len(matching) < 2:
            return matching
        return tuple(peer for peer in matching if peer not in self.in_turn) or matching[:1]

    def size(self) -> int:
        """Bytes of filters."""
        return sum(len(bloom.bits) for bloom in self.filters.values())

    def false_positive_rate(self) -> float:
        """The chance that some filter matches a key that no peer holds, in the worst tenant."""
        tested = [self.filters] if self._by_tenant is None else self._by_tenant.values()
        rates = {peer: bloom.false_positive_rate() for peer, bloom in self.filters.items()}
        return max((1 - math.prod(1 - rates[peer] for peer in peers) for peers in tested), default=0.0)
