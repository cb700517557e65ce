"""Which routes an edge probes, so that between them the edges cross every link of a subnet both ways.

In each plane, a pod checks its own links up and the next pod's links down. Its edges share that work: each
takes one core and one far edge, so in a full fat-tree an edge probes one route for each plane. The share of
an edge that cannot check falls to the others.
"""

from collections.abc import Collection, Iterator, Sequence
from typing import TypeVar

from ...flowsets import Fabric, Subnet

Path = tuple[str, str]  # the egress edge, and the route
Item = TypeVar("Item")


class LinkChecks:
    def __init__(
        self, fabric: Fabric, subnet: Subnet, edge: str, targets: Collection[str], absent: Collection[str]
    ) -> None:
        """`targets` are the edges whose switches answer probes, and the `absent` ones send none."""
        self._fabric, self._subnet, self._edge = fabric, subnet, edge
        self._pod = fabric.pod_of(edge)
        self._targets = {
            pod: [one for one in pod.edges if one in targets or one == edge] for pod in fabric.pods
        }
        self._absent = set(absent) - {edge}
        self._others = [pod for pod in _after(fabric.pods, self._pod) if self._targets[pod]]

    def paths(self) -> set[Path]:
        """A route that is known to have failed gives way to those that share its other links."""
        found = set()
        for plane, switch in enumerate(self._pod.aggregation):
            for path in self._in_plane(plane) if switch in self._subnet.switches else ():
                found.update([path] if self._is_open(path) else self.witnesses(path))
        return found

    def witnesses(self, path: Path) -> list[Path]:
        """Routes that each differ from this one in some links, and so tell which link has failed."""
        fabric, (egress, route) = self._fabric, path
        pod, plane = fabric.pod_of(egress), fabric.plane_of[route]
        kinds = [((one, route) for one in self._targets[pod])]
        if pod is not self._pod:
            kinds += [
                ((self._targets[other][0], route) for other in self._others if other is not pod),
                ((egress, core) for core in fabric.cores[plane]),
                ((one, self._pod.aggregation[plane]) for one in self._targets[self._pod]),
            ]
        firsts = (next((one for one in kind if one != path and self._is_open(one)), None) for kind in kinds)
        return [one for one in firsts if one is not None]

    def _in_plane(self, plane: int) -> Iterator[Path]:
        on, own = self._subnet.switches, self._targets[self._pod]
        cores = [core for core in self._fabric.cores[plane] if core in on] if self._fabric.cores else []
        pods = [pod for pod in self._others if pod.aggregation[plane] in on]
        if not (cores and any(not self._absent.issuperset(self._targets[pod]) for pod in pods)):
            # No other pod checks the links down to this one's edges.
            for egress in _after(own, self._edge):
                yield egress, self._pod.aggregation[plane]
                if egress not in self._absent:
                    break
        checkers = [one for one in own if one not in self._absent]
        for pod in pods if cores else ():
            edges = self._targets[pod]
            for turn in range(
                checkers.index(self._edge), max(len(cores), len(edges), len(checkers)), len(checkers)
            ):
                yield edges[turn % len(edges)], cores[turn % len(cores)]
            if not self._absent.issuperset(edges):
                break

    def _is_open(self, path: Path) -> bool:
        fabric, subnet, (egress, route) = self._fabric, self._subnet, path
        return (
            egress != self._edge
            and route in subnet.between(fabric, self._edge, egress).names
            and subnet.faults.links.isdisjoint(fabric.path_links(self._edge, egress, route))
        )


def _after(ring: Sequence[Item], item: Item) -> list[Item]:
    """All the others, from the next one on."""
    place = ring.index(item)
    return [*ring[place + 1 :], *ring[:place]]
