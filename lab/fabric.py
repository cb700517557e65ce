"""A lab's fabric: each switch a namespace with static routes, joined to the others by shaped links."""

import ipaddress
import json
from collections import defaultdict
from pathlib import Path

from ..flowsets import Link
from ..wire.addresses import dotted
from ..wire.fabric import RouteAddresses
from .machines import Machines
from .sandbox import UNDERLAY
from .spec import FabricSpec, Spec

ROUTES = "198.19.0.0/17"
_TRANSIT = ipaddress.IPv4Network("198.19.128.0/17")
# Taking a port down also takes its routes, so powering on puts them back.
_DRIVER = """for switch in $LAZYCTRL_SWITCHES; do
    ip -n "$switch" -batch "$(dirname "$0")/$switch/$LAZYCTRL_ACTION" || exit
done
"""


def device(towards: str) -> str:
    return f"to-{towards}"


class FabricBuilder:
    def __init__(self, spec: Spec, plan: FabricSpec, machines: Machines, folder: Path) -> None:
        self._spec = spec
        self._plan = plan
        self._machines = machines
        self._folder = folder
        self._fabric = fabric = plan.build(spec.edges)
        self._addresses = RouteAddresses(fabric, ROUTES)
        self._ends: dict[Link, str] = {}  # the address of a switch on its link to another
        for place, (lower, upper) in enumerate(fabric.links):
            self._ends[lower, upper], self._ends[upper, lower] = (
                str(_TRANSIT[4 * place + end]) for end in (1, 2)
            )

    def describe(self) -> None:
        """Writes central's --fabric file, and the power driver that it names."""
        (self._folder / "power").write_text(_DRIVER)
        size = {"k": self._plan.size} if self._plan.kind == "fat-tree" else {"spines": self._plan.size}
        settings = {
            "kind": self._plan.kind,
            **size,
            "edges": self._spec.edges,
            "network": ROUTES,
            "mbps": self._plan.mbps,
            "power_hook": f"sh '{self._folder / 'power'}'",
            **self._plan.settings,
        }
        (self._folder / "fabric.toml").write_text(
            "".join(f"{key} = {json.dumps(value)}\n" for key, value in settings.items())
        )

    def build(self) -> None:
        fabric, shell = self._fabric, self._machines.shell
        for switch in fabric.turning_points:
            self._machines.add_namespace(switch)
            shell(
                switch,
                "sysctl -q net.ipv4.ip_forward=1 net.ipv4.conf.all.rp_filter=0",
                "sysctl -q net.ipv4.conf.default.rp_filter=0",
            )
        mtu = self._spec.mtu
        pairs = (
            f"ip link add {device(up)} mtu {mtu} netns {low} type veth "
            f"peer name {device(low)} mtu {mtu} netns {up}"
            for low, up in fabric.links
        )
        shell(UNDERLAY, *pairs)
        routes = self._routes()
        for switch in fabric.switches:
            neighbors = [other for one, other in self._ends if one == switch]
            shell(switch, *(line for other in neighbors for line in self._port(switch, other)))
            on = [f"link set {device(other)} up" for other in neighbors]
            on += [
                f"route replace {prefix} via {self._ends[hop, switch]}"
                for prefix, hop in routes[switch].items()
            ]
            (self._folder / switch).mkdir(exist_ok=True)
            (self._folder / switch / "on").write_text("\n".join(on) + "\n")
            (self._folder / switch / "off").write_text(
                "".join(f"link set {device(other)} down\n" for other in neighbors)
            )
            shell(switch, f"ip -batch '{self._folder / switch / 'on'}'")

    def _port(self, switch: str, other: str) -> list[str]:
        port = holder = device(other)
        # What a stalled switch sends at once must fit the bucket, or stalls would look like congestion.
        burst = min(max(32, round(64 * self._plan.mbps)), 256)
        lines = [
            self._machines.offloads(port),
            f"tc qdisc add dev {port} root tbf rate {self._plan.mbps}mbit burst {burst}kb latency 100ms",
        ]
        own = [f"{self._ends[switch, other]}/30"]
        if switch in self._spec.edges:
            plane = self._fabric.plane_of[other]
            routes = [
                route for route in self._fabric.routes_to(switch) if self._fabric.plane_of[route] == plane
            ]
            own += [f"{dotted(self._addresses.address(route, switch))}/32" for route in routes]
            lines.append("sysctl -q net.ipv4.conf.all.rp_filter=0 " + f"net.ipv4.conf.{port}.rp_filter=0")
            if self._spec.datapath == "netdev":
                holder = f"br-up{plane}"
                lines += [
                    f"ip link set {port} arp off",
                    f"ovs-vsctl --timeout=60 add-br {holder} -- set Bridge {holder} datapath_type=netdev"
                    f" -- add-port {holder} {port}",
                    f"ip link set {holder} up",
                ]
        return lines + [f"ip address add {address} dev {holder}" for address in own]

    def _routes(self) -> dict[str, dict[str, str]]:
        """The next hop for each prefix, at each switch: up by the route's block, and down by the address."""
        fabric, addresses = self._fabric, self._addresses
        routes: defaultdict[str, dict[str, str]] = defaultdict(dict)
        for ingress in fabric.edges:
            for egress in fabric.edges:
                for route in fabric.routes(ingress, egress):
                    path = fabric.path(ingress, egress, route)
                    up = f"{dotted(addresses.blocks[route])}/{32 - addresses.edge_bits}"
                    down = dotted(addresses.address(route, egress))
                    for place, switch in enumerate(path[:-1]):
                        routes[switch][up if place < len(path) // 2 else down] = path[place + 1]
        return routes
