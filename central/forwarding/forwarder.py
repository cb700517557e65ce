"""What follows from the router's answers: floods, counts of new flows, and rules that have gone stale."""

from ..group.measure import Measurements
from ..hosts.clib import Clib
from ..part import Common, Part
from .router import Router, withdrawal


class Forwarder(Part):
    def __init__(self, common: Common, clib: Clib, router: Router, measurements: Measurements) -> None:
        super().__init__(common)
        self._clib = clib
        self._router = router
        self._measurements = measurements

    def tick(self, now: float) -> None:
        self._measurements.add(self._router.take_flows(), local=False)
        self._measurements.tick(self._router.requests.total(), now)

    def settle(self, now: float) -> None:
        for host in self._clib.take_departures():
            deletion = withdrawal(host.tenant, host.mac)
            self._outbox.bridges += [(edge, deletion) for edge in self._clib.tenants.get(host.tenant, ())]
        self._outbox.agents += self._router.take_floods()
