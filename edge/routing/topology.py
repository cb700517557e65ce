"""One router as an edge uses it: its addresses, and its table of routes."""

import ipaddress
import itertools
from typing import NamedTuple

from ...wire.addresses import BY_ADDRESS, TO_GATEWAY, alias_of, mac_of
from ...wire.links.networks import Ip, Network, Subnet, parsed_subnets
from ...wire.links.routers import RouterPlan

EXTERNAL_MTU = 1500
# No router forwards to these: "this network", loopback, link-local, multicast and broadcast.
UNROUTABLE = tuple(
    map(
        ipaddress.ip_network,
        ("0.0.0.0/8", "127.0.0.0/8", "169.254.0.0/16", "224.0.0.0/3", "::/8", "fe80::/10", "ff00::/8"),
    )
)


class Hop(NamedTuple):
    prefix: Subnet
    network: Network
    mtu: int
    via: Ip | None = None  # None: the destination is on that network

    @property
    def mac(self) -> bytes:
        """That a frame which takes it is sent to."""
        if self.network.external:
            return TO_GATEWAY
        return BY_ADDRESS if self.via is None else alias_of(self.via.packed)


class Team(NamedTuple):
    """Gateways to one external network, in order. Routers that have the same team fail over together."""

    network: int
    gateways: tuple[int, ...]


class Topology:
    """Raises ValueError for a plan that central cannot have made."""

    def __init__(self, plan: RouterPlan, most_mtu: int) -> None:
        router = plan.router
        self.plan, self.name, self.number = plan, router.name, router.number
        self.inside = {one.tenant: one for one in plan.networks if not one.external}
        self.external = next((one for one in plan.networks if one.external), None)
        self.team = Team(self.external.tenant, plan.gateways) if self.external and plan.gateways else None
        self.mac = mac_of(router.mac) if self.external else b""
        self.outside_ips = {ip.version: ip for ip in map(ipaddress.ip_address, router.ips)}
        self.floating = {ipaddress.ip_address(k): ipaddress.ip_address(v) for k, v in plan.floating.items()}
        self.subnets = [
            (one, network) for network in self.inside.values() for one in parsed_subnets(network.subnets)
        ]
        if not (self.subnets and self.number):
            raise ValueError("it has no network")
        self.inside_ips = {subnet[1] for subnet, _ in self.subnets}
        mtus = {tenant: min(one.mtu or most_mtu, most_mtu) for tenant, one in self.inside.items()}
        self.least_mtu, self.most_mtu = min(mtus.values()), max(mtus.values())
        links = [Hop(subnet, network, mtus[network.tenant]) for subnet, network in self.subnets]
        hops = {}
        if self.external and self.team:
            for subnet in parsed_subnets(self.external.subnets):
                if subnet.version in self.outside_ips:
                    links.append(link := Hop(subnet, self.external, self.external.mtu or EXTERNAL_MTU))
                    via, default = self.external.gateway_in(subnet), subnet.supernet(new_prefix=0)
                    if via and self.outside_ips[subnet.version] in subnet:
                        hops[default] = link._replace(prefix=default, via=via)
        for route, link in itertools.product(router.routes, links):
            if (via := ipaddress.ip_address(route.via)) in link.prefix:
                prefix = ipaddress.ip_network(route.to)
                hops[prefix] = link._replace(prefix=prefix, via=via)
        hops |= {link.prefix: link for link in links}
        self.hops = sorted(hops.values(), key=lambda hop: -hop.prefix.prefixlen)

    def hop_to(self, ip: Ip) -> Hop | None:
        if any(ip in one for one in UNROUTABLE):
            return None
        return next((hop for hop in self.hops if ip in hop.prefix), None)

    def address_towards(self, ip: Ip, tenant: int) -> Ip | None:
        """Its own of that family, if possible on the same subnet, or else on that tenant's network."""
        alike = [(subnet, network) for subnet, network in self.subnets if subnet.version == ip.version]
        best = max(alike, key=lambda one: (ip in one[0], one[1].tenant == tenant), default=None)
        return best[0][1] if best else None
