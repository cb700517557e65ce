"""A fabric by numbers, so that its links can be arrays."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..fabric import Fabric
from ..subnet import Subnet

Floats = NDArray[np.float32]
Ints = NDArray[np.intp]
Bools = NDArray[np.bool_]


class Counts(NamedTuple):
    """A subnet of leftmost switches."""

    aggregation: Ints  # by pod
    cores: Ints  # by plane

    def joined(self, other: "Counts") -> "Counts":
        return Counts(np.maximum(self.aggregation, other.aggregation), np.maximum(self.cores, other.cores))

    def beyond(self, other: "Counts") -> int:
        """How many of its switches the other lacks."""
        return sum(int(np.maximum(own - its, 0).sum()) for own, its in zip(self, other, strict=True))


class Barriers(NamedTuple):
    """What it costs to use each link at all, which is infinite if it is off or has failed."""

    edge_links: Floats  # by edge and plane
    core_links: Floats  # by pod, plane and position in the plane


class Grid:
    """A route is `plane * width + position`. One that stays inside a pod has position 0."""

    def __init__(self, fabric: Fabric) -> None:
        self.fabric = fabric
        self.pods, self.planes, self.edges = len(fabric.pods), fabric.planes, len(fabric.edges)
        self.per_pod = self.edges // self.pods
        self.width = len(fabric.cores[0]) if fabric.cores else 1
        self.core_scale = fabric.edge_capacity / fabric.core_capacity
        self.edge_number = {edge: number for number, edge in enumerate(fabric.edges)}
        self.route_number = {name: plane * self.width for name, plane in fabric.plane_of.items()}
        self.route_number |= {core: number for number, core in enumerate(fabric.core_switches)}
        self._pod_above = {name: number for number, pod in enumerate(fabric.pods) for name in pod.aggregation}

    def nothing(self) -> Counts:
        return Counts(np.zeros(self.pods, np.intp), np.zeros(len(self.fabric.cores), np.intp))

    def switches(self, counts: Counts) -> frozenset[str]:
        fabric = self.fabric
        rows = (*(pod.aggregation for pod in fabric.pods), *fabric.cores)
        sizes = counts.aggregation.tolist() + counts.cores.tolist()
        return frozenset(name for row, size in zip(rows, sizes, strict=False) for name in row[:size])

    def barriers(
        self, subnet: Subnet, toll: float = np.inf, wakeable: frozenset[str] = frozenset()
    ) -> Barriers:
        """The links of `wakeable` switches cost the toll, if those are off."""

        def costs(rows: list[tuple[str, ...]]) -> Floats:
            on = subnet.switches
            found = [[0 if one in on else toll if one in wakeable else np.inf for one in row] for row in rows]
            return np.array(found, dtype=np.float32)

        edge_links = costs([pod.aggregation for pod in self.fabric.pods]).repeat(self.per_pod, axis=0)
        core_links = np.zeros((self.pods, self.planes, self.width), dtype=np.float32)
        if self.fabric.cores:
            core_links += costs(list(self.fabric.cores))
        for lower, upper in subnet.faults.links:
            plane, position = divmod(self.route_number[upper], self.width)
            if lower in self.edge_number:
                edge_links[self.edge_number[lower], plane] = np.inf
            else:
                core_links[self._pod_above[lower], plane, position] = np.inf
        return Barriers(edge_links, core_links)
