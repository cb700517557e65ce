"""What follows from the router's answers: floods, counts of new flows, and rules that have gone stale.

When a host leaves its edge, central deletes its rules for that host on all of the tenant's bridges. With
guests on demand that would be nearly all that a host change costs, for rules that hardly any bridge has. So
then it leaves such a rule to be mended by its first bounce, unless the bounce cannot come or be heard.
"""

from collections import deque

from ...wire.addresses import is_routed
from ..failover.wheel import Wheel
from ..group.guests import Guests
from ..group.measure import Measurements
from ..hosts.clib import Clib
from ..part import Common, Part
from .answers import withdrawal
from .router import Router

_MOST_DEPARTURES = 65_536


class Forwarder(Part):
    def __init__(
        self,
        common: Common,
        clib: Clib,
        wheel: Wheel,
        router: Router,
        guests: Guests,
        measurements: Measurements,
    ) -> None:
        super().__init__(common)
        self._clib = clib
        self._wheel = wheel
        self._router = router
        self._guests = guests
        self._measurements = measurements
        settings = common.settings
        # No filter stands in for these rules, and a bounce does not mend those of an inspected connection.
        self._always_withdraws = bool(settings.excluded) or any(
            one.action == "central" for one in settings.policy
        )
        self._departures: deque[tuple[float, int, int, bytes]] = deque(
            maxlen=_MOST_DEPARTURES
        )  # left to bounces
        self._outages: set[int] = set()

    def tick(self, now: float) -> None:
        self._measurements.add(self._router.take_flows(), local=False)
        self._measurements.tick(self._router.requests.total(), now)
        while self._departures and now - self._departures[0][0] > 2 * self._settings.idle_timeout:
            self._departures.popleft()
        before, self._outages = self._outages, self._wheel.outages()
        for _, edge, tenant, address in self._departures if self._outages - before else ():
            if edge in self._outages - before and self._clib.locate(tenant, address) != edge:
                self._withdraw(tenant, address, everywhere=True)

    def settle(self, now: float) -> None:
        for edge, tenant, address in self._clib.take_departures():
            bounces = not self._always_withdraws and edge in self._edges and self._wheel.is_up(edge)
            self._withdraw(tenant, address, everywhere=not bounces)
            if bounces and self._router.grants:
                self._departures.append((now, edge, tenant, address))
        self._outbox.agents += self._router.take_floods()

    def _withdraw(self, tenant: int, address: bytes, everywhere: bool) -> None:
        senders = self._clib.routing if len(address) != 6 or is_routed(address) else self._clib.tenants
        deletion, edges = withdrawal(tenant, address), senders.get(tenant, ())
        self._outbox.bridges += [
            (edge, deletion) for edge in edges if everywhere or not self._guests.mends_own_rules(edge)
        ]
