"""This edge's flow-sets: AggreFlow's scheduler, fed by the switch's counters and by probes of the routes.

The edge makes and reroutes flow-sets by itself, from the subnet that central last sent.
"""

import math
from collections.abc import Callable, Mapping

from ...flowsets import Scheduler, Subnet
from ...wire.fabric import RouteAddresses
from ...wire.links import messages as m
from ...wire.timers import Timers
from ..outbox import Outbox
from .counter_ages import CounterAges
from .route_watch import RouteWatch

INDEX_BITS = 8  # of a flow-set's number in the switch; the bits above them number its table
READING = 0.6  # seconds between readings of the counters, which the switch updates twice a second
PEER_SMOOTHING = 1.0  # the time constant of the rate to an egress edge


class FlowSets:
    """One for each description of the fabric. `rules_changed` is called when they do."""

    def __init__(
        self,
        name: str,
        plan: m.FabricPlan,
        outbox: Outbox,
        timers: Timers,
        rules_changed: Callable[[], None],
        now: float,
    ) -> None:
        self.plan = plan
        self.addresses = RouteAddresses(plan.fabric, plan.network)
        self.scheduler = Scheduler(plan.fabric, name, plan.usable() or Subnet(frozenset()), now, plan.policy)
        self.routes = RouteWatch(name, plan, outbox, now)
        self._closed = False
        self._outbox = outbox
        self._timers = timers
        self._rules_changed = rules_changed
        self._tables: dict[str, int] = {}
        self._totals: dict[int, int] = {}
        self._peer_totals: dict[int, int] = {}
        self.rates: dict[str, float] = {}
        self._read_at, self._ages = now, CounterAges()
        self.follow(plan, now)
        timers.at(now, self._probe)

    def fits(self, plan: m.FabricPlan) -> bool:
        """Whether a plan describes the same fabric, and so can be followed."""
        own = self.plan
        return (own.fabric, own.network, own.policy) == (plan.fabric, plan.network, plan.policy)

    def close(self) -> None:
        self._closed = True

    def describe(self) -> dict[str, object]:
        flow_sets = [
            {
                "table": one.table,
                "index": one.index,
                "route": one.route,
                "rate": round(one.rate),
                "bytes": one.counter,
            }
            for one in self.scheduler.flow_sets()
        ]
        dead = sorted(self.routes.probes.dead)
        return {
            "epoch": self.plan.epoch,
            "rates": {egress: round(rate) for egress, rate in self.rates.items()},
            "flow_sets": flow_sets,
            "dead_routes": [{"egress": egress, "route": route} for egress, route in dead],
        }

    def plan_in_use(self) -> m.FabricPlan:
        return self.plan.offering(self.scheduler.subnet)

    def table_number(self, table: str) -> int:
        return self._tables.setdefault(table, len(self._tables))

    def follow(self, plan: m.FabricPlan, now: float) -> None:
        """A plan with no subnet, from a central that has just started, leaves the one in use alone."""
        self.plan = plan
        if (subnet := plan.usable()) is not None:
            self.scheduler.adopt(subnet, now)
        self.routes.follow(plan, self.scheduler.subnet, now)
        self._changed()

    def create(self, number: int, now: float) -> None:
        """A packet has left by its table's default route, for want of a flow-set."""
        place, index = divmod(number, 1 << INDEX_BITS)
        table = next((name for name in self.scheduler.tables if self._tables.get(name) == place), None)
        if table and index < self.plan.policy.count and self.scheduler.packet(table, index, now):
            self._rules_changed()

    def read(self, by_flow_set: Mapping[int, int], by_peer: Mapping[int, int], now: float) -> None:
        """Takes the byte counters of the rules."""
        elapsed = now - self._read_at
        to_peers = _since(self._peer_totals, by_peer)
        if elapsed <= 0 or (span := self._ages.span(sum(to_peers.values()), elapsed)) is None:
            return
        sent = _since(self._totals, by_flow_set)
        counts = {
            (one.table, one.index): sent.get(self.table_number(one.table) << INDEX_BITS | one.index, 0)
            for one in self.scheduler.flow_sets()
        }
        gain = -math.expm1(-elapsed / PEER_SMOOTHING)
        rates = {
            name: (1 - gain) * self.rates.get(name, 0) + gain * 8 * to_peers.get(address, 0) / span
            for name, address in self.plan.addresses.items()
        }
        self.rates = {name: rate for name, rate in rates.items() if rate > 1}
        self._totals, self._peer_totals, self._read_at = dict(by_flow_set), dict(by_peer), now
        self._changed(rules=bool(self.scheduler.observe(counts, now, span) + self.scheduler.reroute(now)))

    def move(self, moves: m.Moves) -> None:
        self._changed(rules=bool(self.scheduler.apply(moves.moves)))

    def reflected(self, frame: bytes, now: float) -> None:
        if path := self.routes.reflected(frame):
            self.scheduler.restore([path], now)
            self._changed()

    def _probe(self, now: float) -> None:
        if self._closed:
            return
        if died := self.routes.round(now):
            self.scheduler.fail(died, now)
        if died or self._told != (self.routes.checked, self.routes.dead):
            self._changed(rules=bool(died))
        self._timers.at(now + self.routes.interval, self._probe)

    def _changed(self, rules: bool = True) -> None:
        """Tells the switch, the probes and central."""
        if rules:
            self._rules_changed()
        routes, scheduler = self.routes, self.scheduler
        routes.watch(scheduler, self.rates)
        self._told = routes.checked, routes.dead
        report = m.FabricReport(
            self.plan.epoch,
            routes.checked,
            scheduler.drained,
            self.rates,
            tuple(scheduler.flow_sets()),
            routes.dead,
            tuple(sorted(routes.probes.alive)) if routes.dead else (),
            steered=scheduler.policy.by_destination,
        )
        self._outbox.central.append(report)


def _since(before: Mapping[int, int], now: Mapping[int, int]) -> dict[int, int]:
    """A counter that has fallen belongs to a rule that was written anew."""
    return {
        key: total - before.get(key, 0) if total >= before.get(key, 0) else total
        for key, total in now.items()
    }
