"""The load on every link, in both directions, worked out from what the edges report.

An edge counts its bytes by flow-set and by egress edge. A flow-set's rate is shared among the edges of its
table in proportion to their rates. That is exact for a table of one flow-set or of one edge.
"""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from ..destinations import Destinations
from ..tables import CORE, FlowSet
from .grid import Bools, Floats, Grid, Ints


class LinkLoads:
    """Loads are shares of a link. The arrays by flow-set cover those of tables by destination."""

    def __init__(
        self,
        grid: Grid,
        blocks: Destinations,
        reports: Mapping[str, Iterable[FlowSet]],
        rates: Floats,
        growth: float = 0.0,
    ) -> None:
        """`rates` is by ingress and egress edge, in any unit.

        Each edge's load is taken to grow by the share `growth`, in new connections that are spread evenly.
        """
        self.grid = grid
        self.up, self.down = np.zeros((2, grid.edges, grid.planes), dtype=np.float32)
        self.core_up, self.core_down = np.zeros((2, grid.pods, grid.planes * grid.width), dtype=np.float32)
        block_number = {name: number for number, name in enumerate(blocks.blocks)}
        self.flow_sets: list[FlowSet] = []
        counts = np.zeros(grid.edges, dtype=np.intp)
        for number, edge in enumerate(grid.fabric.edges):
            reported = list(reports.get(edge, ()))
            known = [one for one in reported if one.table in block_number]
            if len(known) < len(reported):
                self._add_others(number, [one for one in reported if one.table not in block_number], rates)
            self.flow_sets += known
            counts[number] = len(known)

        flow_sets, route_number = self.flow_sets, grid.route_number
        self.source: Ints = np.arange(grid.edges).repeat(counts)
        self.route: Ints = np.array([route_number[one.bound_for or one.route] for one in flow_sets], np.intp)
        self.rate: Floats = np.array([one.rate for one in flow_sets], np.float32) / grid.fabric.edge_capacity
        means = np.bincount(self.source, self.rate, grid.edges) / np.maximum(counts, 1)
        self.rate += growth * means[self.source]
        block = np.array([block_number[one.table] for one in flow_sets], np.intp)

        # A short block is padded with its last edge, which has no share there.
        firsts = np.array([grid.edge_number[edges[0]] for edges in blocks.blocks.values()])
        sizes = np.array([len(edges) for edges in blocks.blocks.values()])[:, None]
        places = np.arange(blocks.size)
        self.targets: Ints = (firsts[:, None] + np.minimum(places, sizes - 1)).take(block, 0)
        shares = rates.take(self.source[:, None] * grid.edges + self.targets) + np.float32(1e-9)
        shares *= (places < sizes).take(block, 0)
        self.parts: Floats = shares * (self.rate / shares.sum(axis=1))[:, None]  # of the rate, by target
        self.main_target: Ints = self.targets[np.arange(len(block)), shares.argmax(axis=1)]
        self.main_part: Floats = self.parts.max(axis=1)
        self.source_pod: Ints = self.source // grid.per_pod
        self.target_pod: Ints = self.main_target // grid.per_pod
        self.crosses: Bools = self.source_pod != self.target_pod
        self.core_rate: Floats = self.rate * self.crosses * np.float32(grid.core_scale)
        self.all: Ints = np.arange(len(flow_sets))
        self._book(self.all, 1)

    @property
    def layers(self) -> tuple[Floats, Floats, Floats, Floats]:
        return self.up, self.core_up, self.core_down, self.down

    def links(self, which: Ints, routes: Ints) -> tuple[Ints, Ints, Ints, Ints]:
        """Places in the flattened `layers`. The last is the link down to the flow-set's main target."""
        planes, per_pod = self.grid.planes, self.core_up.shape[1]
        plane = routes // self.grid.width
        return (
            self.source[which] * planes + plane,
            self.source_pod[which] * per_pod + routes,
            self.target_pod[which] * per_pod + routes,
            self.main_target[which] * planes + plane,
        )

    def crossings(self, which: Ints, routes: Ints) -> Iterator[tuple[Floats, Ints, Bools]]:
        """Each layer, with the flow-sets' `links` in it, and whether each really crosses that layer."""
        far = self.crosses[which]
        always = np.ones_like(far)
        return zip(self.layers, self.links(which, routes), (always, far, far, always), strict=True)

    def peaks(self, which: Ints) -> Floats:
        """The load of the fullest link on each flow-set's route."""
        up, core_up, core_down, down = map(np.take, self.layers, self.links(which, self.route[which]))
        found: Floats = np.maximum(np.maximum(up, down), np.maximum(core_up, core_down) * self.crosses[which])
        return found

    def move(self, which: Ints, routes: Ints) -> None:
        self._book(which, -1)
        self.route[which] = routes
        self._book(which, 1)

    def _book(self, which: Ints, sign: int) -> None:
        routes = self.route[which]
        down = self.targets[which] * self.grid.planes + (routes // self.grid.width)[:, None]
        links = (*self.links(which, routes)[:3], down)
        rates = self.rate, self.core_rate, self.core_rate, self.parts
        for layer, places, rate in zip(self.layers, links, rates, strict=True):
            np.add.at(layer.reshape(-1), places.ravel(), sign * rate[which].ravel())

    def _add_others(self, edge: int, flow_sets: list[FlowSet], rates: Floats) -> None:
        """Detour tables, whose names end in an egress edge, and those of an agent of the first release."""
        grid = self.grid
        pod = edge // grid.per_pod
        far = np.arange(grid.edges) // grid.per_pod != pod
        for table in {one.table for one in flow_sets}:
            shares = np.zeros(grid.edges, dtype=np.float32)
            # An edge's name may have a colon too.
            ends = (table[place + 1 :] for place, letter in enumerate(table) if letter == ":")
            if egress := next((end for end in ends if end in grid.edge_number), None):
                shares[grid.edge_number[egress]] = 1
            else:
                shares += rates[edge] * (far if table == CORE else ~far)
                shares /= shares.sum() or 1
            by_route = np.zeros(grid.planes * grid.width, dtype=np.float32)
            for one in flow_sets:
                if one.table == table:
                    by_route[grid.route_number[one.route]] += one.rate / grid.fabric.edge_capacity
            by_plane = by_route.reshape(grid.planes, -1).sum(axis=1)
            by_pod = (shares * far).reshape(grid.pods, -1).sum(axis=1) * grid.core_scale
            self.up[edge] += by_plane
            self.core_up[pod] += by_route * by_pod.sum()
            self.core_down += np.outer(by_pod, by_route)
            self.down += np.outer(shares, by_plane)
