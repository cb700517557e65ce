"""The part of a fabric that carries traffic, and what it costs to power."""

import math
from dataclasses import dataclass

from .fabric import NO_FAULTS, Fabric, Faults, Link
from .tables import CORE, POD


@dataclass(frozen=True)
class Subnet:
    """Edges are always on, and so is every sound link between two switches that are on."""

    switches: frozenset[str]  # aggregation and core switches
    faults: Faults = NO_FAULTS

    @classmethod
    def whole(cls, fabric: Fabric, faults: Faults = NO_FAULTS) -> "Subnet":
        return cls(frozenset(fabric.turning_points) - faults.switches, faults)

    def links(self, fabric: Fabric) -> frozenset[Link]:
        on = self.switches.union(fabric.edges) - self.faults.switches
        return frozenset(link for link in fabric.links if link[1] in on and link[0] in on) - self.faults.links

    def routes_up(self, fabric: Fabric, edge: str) -> dict[str, dict[int, list[str]]]:
        """The turning points that an edge reaches: for POD and for CORE, by plane, left to right."""
        lost = fabric.cut_off(edge, self.faults)
        reached = (self.switches - lost if lost else self.switches).__contains__
        routes: dict[str, dict[int, list[str]]] = {POD: {}, CORE: {}}
        for plane, switch in enumerate(fabric.pod_of(edge).aggregation):
            if reached(switch):
                routes[POD][plane] = [switch]
                if fabric.cores and (cores := list(filter(reached, fabric.cores[plane]))):
                    routes[CORE][plane] = cores
        return routes

    def routes(self, fabric: Fabric, ingress: str, egress: str) -> list[str]:
        here, there = (
            {
                route
                for scope in self.routes_up(fabric, edge).values()
                for plane in scope.values()
                for route in plane
            }
            for edge in (ingress, egress)
        )
        return [route for route in fabric.routes(ingress, egress) if route in here and route in there]


@dataclass(frozen=True)
class PowerModel:
    switch_watts: float = 150.0  # a chassis with no port up
    port_watts: float = 0.7  # each end of a link that is up
    sleep_watts: float = 0.0  # a switch outside the subnet

    def __post_init__(self) -> None:
        for name, watts in vars(self).items():
            if not 0 <= watts < math.inf:
                raise ValueError(f"{name} must be zero or more, not {watts}")

    def watts(self, fabric: Fabric, subnet: Subnet) -> float:
        asleep = len(fabric.turning_points) - len(subnet.switches)
        return (
            self.switch_watts * (len(fabric.edges) + len(subnet.switches))
            + self.sleep_watts * asleep
            + self.port_watts * 2 * len(subnet.links(fabric))
        )
