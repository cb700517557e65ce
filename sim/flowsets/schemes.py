"""What a scheme does in the experiment, and the two that hash: AggreFlow and ECMP.

One rule counts every scheme's control messages: one for each entry that is installed, changed or
deleted in a switch that is on, and one for each edge that is told of a new subnet. Timeouts,
requests, counter readings and delivery by the egress edge are free.
"""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from ...flowsets import CORE, Cause, Change, Fabric, FlowSetPolicy, Scheduler, Subnet, rebalance
from .links import Paths, Shape
from .traffic import Floats, Flows, Slot, totals

REBALANCE_EVERY = 4  # slots, and after each change of subnet


class Scheme:
    paths: Paths

    def __init__(self, fabric: Fabric) -> None:
        self.fabric = fabric
        self.shape = Shape.of(fabric, Subnet.whole(fabric))
        self.messages: Counter[str] = Counter()
        self.crowded = False  # some flow found no route with room
        self.drain_time = 0.0  # the share of a slot for which closed switches stay on

    def begin(self, flows: Flows) -> None:
        self.paths = Paths(flows, self.fabric.planes)

    def route(self, slot: Slot) -> None:
        """Gives every sending flow a route."""
        raise NotImplementedError

    def reroute(self, slot: Slot, subnet: Subnet, loads: Floats) -> None:
        """Reacts to the slot's measurements and to the subnet for the next slot."""
        raise NotImplementedError


class Ecmp(Scheme):
    """Hashes each flow over the routes of the subnet. A new subnet changes one group at each edge."""

    def route(self, slot: Slot) -> None:
        self._spread(slot, slot.fresh)

    def reroute(self, slot: Slot, subnet: Subnet, loads: Floats) -> None:
        if (shape := Shape.of(self.fabric, subnet)) != self.shape:
            self.shape = shape
            self.messages["subnet"] += len(self.fabric.edges)
            self._spread(slot, 0)

    def _spread(self, slot: Slot, first: int) -> None:
        which, routes = first + np.flatnonzero(slot.alive[first:]), self.shape.routes
        self.paths.assign(which, routes[slot.flows.digest[which] % len(routes)])


class AggreFlow(Scheme):
    """Drives one `Scheduler` for each edge and `rebalance`, as the agents and central do."""

    def __init__(self, fabric: Fabric, policy: FlowSetPolicy, threshold: float, seed: int) -> None:
        super().__init__(fabric)
        self._subnet = Subnet.whole(fabric)
        self._edges = [Scheduler(fabric, edge, self._subnet, 0.0, policy, seed) for edge in fabric.edges]
        self._count, self._threshold = policy.count, threshold
        self._number = {core: number for number, core in enumerate(fabric.core_switches)}
        self._switches = np.full(len(fabric.edges) * policy.count, -1)  # the route of each flow-set
        self._changed = np.zeros(len(self._switches), dtype=np.bool_)
        self.drain_time = policy.patience

    def begin(self, flows: Flows) -> None:
        super().begin(flows)
        self._flow_set = flows.source * self._count + flows.digest % self._count

    def route(self, slot: Slot) -> None:
        self._rates = totals(self._flow_set, slot.sending, len(self._switches))
        for missing in np.flatnonzero((self._rates > 0) & (self._switches < 0)).tolist():
            edge, index = divmod(missing, self._count)
            self._install(edge, self._edges[edge].packet(CORE, index, slot.number))
        flow_set = self._flow_set[: slot.arrived]
        stale = self._changed[flow_set] & slot.alive
        stale[slot.fresh :] = True
        which = np.flatnonzero(stale)
        # A flow whose flow-set does not exist is not sending, so any route will do.
        self.paths.assign(which, np.maximum(self._switches[flow_set[which]], 0))
        self._changed[:] = False

    def reroute(self, slot: Slot, subnet: Subnet, loads: Floats) -> None:
        now = slot.number + 1.0
        sent = np.ceil(self._rates * self.fabric.edge_capacity / 8).astype(np.int64)
        changed = subnet != self._subnet
        self._subnet, self.shape = subnet, Shape.of(self.fabric, subnet)
        for edge, counts in enumerate(sent.reshape(-1, self._count).tolist()):
            scheduler = self._edges[edge]
            self._install(edge, scheduler.observe({CORE: counts}, now))
            if changed:
                self.messages["subnet"] += 1
                self._install(edge, scheduler.adopt(subnet, now))
                self._install(edge, scheduler.reroute(now + self.drain_time))
        if changed or slot.number % REBALANCE_EVERY == 0:
            self._rebalance(subnet)

    def _rebalance(self, subnet: Subnet) -> None:
        reports = {name: s.flow_sets() for name, s in zip(self.fabric.edges, self._edges, strict=True)}
        moves = rebalance(self.fabric, subnet, reports, self._threshold)
        for edge, name in enumerate(self.fabric.edges):
            self._install(edge, self._edges[edge].apply(moves.get(name, ())))

    def _install(self, edge: int, changes: Iterable[Change]) -> None:
        for change in changes:
            place = edge * self._count + change.flow_set
            self._switches[place] = -1 if change.route is None else self._number[change.route]
            self._changed[place] = True
            if change.cause is not Cause.EXPIRED:
                self.messages[change.cause.value] += 1
