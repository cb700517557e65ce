"""Central's round: size the subnet, and then move flow-sets. The daemon and the simulator both run this.

Every change of the subnet is a message to every edge, so changes keep a pace. To make up for that, and for
the age of the readings, a load that keeps rising is met where it will be some seconds on.
"""

import math
from collections import defaultdict, deque
from collections.abc import Iterable, Mapping
from itertools import pairwise

import numpy as np

from ..adaptive import THRESHOLD
from ..destinations import destinations
from ..fabric import Fabric
from ..levels import Level, SubnetPolicy
from ..subnet import Subnet
from ..tables import FlowSet, Move
from .grid import Counts, Floats, Grid
from .loads import LinkLoads
from .relief import Relief
from .rerouting import Rerouter
from .sizing import needs

PACE = 4.0  # seconds between changes of the subnet, unless the load would overflow it
_SIZING_AHEAD, _ROUTING_AHEAD = 9.0, 5.0  # seconds
_MOST_GROWTH = 1.0  # that is foreseen, as a share of the load


class _Trend:
    """The slowest of the last three rises. Rises that die away are those of a step, and no trend."""

    def __init__(self) -> None:
        self._totals: deque[tuple[float, float]] = deque(maxlen=4)

    def note(self, total: float, now: float) -> None:
        if not self._totals or now - self._totals[-1][0] > 0.5:
            self._totals.append((now, total))

    def growth(self, seconds: float) -> float:
        totals = self._totals
        slopes = [(after - before) / (end - start) for (start, before), (end, after) in pairwise(totals)]
        if len(totals) != totals.maxlen or min(slopes) <= 0 or slopes[-1] < max(slopes) / 2:
            return 0.0
        return min(seconds * min(slopes) / totals[-1][1], _MOST_GROWTH)


class Steering:
    """Starts with everything on, since nothing has been measured yet."""

    def __init__(
        self, fabric: Fabric, policy: SubnetPolicy, count: int, threshold: float = THRESHOLD
    ) -> None:
        """`count` is K. A move must lower a flow-set's fullest link by the share `threshold`."""
        self._grid = grid = Grid(fabric)
        self._blocks = destinations(fabric, count)
        self._policy, self._threshold = policy, threshold
        self._levels = (
            [Level(policy.redundancy, grid.planes, policy) for _ in fabric.pods],
            [Level(plane < policy.redundancy, grid.width, policy) for plane in range(len(fabric.cores))],
        )
        self._on = self._needed = self._counts()
        self._changed_at = -math.inf
        self._trend = _Trend()
        self._relief = Relief(grid, policy)

    def matrix(self, rates: Mapping[str, Mapping[str, float]]) -> Floats:
        """Bits a second by ingress and egress edge, from each edge's report."""
        number = self._grid.edge_number
        found = np.zeros((len(number), len(number)), dtype=np.float32)
        for edge, its in rates.items():
            known = [egress for egress in its if egress in number and egress != edge]
            found[number[edge], [number[egress] for egress in known]] = [its[egress] for egress in known]
        return found

    def plan(self, rates: Floats, now: float) -> frozenset[str]:
        """The switches that should be on, for such a `matrix`."""
        grid, policy = self._grid, self._policy
        usable = 1 - policy.margin
        shares = rates / np.float32(grid.fabric.edge_capacity * usable)
        self._trend.note(float(shares.sum()), now)
        growth = self._trend.growth(_SIZING_AHEAD)
        present, coming = needs(grid, shares, policy.redundancy, growth)
        _, ample = needs(grid, shares / np.float32(1 - policy.hysteresis), policy.redundancy, growth)
        self._needed = grid.nothing()
        for layer, levels in enumerate(self._levels):
            for place, level in enumerate(levels):
                need, floor = float(coming[layer][place]), int(self._relief.wanted[layer][place])
                level.follow(need, now, floor, float(ample[layer][place]))
                self._needed[layer][place] = level.whole(need)

        wanted = self._counts()
        overflows = any(need.sum() * usable > on.sum() for need, on in zip(present, self._on, strict=True))
        differs = wanted.beyond(self._on) or self._on.beyond(wanted)
        if differs and (overflows or now - self._changed_at >= min(PACE, policy.hold)):
            self._on, self._changed_at = wanted, now
        return grid.switches(self._on)

    def reroute(
        self, subnet: Subnet, reports: Mapping[str, Iterable[FlowSet]], rates: Floats
    ) -> dict[str, list[Move]]:
        """The moves for each edge, within the subnet that is in use. What they leave hot, `plan` relieves."""
        grid, fabric = self._grid, self._grid.fabric
        loads = LinkLoads(grid, self._blocks, reports, rates, self._trend.growth(_ROUTING_AHEAD))
        before = loads.route.copy()
        rerouter = Rerouter(loads, 1 - self._policy.margin, self._threshold)
        barriers = grid.barriers(subnet)
        rerouter.evacuate(np.flatnonzero(rerouter.barred(barriers)), barriers)
        rerouter.cool(barriers)
        if grid.switches(self._on) <= subnet.switches:  # or else help is on its way
            self._relief.review(loads, rerouter, subnet, self._needed, self._on)

        moves = defaultdict(list)
        moved = np.flatnonzero(loads.route != before)
        columns = moved, loads.source[moved], loads.route[moved], loads.crosses[moved]
        for one, source, route, crosses in zip(*(column.tolist() for column in columns), strict=True):
            flow_set, edge = loads.flow_sets[one], fabric.edges[source]
            new = (
                fabric.core_switches[route]
                if crosses
                else fabric.pod_of(edge).aggregation[route // grid.width]
            )
            moves[edge].append(Move(flow_set.table, flow_set.index, flow_set.route, new))
        return dict(moves)

    def _counts(self) -> Counts:
        return Counts(*(np.array([level.count for level in levels], np.intp) for levels in self._levels))
