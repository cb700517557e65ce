"""The switches and links between the edges, and the routes across them.

A route is named by its turning point. Aggregation switch number i of every pod and the cores above
them make up plane i, and a route never leaves its plane. Leaf-spine is a fabric of one pod, whose
aggregation switches are the spines.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

Link = tuple[str, str]  # the lower switch, then the upper

MAX_PODS = 64
MAX_LEAVES = 2048
MAX_SPINES = 256


@dataclass(frozen=True)
class Faults:
    links: frozenset[Link] = frozenset()
    switches: frozenset[str] = frozenset()

    def __bool__(self) -> bool:
        return bool(self.links or self.switches)


NO_FAULTS = Faults()


@dataclass(frozen=True)
class Pod:
    edges: tuple[str, ...]
    aggregation: tuple[str, ...]  # by plane


@dataclass(frozen=True)
class Fabric:
    """Capacities are in bits a second, each way."""

    pods: tuple[Pod, ...]
    cores: tuple[tuple[str, ...], ...]  # by plane; empty for leaf-spine
    edge_capacity: float
    core_capacity: float

    def __post_init__(self) -> None:
        for capacity in (self.edge_capacity, self.core_capacity):
            if not 0 < capacity < math.inf:
                raise ValueError(f"a link's capacity must be above zero, not {capacity}")
        planes = {len(pod.aggregation) for pod in self.pods}
        if len(planes) != 1 or not all(pod.edges and pod.aggregation for pod in self.pods):
            raise ValueError("every pod needs edges, and the same number of aggregation switches")
        widths = {len(plane) for plane in self.cores}
        if (self.cores or len(self.pods) > 1) and (
            planes != {len(self.cores)} or len(widths) != 1 or 0 in widths
        ):
            raise ValueError("every plane needs the same number of cores")
        seen: set[str] = set()
        for name in self.switches:
            if not name or name in seen:
                raise ValueError(f"every switch needs a name of its own, and {name!r} is not one")
            seen.add(name)

    @classmethod
    def fat_tree(
        cls, k: int, capacity: float = 1e9, *, core_capacity: float | None = None, edges: Sequence[str] = ()
    ) -> "Fabric":
        """`edges` names the edge switches, pod after pod."""
        if k % 2 or not 2 <= k <= MAX_PODS:
            raise ValueError(f"a fat-tree has an even number of pods from 2 to {MAX_PODS}, not {k}")
        half = range(k // 2)
        names = _edge_names(edges, [f"e{pod}-{i}" for pod in range(k) for i in half])
        pods = tuple(
            Pod(names[pod * len(half) : (pod + 1) * len(half)], tuple(f"a{pod}-{plane}" for plane in half))
            for pod in range(k)
        )
        cores = tuple(tuple(f"c{plane}-{i}" for i in half) for plane in half)
        return cls(pods, cores, capacity, capacity if core_capacity is None else core_capacity)

    @classmethod
    def leaf_spine(
        cls, leaves: int, spines: int, capacity: float = 1e9, *, edges: Sequence[str] = ()
    ) -> "Fabric":
        if not (2 <= leaves <= MAX_LEAVES and 1 <= spines <= MAX_SPINES):
            raise ValueError(
                f"leaf-spine takes 2 to {MAX_LEAVES} leaves and 1 to {MAX_SPINES} spines, "
                f"not {leaves} and {spines}"
            )
        names = _edge_names(edges, [f"e{i}" for i in range(leaves)])
        return cls((Pod(names, tuple(f"s{i}" for i in range(spines))),), (), capacity, capacity)

    @property
    def planes(self) -> int:
        return len(self.pods[0].aggregation)

    @cached_property
    def edges(self) -> tuple[str, ...]:
        return tuple(edge for pod in self.pods for edge in pod.edges)

    @cached_property
    def core_switches(self) -> tuple[str, ...]:
        return tuple(core for plane in self.cores for core in plane)

    @cached_property
    def _core_set(self) -> frozenset[str]:
        return frozenset(self.core_switches)

    @cached_property
    def turning_points(self) -> tuple[str, ...]:
        """Every switch above the edges."""
        return (*(switch for pod in self.pods for switch in pod.aggregation), *self.core_switches)

    @property
    def switches(self) -> tuple[str, ...]:
        return self.edges + self.turning_points

    @cached_property
    def links(self) -> dict[Link, float]:
        """Every link, with its capacity."""
        links: dict[Link, float] = {}
        for pod in self.pods:
            for plane, switch in enumerate(pod.aggregation):
                links.update(((edge, switch), self.edge_capacity) for edge in pod.edges)
                if self.cores:
                    links.update(((switch, core), self.core_capacity) for core in self.cores[plane])
        return links

    @cached_property
    def plane_of(self) -> dict[str, int]:
        """The plane of each turning point: which uplink of an edge leads to it."""
        planes = {switch: plane for pod in self.pods for plane, switch in enumerate(pod.aggregation)}
        return planes | {core: plane for plane, cores in enumerate(self.cores) for core in cores}

    @cached_property
    def _pod_by_edge(self) -> dict[str, Pod]:
        return {edge: pod for pod in self.pods for edge in pod.edges}

    def pod_of(self, edge: str) -> Pod:
        try:
            return self._pod_by_edge[edge]
        except KeyError:
            raise ValueError(f"{edge!r} is not an edge of the fabric") from None

    def routes_to(self, egress: str) -> tuple[str, ...]:
        """The turning points above an edge. It needs a tunnel address for each; the order is fixed."""
        return self.pod_of(egress).aggregation + self.core_switches

    def routes(self, ingress: str, egress: str) -> tuple[str, ...]:
        """The turning points between two edges, left to right."""
        pod = self.pod_of(ingress)
        if ingress == egress:
            return ()
        return pod.aggregation if pod is self.pod_of(egress) else self.core_switches

    def has_route(self, ingress: str, egress: str, route: str) -> bool:
        routes = self.routes(ingress, egress)
        return route in (self._core_set if routes is self.core_switches else routes)

    def path(self, ingress: str, egress: str, route: str) -> tuple[str, ...]:
        if not self.has_route(ingress, egress, route):
            raise ValueError(f"no route from {ingress} to {egress} turns at {route!r}")
        up, down = (self.pod_of(edge).aggregation[self.plane_of[route]] for edge in (ingress, egress))
        return (ingress, route, egress) if up == down else (ingress, up, route, down, egress)

    def path_links(self, ingress: str, egress: str, route: str) -> tuple[Link, ...]:
        path = self.path(ingress, egress, route)
        top = len(path) // 2
        return tuple(
            (path[i], path[i + 1]) if i < top else (path[i + 1], path[i]) for i in range(len(path) - 1)
        )

    def cut_off(self, edge: str, faults: Faults) -> frozenset[str]:
        """The turning points above an edge that the faults part it from."""
        if not faults:
            return frozenset()
        pod = self.pod_of(edge)
        if edge in faults.switches:
            return frozenset(self.routes_to(edge))
        lost = {core for lower, core in faults.links if lower in pod.aggregation}
        lost.update(faults.switches & self._core_set)
        uplinks = {switch for lower, switch in faults.links if lower == edge}
        for switch in uplinks.union(faults.switches).intersection(pod.aggregation):
            lost.update((switch, *(self.cores[self.plane_of[switch]] if self.cores else ())))
        return frozenset(lost)

    def check(self, faults: Faults) -> None:
        for link in faults.links:
            if link not in self.links:
                raise ValueError(f"the fabric has no link from {link[0]!r} up to {link[1]!r}")
        for switch in faults.switches:
            if switch not in self.plane_of and switch not in self._pod_by_edge:
                raise ValueError(f"the fabric has no switch {switch!r}")


def _edge_names(given: Sequence[str], default: Sequence[str]) -> tuple[str, ...]:
    if given and len(given) != len(default):
        raise ValueError(f"this fabric has {len(default)} edges, but {len(given)} are named")
    return tuple(given or default)
