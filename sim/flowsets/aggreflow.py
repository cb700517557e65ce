"""AggreFlow in the experiment: the agents' schedulers and central's rounds, with a reading in each slot."""

import math
from collections.abc import Iterable, Mapping

import numpy as np

from ...central.fabric.power import LINGER
from ...edge.fabric.flowsets import PEER_SMOOTHING
from ...flowsets import (
    Cause,
    Change,
    Fabric,
    FlowSet,
    FlowSetPolicy,
    Move,
    Scheduler,
    Subnet,
    SubnetPolicy,
    rebalance,
)
from ...flowsets.destinations import taker
from ...flowsets.steering import Steering
from .schemes import Scheme
from .traffic import Flows, Slot, totals

REBALANCE_EVERY = 4  # slots, and after each change of subnet


class _FlowSets(Scheme):
    """Stands in for the edges' switches: holds the schedulers' rules, and counts their bytes.

    A rule's place is its number among all edges, tables and buckets.
    """

    def __init__(
        self, fabric: Fabric, sizing: SubnetPolicy, policy: FlowSetPolicy, threshold: float, seed: int
    ) -> None:
        super().__init__(fabric, sizing)
        self._edges = [Scheduler(fabric, edge, self.subnet, 0.0, policy, seed) for edge in fabric.edges]
        self._policy, self._threshold = policy, threshold
        self._number = {core: number for number, core in enumerate(fabric.core_switches)}
        # No flow stays in its pod, so the table for an egress edge is the same at all that send to it.
        far = [self._edges[-1 - number].table_for(edge) for number, edge in enumerate(fabric.edges)]
        tables = {name: number for number, name in enumerate(dict.fromkeys(far))}
        self._table_towards = np.array([tables[name] for name in far])
        self._keys = [(name, index) for name in tables for index in range(policy.count)]
        self._place = {key: place for place, key in enumerate(self._keys)}
        self._routes = np.full(len(fabric.edges) * len(self._keys), -1, dtype=np.int32)  # of each rule
        self._takers = np.arange(len(self._routes), dtype=np.int32)  # the rule that each bucket matches
        self._takers -= self._takers % policy.count >> self._edges[0].first_bits << self._edges[0].first_bits
        self.drain_time = policy.patience + LINGER

    def begin(self, flows: Flows) -> None:
        super().begin(flows)
        self._bucket = flows.source * len(self._keys) + flows.digest % self._policy.count
        self._bucket += self._table_towards[flows.target] * self._policy.count

    def route(self, slot: Slot) -> None:
        places = self._takers[self._bucket[: slot.arrived]]
        self._sent = totals(places, slot.sending, len(self._routes))
        self._used = np.flatnonzero(self._sent)
        for missing in self._used[self._routes[self._used] < 0].tolist():
            edge, place = divmod(missing, len(self._keys))
            self._install(edge, self._edges[edge].packet(*self._keys[place], slot.number))
        # A flow whose flow-set does not exist is not sending, so any route will do.
        routes = np.maximum(self._routes[places], 0)
        stale = (routes != self.paths.route[: slot.arrived]) & slot.alive
        stale[slot.fresh :] = True
        self.paths.assign(which := np.flatnonzero(stale), routes[which].astype(np.int64))

    def reroute(self, slot: Slot, subnet: Subnet) -> None:
        now = slot.number + 1.0
        changed, self.subnet = subnet is not self.subnet, subnet
        counts = np.ceil(self._sent[self._used] * self.fabric.edge_capacity / 8).astype(np.int64).tolist()
        keys = list(map(self._keys.__getitem__, (self._used % len(self._keys)).tolist()))
        ends = np.searchsorted(self._used, np.arange(len(self._edges) + 1) * len(self._keys)).tolist()
        for edge, scheduler in enumerate(self._edges):
            own = slice(ends[edge], ends[edge + 1])
            self._install(edge, scheduler.observe(dict(zip(keys[own], counts[own], strict=True)), now))
            if changed:
                self.messages["subnet"] += 1
                self._install(edge, scheduler.adopt(subnet, now))
        self._adapt(slot, changed)

    def _adapt(self, slot: Slot, changed: bool) -> None:
        raise NotImplementedError

    def _reports(self) -> dict[str, Iterable[FlowSet]]:
        return {name: one.flow_sets() for name, one in zip(self.fabric.edges, self._edges, strict=True)}

    def _apply(self, moves: Mapping[str, list[Move]]) -> None:
        for edge, name in enumerate(self.fabric.edges):
            self._install(edge, self._edges[edge].apply(moves.get(name, ())))

    def _reroute_lazily(self, slot: Slot) -> None:
        """Patience that ends within the next slot ends before it."""
        for edge, scheduler in enumerate(self._edges):
            self._install(edge, scheduler.reroute(slot.number + 1.5))

    def _install(self, edge: int, changes: Iterable[Change]) -> None:
        for table, index, route, cause in changes:
            place = edge * len(self._keys) + self._place[table, index]
            self._routes[place] = -1 if route is None else self._number[route]
            if cause is not Cause.EXPIRED:
                self.messages[cause.value] += 1
            if cause is Cause.SPLIT or cause is Cause.EXPIRED:
                scheduler, first, count = self._edges[edge], place - index, self._policy.count
                held = scheduler.tables[table].flow_sets
                takers = [first + taker(bucket, held, scheduler.first_bits) for bucket in range(count)]
                self._takers[first : first + count] = takers


class AggreFlow(_FlowSets):
    """As shipped: tables by destination, which central steers."""

    def __init__(
        self, fabric: Fabric, sizing: SubnetPolicy, policy: FlowSetPolicy, threshold: float, seed: int
    ) -> None:
        super().__init__(fabric, sizing, policy, threshold, seed)
        self._steering = Steering(fabric, sizing, policy.count, threshold)
        self._rates = np.zeros((len(fabric.edges),) * 2, dtype=np.float32)

    def begin(self, flows: Flows) -> None:
        super().begin(flows)
        self._pair = flows.source * len(self._rates) + flows.target

    def plan(self, slot: Slot, hot: bool) -> Subnet:
        rates = totals(self._pair, slot.sending, self._rates.size) * self.fabric.edge_capacity
        self._rates += (rates.reshape(self._rates.shape) - self._rates) * -math.expm1(-1 / PEER_SMOOTHING)
        switches = self._steering.plan(self._rates, slot.number + 1)
        return self.subnet if switches == self.subnet.switches else Subnet(switches)

    def _adapt(self, slot: Slot, changed: bool) -> None:
        self._apply(self._steering.reroute(self.subnet, self._reports(), self._rates))
        self._reroute_lazily(slot)


class PapersAggreFlow(_FlowSets):
    """One table for all other pods, and the LP."""

    def _adapt(self, slot: Slot, changed: bool) -> None:
        self._reroute_lazily(slot)
        if changed or slot.number % REBALANCE_EVERY == 0:
            self._apply(rebalance(self.fabric, self.subnet, self._reports(), self._threshold))
