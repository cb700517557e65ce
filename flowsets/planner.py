"""Subnet generation after ElasticTree: count the links that the load needs, and take the leftmost.

This subnet suits any way of routing: a plane that carries core traffic is on in every pod, and the planes
have equally many cores. A pod may wake more aggregation switches for its own traffic. `sizing.py` makes a
smaller one, for flow-sets that know their destination.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations_with_replacement

from .fabric import NO_FAULTS, Fabric, Faults, Pod
from .levels import Level, SubnetPolicy
from .subnet import Subnet


@dataclass(frozen=True)
class EdgeLoad:
    """Bits a second over an edge's uplinks, to and from its own pod and other pods."""

    pod_out: float = 0.0
    pod_in: float = 0.0
    core_out: float = 0.0
    core_in: float = 0.0

    def __post_init__(self) -> None:
        for name, rate in vars(self).items():
            if not 0 <= rate < math.inf:
                raise ValueError(f"{name} must be a rate of zero or more, not {rate}")


class SubnetPlanner:
    """Starts with everything on, since nothing has been measured yet."""

    def __init__(self, fabric: Fabric, policy: SubnetPolicy | None = None) -> None:
        self._fabric = fabric
        self._policy = policy = policy or SubnetPolicy()
        self._planes = Level(policy.redundancy, fabric.planes, policy)
        self._width = Level(1, len(fabric.cores[0]) if fabric.cores else 1, policy)
        self._pods = [Level(policy.redundancy, fabric.planes, policy) for _ in fabric.pods]
        self._loads = dict.fromkeys(fabric.edges, EdgeLoad())
        self.subnet = Subnet.whole(fabric)

    def update(
        self, loads: Mapping[str, EdgeLoad], now: float, faults: Faults = NO_FAULTS, *, crowded: bool = False
    ) -> Subnet:
        """An edge missing from `loads` keeps its last load, so a fault can be handled with none.

        `crowded` says that the subnet is too small whatever the totals say, and asks for one step more.
        """
        fabric = self._fabric
        fabric.check(faults)
        for edge in loads:
            fabric.pod_of(edge)
        self._loads.update(loads)
        self._loads.update((edge, EdgeLoad()) for edge in faults.switches if edge in self._loads)
        self._size(now, crowded)

        cores = self._choose_cores(faults)
        planes = {fabric.plane_of[core] for core in cores}
        switches = cores | {pod.aggregation[plane] for pod in fabric.pods for plane in planes}
        for pod, level in zip(fabric.pods, self._pods, strict=True):
            switches |= self._choose_aggregation(pod, level.count, faults)
        self.subnet = Subnet(frozenset(switches - faults.switches), faults)
        return self.subnet

    def _size(self, now: float, crowded: bool) -> None:
        fabric = self._fabric
        edge_room = fabric.edge_capacity * (1 - self._policy.margin)
        core_room = fabric.core_capacity * (1 - self._policy.margin)
        uplinks = core_links = 0.0
        for pod, level in zip(fabric.pods, self._pods, strict=True):
            loads = [self._loads[edge] for edge in pod.edges]
            busiest = max(max(e.pod_out + e.core_out, e.pod_in + e.core_in) for e in loads) / edge_room
            level.follow(busiest, now, level.count + 1 if crowded and not fabric.cores else 0)
            uplinks = max(uplinks, max(max(e.core_out, e.core_in) for e in loads) / edge_room)
            leaving, entering = sum(e.core_out for e in loads), sum(e.core_in for e in loads)
            core_links = max(core_links, leaving / core_room, entering / core_room)

        planes, width = self._planes, self._width
        least_planes = least_width = 0
        if crowded:
            if width.count < width.most:
                least_planes, least_width = planes.count, width.count + 1
            else:
                least_planes, least_width = planes.count + 1, width.count
        planes.follow(max(uplinks, core_links / width.most), now, least_planes)
        width.follow(core_links / planes.count, now, least_width)

    def _pairs(self, edges: tuple[str, ...], faults: Faults) -> set[frozenset[str]]:
        """What each kind of pair of these edges has lost. Without faults, all pairs are of one kind."""
        kinds = {self._fabric.cut_off(edge, faults) for edge in edges if edge not in faults.switches}
        return {one | other for one, other in combinations_with_replacement(kinds, 2)}

    def _choose_cores(self, faults: Faults) -> set[str]:
        chosen: set[str] = set()
        width = self._width.count
        for lost in self._pairs(self._fabric.edges, faults):
            missing = self._planes.count * width
            for plane in self._fabric.cores:
                if missing > 0:
                    sound = [core for core in plane if core not in lost][:width]
                    chosen.update(sound)
                    missing -= len(sound)
        return chosen

    def _choose_aggregation(self, pod: Pod, count: int, faults: Faults) -> set[str]:
        chosen: set[str] = set()
        for lost in self._pairs(pod.edges, faults):
            chosen.update([switch for switch in pod.aggregation if switch not in lost][:count])
        return chosen
