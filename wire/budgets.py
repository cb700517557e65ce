"""Budgets that keep one tenant from using up what all share: rates, and room in tables."""

from collections import Counter
from collections.abc import Hashable

BURST = 2  # seconds' worth that a budget of packets may be spent in at once


class Bucket:
    """Allows `rate` events a second, after a burst."""

    __slots__ = ("_burst", "_rate", "_then", "_tokens")

    def __init__(self, rate: float, burst: float) -> None:
        self._rate = rate
        self._tokens = self._burst = burst
        self._then = 0.0

    def take(self, now: float, cost: float = 1) -> bool:
        self._tokens = min(self._burst, self._tokens + max(now - self._then, 0) * self._rate)
        self._then = now
        if self._tokens < cost:
            return False
        self._tokens -= cost
        return True

    def is_full(self, now: float) -> bool:
        return self._tokens + (now - self._then) * self._rate >= self._burst


class Buckets:
    """A bucket for each key. One that has filled up again is as good as new, and is dropped."""

    def __init__(self, seconds: float = BURST) -> None:
        self._seconds = seconds
        self._buckets: dict[Hashable, Bucket] = {}
        self._sweep_at = 64

    def take(self, key: Hashable, rate: float, now: float, cost: float = 1) -> bool:
        bucket = self._buckets.get(key)
        if bucket is None:
            if len(self._buckets) >= self._sweep_at:
                self._buckets = {key: one for key, one in self._buckets.items() if not one.is_full(now)}
                self._sweep_at = 64 + 2 * len(self._buckets)
            bucket = self._buckets[key] = Bucket(rate, rate * self._seconds)
        return bucket.take(now, cost)


class Quota:
    """The room in a table. A full one still has room for a tenant that holds less than an equal share.

    So nothing is ever taken away, and the table grows past its capacity at most by a factor of the
    logarithm of the number of tenants.
    """

    def __init__(self, capacity: int) -> None:
        self.total = 0
        self._capacity = capacity
        self._used: Counter[int] = Counter()

    def used(self, tenant: int) -> int:
        return self._used[tenant]

    def has_room(self, tenant: int, amount: int = 1) -> bool:
        if self.total + amount <= self._capacity:
            return True
        return self._used[tenant] + amount <= self._capacity // (len(self._used) + (tenant not in self._used))

    def take(self, tenant: int, amount: int = 1) -> bool:
        if granted := self.has_room(tenant, amount):
            self.add(tenant, amount)
        return granted

    def add(self, tenant: int, amount: int) -> None:
        """Asks nothing. A negative amount gives room back."""
        self.total += amount
        self._used[tenant] += amount
        if not self._used[tenant]:
            del self._used[tenant]
