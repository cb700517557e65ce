"""The part of a fabric that carries traffic, and what it costs to power."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import NamedTuple

from .fabric import NO_FAULTS, Fabric, Faults, Link
from .tables import CORE, POD


class Routes(NamedTuple):
    by_plane: dict[int, list[str]]  # left to right
    names: frozenset[str]

    @classmethod
    def of(cls, by_plane: dict[int, list[str]]) -> "Routes":
        return cls(by_plane, frozenset(chain.from_iterable(by_plane.values())))

    def without(self, broken: frozenset[str]) -> "Routes":
        if self.names.isdisjoint(broken):
            return self
        sound = {plane: [one for one in its if one not in broken] for plane, its in self.by_plane.items()}
        return Routes.of({plane: its for plane, its in sound.items() if its})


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

    def between(self, fabric: Fabric, ingress: str, egress: str) -> Routes:
        """The routes between two edges' pods whose switches are on, whatever has failed."""
        here, there = fabric.pod_of(ingress).aggregation, fabric.pod_of(egress).aggregation
        if (routes := self._between.get((here[0], there[0]))) is None:
            on = self.switches
            planes = [plane for plane in range(fabric.planes) if here[plane] in on and there[plane] in on]
            if here is there:
                routes = Routes.of({plane: [here[plane]] for plane in planes})
            elif (routes := self._across.get(tuple(planes))) is None:
                cores = {plane: [core for core in fabric.cores[plane] if core in on] for plane in planes}
                routes = Routes.of({plane: its for plane, its in cores.items() if its})
                self._across[tuple(planes)] = routes
            self._between[here[0], there[0]] = routes
        return routes

    @cached_property
    def _between(self) -> dict[tuple[str, str], Routes]:
        return {}

    @cached_property
    def _across(self) -> dict[tuple[int, ...], Routes]:
        """Pairs of pods with the same planes share one copy of their routes."""
        return {}

    def routes(self, fabric: Fabric, ingress: str, egress: str) -> list[str]:
        lost = fabric.cut_off(ingress, self.faults) | fabric.cut_off(egress, self.faults)
        sound = self.between(fabric, ingress, egress).names - lost
        return [route for route in fabric.routes(ingress, egress) if route in sound]

    def partial_cores(self, fabric: Fabric) -> frozenset[str]:
        """The cores of planes that are asleep in some pod. Only tables by destination can use them."""
        awake = self.switches | self.faults.switches
        return self.switches.intersection(
            core
            for plane, cores in enumerate(fabric.cores)
            if any(pod.aggregation[plane] not in awake for pod in fabric.pods)
            for core in cores
        )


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
