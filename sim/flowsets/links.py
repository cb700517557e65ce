"""The loads on a fat-tree's links, as arrays. A route is a core's number: plane * k/2 + position."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...flowsets import Fabric, Subnet
from .traffic import Floats, Flows, Ints, totals


@dataclass(frozen=True)
class Shape:
    """A baseline's subnet: the leftmost planes, and equally many of the leftmost cores of each."""

    half: int
    planes: int
    width: int

    @classmethod
    def of(cls, fabric: Fabric, subnet: Subnet) -> "Shape":
        widths = [len(subnet.switches.intersection(plane)) for plane in fabric.cores]
        return cls(fabric.planes, sum(map(bool, widths)), widths[0])

    @property
    def routes(self) -> Ints:
        return (np.arange(self.planes)[:, None] * self.half + np.arange(self.width)).ravel()

    def holds(self, routes: Ints) -> NDArray[np.bool_]:
        held = np.zeros(self.half**2, dtype=np.bool_)
        held[self.routes] = True
        return held[routes]


class Paths:
    """The four links that each flow crosses: edge up, core up, core down, edge down.

    Each of the four layers has k^3/4 links, by edge and plane or by pod and route.
    """

    def __init__(self, flows: Flows, half: int) -> None:
        self._flows, self._half = flows, half
        self.route = np.zeros(len(flows.rate), dtype=np.int64)
        self.links = np.zeros((4, len(flows.rate)), dtype=np.int64)

    def assign(self, which: Ints, routes: Ints) -> None:
        flows, half = self._flows, self._half
        plane = routes // half
        self.route[which] = routes
        self.links[0, which] = flows.source[which] * half + plane
        self.links[1, which] = flows.source_pod[which] * half**2 + routes
        self.links[2, which] = flows.target_pod[which] * half**2 + routes
        self.links[3, which] = flows.target[which] * half + plane

    def loads(self, rates: Floats, which: Ints | None = None) -> Floats:
        layers = self.links if which is None else self.links[:, which]
        return np.array([totals(layer, rates, 2 * self._half**3) for layer in layers])

    def lost(self, loads: Floats, rates: Floats) -> float:
        """A link passes at most its capacity, and what it drops does not load the next one."""
        full = np.flatnonzero(loads.max(axis=1) > 1)
        if not len(full):
            return 0.0
        crossing = np.zeros(len(rates), dtype=np.bool_)
        for layer in full:
            crossing |= (loads[layer] > 1).take(self.links[layer, : len(rates)])
        which = np.flatnonzero(crossing)
        passed = rates[which]
        for layer in full:
            links = self.links[layer, which]
            passed = passed / np.maximum(totals(links, passed, loads.shape[1]), 1)[links]
        return float(rates[which].sum() - passed.sum())


def active_loads(loads: Floats, fabric: Fabric, subnet: Subnet) -> Floats:
    """Of the links between switches that are on."""
    pods = np.array([[name in subnet.switches for name in pod.aggregation] for pod in fabric.pods])
    cores = np.array([[name in subnet.switches for name in plane] for plane in fabric.cores])
    edge_links, core_links = pods.repeat(fabric.planes, axis=0).ravel(), (pods[:, :, None] & cores).ravel()
    return np.asarray(loads[np.array([edge_links, core_links, core_links, edge_links])])
