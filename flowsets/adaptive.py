"""Adaptive rerouting, at central.

The paper levels each edge's routes as if they were separate pipes. In a fat-tree they share links:
an edge's routes share its uplinks, and a pod's edges share its core links. So Algorithm 4 runs
twice: over each edge's uplinks, then over each aggregation switch's core links.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from math import inf

from .fabric import Fabric
from .leveling import Bundle, level
from .subnet import Subnet
from .tables import CORE, POD, FlowSet, Move

THRESHOLD = 0.08


def rebalance(
    fabric: Fabric, subnet: Subnet, reports: Mapping[str, Iterable[FlowSet]], threshold: float = THRESHOLD
) -> dict[str, list[Move]]:
    """The moves for each edge, from the flow-sets that each reports. Imports scipy if any is uneven.

    A link is left alone while its load is within `threshold` times its capacity of the mean.
    """
    if not 0 < threshold <= 1:
        raise ValueError(f"the threshold must be above 0 and at most 1, not {threshold}")
    plan = _Plan(fabric, subnet, {edge: list(flow_sets) for edge, flow_sets in reports.items()})
    for table in (CORE, POD):
        plan.level_uplinks(table, threshold * fabric.edge_capacity)
    plan.level_core_links(threshold * fabric.core_capacity)
    return plan.moves()


class _Plan:
    """Flow-sets in detour tables, or waiting for lazy rerouting, count as load but are not moved."""

    def __init__(self, fabric: Fabric, subnet: Subnet, reports: dict[str, list[FlowSet]]) -> None:
        self._fabric, self._subnet, self._reports = fabric, subnet, reports
        self._new: dict[int, str] = {}  # by the identity of the flow-set, which is the caller's
        self._uplinks: dict[str, list[float]] = {}
        # For each pod, named by its first edge: the load towards each turning point.
        self._loads: defaultdict[str, defaultdict[str, float]] = defaultdict(lambda: defaultdict(float))
        self._routes: dict[tuple[str, frozenset[str]], dict[str, dict[int, list[str]]]] = {}
        plane_of = fabric.plane_of
        for edge, flow_sets in reports.items():
            loads = self._loads[self._pod(edge)]
            uplinks = self._uplinks[edge] = [0.0] * fabric.planes
            for flow_set in flow_sets:
                route, rate = flow_set.route, flow_set.rate
                if route not in plane_of or not 0 <= rate < inf:
                    raise ValueError(f"{edge} reports {rate} bit/s on the route {route!r}")
                loads[route] += rate
                uplinks[plane_of[route]] += rate

    def _pod(self, edge: str) -> str:
        return self._fabric.pod_of(edge).edges[0]

    def _usable(self, edge: str, table: str) -> dict[int, list[str]]:
        fabric = self._fabric
        kind = self._pod(edge), fabric.cut_off(edge, self._subnet.faults)
        if kind not in self._routes:
            self._routes[kind] = self._subnet.routes_up(fabric, edge)
        return self._routes[kind][table]

    def level_uplinks(self, table: str, threshold: float) -> None:
        plane_of = self._fabric.plane_of
        bundles = {}
        for edge, flow_sets in self._reports.items():
            planes = self._usable(edge, table)
            loads = [self._uplinks[edge][plane] for plane in planes]
            if _uneven(loads, threshold) and (
                free := [f for f in flow_sets if f.table == table and f.due is None]
            ):
                movable: defaultdict[int, list[FlowSet]] = defaultdict(list)
                for flow_set in free:
                    movable[plane_of[flow_set.route]].append(flow_set)
                bundles[edge] = Bundle(loads, [movable[plane] for plane in planes], threshold)
        level(list(bundles.values()))

        # All leave before any lands, so that one edge's flow-set can fill the gap of another's.
        for edge, bundle in bundles.items():
            for flow_set, _ in bundle.moves:
                self._loads[self._pod(edge)][flow_set.route] -= flow_set.rate
        for edge, bundle in bundles.items():
            planes, pod_loads = self._usable(edge, table), self._loads[self._pod(edge)]
            for plane, load in zip(planes, bundle.loads, strict=True):
                self._uplinks[edge][plane] = load
            for flow_set, link in bundle.moves:
                route = min(list(planes.values())[link], key=pod_loads.__getitem__)
                pod_loads[route] += flow_set.rate
                self._new[id(flow_set)] = route

    def level_core_links(self, threshold: float) -> None:
        bundles = []
        for pod in self._fabric.pods:
            edges = [edge for edge in pod.edges if edge in self._reports]
            movable: defaultdict[str, list[FlowSet]] = defaultdict(list)
            planes: dict[int, list[str]] = {}
            for edge in edges:
                planes |= self._usable(edge, CORE)
                for flow_set in self._reports[edge]:
                    if flow_set.table == CORE and flow_set.due is None:
                        movable[self._new.get(id(flow_set), flow_set.route)].append(flow_set)
            for cores in planes.values():
                loads = [self._loads[pod.edges[0]][core] for core in cores]
                if _uneven(loads, threshold):
                    bundles.append((cores, Bundle(loads, [movable[core] for core in cores], threshold)))
        level([bundle for _, bundle in bundles])
        for cores, bundle in bundles:
            self._new.update((id(flow_set), cores[link]) for flow_set, link in bundle.moves)

    def moves(self) -> dict[str, list[Move]]:
        new = self._new
        moves = {
            edge: [Move(f.table, f.index, f.route, new[id(f)]) for f in flow_sets if id(f) in new]
            for edge, flow_sets in self._reports.items()
        }
        return {edge: wanted for edge, wanted in moves.items() if wanted}


def _uneven(loads: list[float], threshold: float) -> bool:
    mean = sum(loads) / max(1, len(loads))
    return bool(loads) and max(max(loads) - mean, mean - min(loads)) > threshold
