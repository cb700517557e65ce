"""The paper's two flow-level schedulers.

Both are given what no real controller has: each flow's mean rate from its first packet, the load
on every link at every moment, and rerouting that takes no time. Both move only the flows that they
must, since every needless move would flatter AggreFlow's count of messages.
"""

import numpy as np
from numpy.typing import NDArray

from ...flowsets import Fabric, Subnet, SubnetPolicy
from .links import Shape
from .schemes import Scheme
from .traffic import ON_SHARE, Flows, Ints, Slot

Loads = NDArray[np.float32]

ENTRIES = 4  # of a new flow: the ingress edge, two aggregation switches and a core


def rerouting_messages(old: Ints, new: Ints, shape: Shape) -> int:
    """As in the paper's Figure 2. A switch that is turned off forgets its entries for nothing."""
    old, new = old[old != new], new[old != new]
    other_plane = old // shape.half != new // shape.half
    installed = np.where(other_plane, 4, 2)  # within a plane: the first aggregation switch and a core
    deleted = shape.holds(old) + 2 * (other_plane & (old // shape.half < shape.planes))
    return int(installed.sum() + deleted.sum())


class _FlowLevel(Scheme):
    def begin(self, flows: Flows) -> None:
        super().begin(flows)
        self._flows = flows
        self._mean = flows.rate * ON_SHARE
        self._booked = np.zeros((4, 2 * self.shape.half**3))  # the mean rates on each link
        self._alive = np.zeros(0, dtype=np.bool_)

    def route(self, slot: Slot) -> None:
        self._book(np.flatnonzero(self._alive & ~slot.alive[: len(self._alive)]), -1)
        self._alive = slot.alive
        self._place(np.arange(slot.fresh, slot.arrived))
        self.messages["created"] += ENTRIES * (slot.arrived - slot.fresh)

    def reroute(self, slot: Slot, subnet: Subnet) -> None:
        before, self.shape = self.shape, Shape.of(self.fabric, subnet)
        self.subnet, self.crowded = subnet, False
        if self.shape != before:
            closed = ~self.shape.holds(self.paths.route[: slot.arrived])
            which = np.flatnonzero(slot.alive & (closed | self._surplus(slot, before)))
            old = self.paths.route[which]
            self._book(which, -1)
            self._place(which)
            self.messages["rerouted"] += rerouting_messages(old, self.paths.route[which], self.shape)

    def _surplus(self, slot: Slot, before: Shape) -> NDArray[np.bool_]:
        """The flows to take off routes that stay open."""
        return np.zeros(slot.arrived, dtype=np.bool_)

    def _choose(
        self, edge_up: Loads, core_up: Loads, core_down: Loads, edge_down: Loads, rate: Loads
    ) -> Ints:
        """For each flow, a position among the subnet's routes. The arrays may be overwritten."""
        raise NotImplementedError

    def _book(self, which: Ints, sign: int) -> None:
        self._booked += sign * self.paths.loads(self._mean[which], which)

    def _place(self, which: Ints) -> None:
        """Places flows one by one in each pod, with the pods in step."""
        if not len(which):
            return
        flows, shape = self._flows, self.shape
        half, planes, width = shape.half, shape.planes, shape.width
        pod = flows.source_pod[which].astype(np.int8)
        which = which[np.argsort(pod, kind="stable")]
        counts = np.bincount(pod)
        turn = np.arange(len(which)) - np.repeat(np.cumsum(counts) - counts, counts)
        which = which[np.argsort(turn, kind="stable")]

        # One array holds the active links of all four layers, so that one call books a whole turn.
        booked = self._booked.reshape(4, -1, half, half)
        parts = [
            booked[0, ..., :planes],
            booked[1, :, :planes, :width],
            booked[2, :, :planes, :width],
            booked[3, ..., :planes],
        ]
        loads = np.concatenate([part.ravel() for part in parts]).astype(np.float32)
        starts = np.cumsum([0, *(part.size for part in parts)])
        row_shapes = (planes,), (planes, width), (planes, width), (planes,)
        edge_up, core_up, core_down, edge_down = (
            loads[starts[i] : starts[i + 1]].reshape(-1, *row) for i, row in enumerate(row_shapes)
        )
        ends = np.array(
            [end[which] for end in (flows.source, flows.source_pod, flows.target_pod, flows.target)]
        )
        rows = (ends * np.array([[np.prod(row)] for row in row_shapes]) + starts[:4, None]).T.copy()
        route = np.arange(planes * width)
        offsets = np.column_stack([route // width, route, route, route // width])
        rates = self._mean[which].astype(np.float32)
        four_rates = np.repeat(rates, 4)
        source, source_pod, target_pod, target = ends
        chosen = np.empty(len(which), dtype=np.int64)
        start = 0
        for stop in np.cumsum(np.bincount(turn)).tolist():
            batch = slice(start, stop)
            chosen[batch] = route = self._choose(
                edge_up.take(source[batch], 0),
                core_up.take(source_pod[batch], 0),
                core_down.take(target_pod[batch], 0),
                edge_down.take(target[batch], 0),
                rates[batch],
            )
            np.add.at(loads, (rows[batch] + offsets.take(route, 0)).ravel(), four_rates[4 * start : 4 * stop])
            start = stop
        self.paths.assign(which, shape.routes[chosen])
        self._book(which, 1)


class BalanceAware(_FlowLevel):
    """Takes the route whose four links carry least, and fills new routes from the old ones."""

    def _choose(
        self, edge_up: Loads, core_up: Loads, core_down: Loads, edge_down: Loads, rate: Loads
    ) -> Ints:
        core_up += core_down
        core_up += (edge_up + edge_down)[:, :, None]
        return np.asarray(core_up.reshape(len(rate), -1).argmin(axis=1))

    def _surplus(self, slot: Slot, before: Shape) -> NDArray[np.bool_]:
        share = 1 - len(before.routes) / len(self.shape.routes)
        # Just the share that levels the new routes with the old; the slot varies which flows those are.
        lot = (slot.flows.digest[: slot.arrived] + slot.number * 0x9E3779B9) & 0xFFFFFFFF
        return np.asarray(lot < share * 2**32)


class BalanceOblivious(_FlowLevel):
    """Takes the leftmost route that the flow fills to no more than `limit`, or else the least full one."""

    def __init__(self, fabric: Fabric, sizing: SubnetPolicy, limit: float) -> None:
        super().__init__(fabric, sizing)
        self._limit = limit

    def _choose(
        self, edge_up: Loads, core_up: Loads, core_down: Loads, edge_down: Loads, rate: Loads
    ) -> Ints:
        np.maximum(core_up, core_down, out=core_up)
        np.maximum(core_up, np.maximum(edge_up, edge_down)[:, :, None], out=core_up)
        fullest = core_up.reshape(len(rate), -1)
        least = fullest.min(axis=1)
        # A flow too large for the limit still fits an empty route.
        room = np.maximum(self._limit - rate, 1e-6)
        self.crowded = self.crowded or bool((least > room).any())
        return np.asarray((fullest <= np.maximum(room, least)[:, None]).argmax(axis=1))
