"""What a scheme does in the experiment, and the simplest one, ECMP.

One rule counts every scheme's control messages: one for each entry that is installed, changed or
deleted in a switch that is on, and one for each edge that is told of a new subnet. Timeouts,
requests, counter readings and delivery by the egress edge are free.
"""

from collections import Counter

import numpy as np

from ...flowsets import EdgeLoad, Fabric, Subnet, SubnetPlanner, SubnetPolicy
from .links import Paths, Shape
from .traffic import Flows, Slot


class Scheme:
    """Each has a planner, and so a subnet, of its own."""

    paths: Paths

    def __init__(self, fabric: Fabric, sizing: SubnetPolicy) -> None:
        self.fabric = fabric
        self.subnet = Subnet.whole(fabric)
        self.shape = Shape.of(fabric, self.subnet)
        self.messages: Counter[str] = Counter()
        self.crowded = False  # some flow found no route with room
        self.drain_time = 0.0  # the slots for which closed switches stay on
        self._planner = SubnetPlanner(fabric, sizing)

    def begin(self, flows: Flows) -> None:
        self.paths = Paths(flows, self.fabric.planes)

    def route(self, slot: Slot) -> None:
        """Gives every sending flow a route."""
        raise NotImplementedError

    def plan(self, slot: Slot, hot: bool) -> Subnet:
        """The subnet for the next slot. With `hot`, a link is past the margin and should grow it."""
        rates = ((side * self.fabric.edge_capacity).tolist() for side in (slot.ingress, slot.egress))
        loads = zip(self.fabric.edges, *rates, strict=True)
        demand = {edge: EdgeLoad(core_out=up, core_in=down) for edge, up, down in loads}
        subnet = self._planner.update(demand, slot.number + 1, crowded=self.crowded or hot)
        return self.subnet if subnet == self.subnet else subnet

    def reroute(self, slot: Slot, subnet: Subnet) -> None:
        """Reacts to the slot's measurements and to the subnet for the next slot."""
        raise NotImplementedError


class Ecmp(Scheme):
    """Hashes each flow over the routes of the subnet. A new subnet changes one group at each edge."""

    def route(self, slot: Slot) -> None:
        self._spread(slot, slot.fresh)

    def reroute(self, slot: Slot, subnet: Subnet) -> None:
        self.subnet = subnet
        if (shape := Shape.of(self.fabric, subnet)) != self.shape:
            self.shape = shape
            self.messages["subnet"] += len(self.fabric.edges)
            self._spread(slot, 0)

    def _spread(self, slot: Slot, first: int) -> None:
        which, routes = first + np.flatnonzero(slot.alive[first:]), self.shape.routes
        self.paths.assign(which, routes[slot.flows.digest[which] % len(routes)])
