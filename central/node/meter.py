"""Measures this controller's load: CPU, messages for each switch, and round-trip times."""

import time

from ...balancing import apportion
from ..cluster.messages import Load
from ..forwarding.router import Router
from .roles import Roles

NOMINAL_CAPACITY = 20_000.0


class Meter:
    """With no stated capacity, a whole core counts as NOMINAL_CAPACITY, shared out by message rate."""

    def __init__(self, roles: Roles, router: Router, capacity: float | None) -> None:
        self.latest = Load(capacity or NOMINAL_CAPACITY)
        self._roles = roles
        self._router = router
        self._stated = capacity is not None
        self._then = time.monotonic(), time.process_time()
        self._whole: set[int] = set()  # served since the last measurement

    def measure(self, leading: bool) -> Load:
        """A follower's counts of flows go along, since the leader keeps the matrix."""
        now = time.monotonic(), time.process_time()
        elapsed, used = (after - before for before, after in zip(self._then, now, strict=True))
        requests, seats = self._roles.requests, self._roles.seats
        served = set(self._roles.served())
        for edge in served & self._whole:  # one that has just come keeps the rate that came with it
            seats[edge].migration.rate = requests[edge] / elapsed
        rates = {edge: rate for edge in served if (rate := seats[edge].migration.rate)}
        if not self._stated:
            shares = apportion(
                used / elapsed * NOMINAL_CAPACITY, {str(edge): rate for edge, rate in rates.items()}
            )
            rates = {int(edge): share for edge, share in shares.items()}
        rtt = {edge: seat.rtt for edge, seat in seats.items() if seat.rtt is not None}
        counted = ({}, {}, {}) if leading else self._router.take_counts()
        self.latest = Load(self.latest.capacity, used / elapsed, rates, rtt, *counted)
        self._then, self._whole = now, served
        requests.clear()
        return self.latest
