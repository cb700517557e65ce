"""Keeps a tenant whose hosts change all the time from keeping this agent, its peers and central busy.

A change costs new rules here, and a new filter on every peer. So a tenant's changes take effect at once only
while they are few. Beyond that they are gathered, and take effect a few times a second. A turn's
work grows with the tenant's addresses, so a large tenant pays more for it.
"""

from collections.abc import Callable, Collection

from ...wire.budgets import Buckets
from ...wire.notifier import Notifier
from ...wire.timers import Timers

RATE, SECONDS = 5.0, 20.0  # turns a second, and how many seconds' worth may be taken at once
ADDRESSES_IN_A_TURN, DEAREST = 2048, 10


class Pacer:
    def __init__(self, timers: Timers, addresses_of: Callable[[int], int]) -> None:
        self.deferred: set[int] = set()  # the tenants whose rules wait for a turn
        self.turned: Notifier[[]] = Notifier()  # those rules are now in the switch's latest generation
        self._timers = timers
        self._addresses_of = addresses_of
        self._turns = Buckets(SECONDS)
        self._alarm = 0.0

    def defer(self, tenant: int) -> None:
        """The rules for this tenant's hosts have changed."""
        self.deferred.add(tenant)

    def take_deferred(self) -> set[int]:
        taken, self.deferred = self.deferred, set()
        return taken

    def allows(self, others: Collection[int], now: float) -> bool:
        """Whether a deferred tenant, or one of the others, has a turn. If not, a timer rings when one has."""
        tenants = self.deferred.union(others)
        if any([self._pay(tenant, now) for tenant in tenants]):  # noqa: C419, each must pay
            return True
        if tenants and now >= self._alarm:
            self._alarm = now + 1 / RATE
            self._timers.at(self._alarm, lambda _: None)
        return False

    def _pay(self, tenant: int, now: float) -> bool:
        price = min(max(self._addresses_of(tenant) / ADDRESSES_IN_A_TURN, 1), DEAREST)
        return self._turns.take(tenant, RATE, now, price)
