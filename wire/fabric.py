"""How a route across the fabric is carried: as the tunnel address that a packet is sent to."""

import ipaddress
from functools import cached_property

from ..flowsets import Fabric


class RouteAddresses:
    """Each turning point has a block of addresses, in which each edge has one.

    So the fabric's switches need only static routes: up by the block, and down by the address.
    """

    def __init__(self, fabric: Fabric, network: str) -> None:
        self.edge_bits = (len(fabric.edges) + 1).bit_length()
        self._fabric = fabric
        self._network = ipaddress.IPv4Network(network)
        needed = 32 - self.edge_bits - (len(fabric.turning_points) - 1).bit_length()
        if self._network.prefixlen > needed:
            raise ValueError(
                f"this fabric needs a network of /{needed} or larger for its routes, not {network}"
            )

    @cached_property
    def blocks(self) -> dict[str, int]:
        first = int(self._network.network_address)
        return {
            name: first + (place << self.edge_bits) for place, name in enumerate(self._fabric.turning_points)
        }

    @cached_property
    def numbers(self) -> dict[str, int]:
        return {edge: place for place, edge in enumerate(self._fabric.edges, 1)}

    def address(self, route: str, egress: str) -> int:
        return self.blocks[route] + self.numbers[egress]

    def path(self, address: int) -> tuple[str, str] | None:
        """The egress edge and the route that an address stands for."""
        block, number = divmod(address - int(self._network.network_address), 1 << self.edge_bits)
        edges, routes = self._fabric.edges, self._fabric.turning_points
        return (
            (edges[number - 1], routes[block])
            if 0 <= block < len(routes) and 0 < number <= len(edges)
            else None
        )
