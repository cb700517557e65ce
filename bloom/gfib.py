"""The G-FIB: one Bloom filter per peer."""

import math
from collections.abc import Hashable, Mapping
from typing import Generic, TypeVar

from .filter import HASHES, BloomFilter, hashes_of

Peer = TypeVar("Peer", bound=Hashable)


class GroupFib(Generic[Peer]):
    """Tells which peers may hold a key. It never leaves out one that does."""

    def __init__(self, filters: Mapping[Peer, BloomFilter]) -> None:
        self.filters = dict(filters)
        self._hashes = max((bloom.hashes for bloom in filters.values()), default=HASHES)

    def lookup(self, key: bytes) -> tuple[Peer, ...]:
        hashes = hashes_of(key, self._hashes)
        return tuple([peer for peer, bloom in self.filters.items() if bloom.matches(hashes)])

    def size(self) -> int:
        """Bytes of filters."""
        return sum(len(bloom.bits) for bloom in self.filters.values())

    def false_positive_rate(self) -> float:
        """The chance that some filter matches a key that no peer holds."""
        return 1 - math.prod(1 - bloom.false_positive_rate() for bloom in self.filters.values())
