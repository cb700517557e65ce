"""A draft's routers and floating IPs: their addresses outside, and all that must hold for them."""

import ipaddress
import itertools
from collections.abc import Iterator, Sequence

import mmh3
from msgspec.structs import replace

from ...wire.addresses import alias_of
from ...wire.links.networks import Ip, Network, Port, parsed_subnets
from ...wire.links.routers import MAX_ROUTERS, FloatingIp, Router
from .allocation import candidate_ips, candidate_macs, misfit
from .catalog import Catalog
from .entries import Entry, about
from .pending import Pending


class RoutingDraft:
    """Nothing here is done for a change of ports that have no floating IP."""

    def __init__(self, catalog: Catalog, networks: Pending[Network], ports: Pending[Port]) -> None:
        self.routers = Pending("router", catalog.routers)
        self.floating = Pending("floating_ip", catalog.floating_ips)
        self._catalog = catalog
        self._networks = networks
        self._ports = ports
        self._candidates: dict[tuple[str, bool], Iterator[Ip]] = {}
        self._incomplete_routers: set[str] = set()  # whose entries name no addresses

    def misfit(self, network: str, ip: str) -> str | None:
        """Why a port cannot have this address, of a network whose router stays as it is."""
        router = self._catalog.router_of.get(network)
        if router is None or router in self.routers.changes or ip not in _own(self._networks.need(network)):
            return None
        return f"{ip} is the address of router {router!r}"

    def put_routers(self, entries: Sequence[Entry]) -> None:
        """A number follows the name, so that a deleted router's is not soon another's."""
        numbers = {one.number for one in self.routers.old.values()} if entries else set()
        for entry in entries:
            router, old = Router(**entry), self.routers.old.get(entry["name"])
            start = mmh3.mmh3_32_uintdigest(router.name.encode())
            candidates = (1 + (start + step) % MAX_ROUTERS for step in range(MAX_ROUTERS))
            number = old.number if old else next((one for one in candidates if one not in numbers), 0)
            numbers.add(number)
            if old and router.external and old.external == router.external:
                with about(f"router {router.name!r}"):
                    network = self._external(router.external)
                kept = tuple(ip for ip in old.ips if not misfit(network, ip))
                router = replace(router, ips=entry.get("ips", kept), mac=router.mac or old.mac)
            self.routers.changes[router.name] = replace(router, number=number)
        self._incomplete_routers |= {entry["name"] for entry in entries if "ips" not in entry}

    def put_floating(self, entries: Sequence[Entry]) -> None:
        for entry in entries:
            floating, old = (
                FloatingIp(**{"network": "", "ip": "", **entry}),
                self.floating.old.get(entry["name"]),
            )
            with about(f"floating IP {floating.name!r}"):
                network = self._external(floating.network or self._likely_network(floating, old))
                floating = replace(floating, network=network.name)
                if old and old.network == network.name and not floating.ip and not misfit(network, old.ip):
                    floating = replace(floating, ip=old.ip)
                if floating.port:
                    if floating.port_ip not in ("", *self._ports.need(floating.port).ips):
                        raise ValueError(f"port {floating.port!r} does not have {floating.port_ip}")
                elif floating.port_ip:
                    raise ValueError("'port_ip' needs 'port'")
            is_same = old is not None and old.port == floating.port and not floating.port_ip
            self.floating.changes[floating.name] = (
                replace(floating, port_ip=old.port_ip) if old and is_same else floating
            )

    def check(self) -> None:
        """It allocates last, once all addresses that are named or kept are known."""
        for name, port in self._ports.changes.items() if self._catalog.floating_of else ():
            for floating in self._catalog.floating_of.get(name, ()):
                if floating.name not in self.floating.changes:
                    is_gone = port is None or bool(port.owner)  # an edge's port that changes is another one
                    self.floating.changes[floating.name] = (
                        replace(floating, port="", port_ip="") if is_gone else floating
                    )
        changed = self._networks.differing().keys()
        if not (changed or self.routers.changes or self.floating.changes):
            return
        self._allocate()
        router_of: dict[str, Router] = {}
        for router in self.routers.values():
            with about(f"router {router.name!r}"):
                for name in router.networks:
                    if router_of.setdefault(name, router) is not router:
                        raise ValueError(f"network {name!r} is on router {router_of[name].name!r}")
                if router.name in self.routers.changes or changed & {router.external, *router.networks}:
                    self._check_router(router)
        served: dict[tuple[str, str], str] = {}
        for floating in list(self.floating.values()):
            with about(f"floating IP {floating.name!r}"):
                if floating.name in self.floating.changes or changed or self.routers.changes:
                    floating = self._fitted(floating, router_of)
                other = served.setdefault((floating.port, floating.port_ip), floating.name)
                if floating.port and other != floating.name:
                    raise ValueError(f"{floating.port_ip} already has the floating IP {other!r}")

    def _external(self, name: str) -> Network:
        if not (network := self._networks.need(name)).external:
            raise ValueError(f"network {name!r} does not have external = true")
        return network

    def _likely_network(self, floating: FloatingIp, old: FloatingIp | None) -> str:
        """That of its port's router, or the one that it has, or the only one."""
        inside = self._ports.need(floating.port).network if floating.port else None
        names = [one.external for one in self.routers.values() if one.external and inside in one.networks]
        names = names or (
            [old.network] if old else [one.name for one in self._networks.values() if one.external]
        )
        if len(names) != 1:
            raise ValueError(f"it needs 'network', since there are {len(names)} external ones")
        return names[0]

    def _allocate(self) -> None:
        taken: dict[tuple[str, str], str] = {}  # by network and address: its holder, in words
        claims = [
            *(
                (f"router {r.name!r}", r.external, one)
                for r in self.routers.values()
                for one in (r.mac, *r.ips)
            ),
            *((f"floating IP {one.name!r}", one.network, one.ip) for one in self.floating.values()),
        ]
        for holder, name, address in claims:
            if address and (other := taken.setdefault((name, address), holder)) != holder:
                raise ValueError(f"{holder}: {address} belongs to {other}")
        for router in filter(None, list(self.routers.changes.values())):
            if router.external:
                with about(f"router {router.name!r}"):
                    self.routers.changes[router.name] = self._completed(router, taken)
        for floating in filter(None, list(self.floating.changes.values())):
            if not floating.ip:
                with about(f"floating IP {floating.name!r}"):
                    network = self._external(floating.network)
                    ipv6 = (
                        ":" in floating.port_ip
                        if floating.port_ip
                        else all(":" in one for one in network.subnets)
                    )
                    self.floating.changes[floating.name] = replace(
                        floating, ip=self._free_ip(network, ipv6, taken)
                    )

    def _completed(self, router: Router, taken: dict[tuple[str, str], str]) -> Router:
        """It gets an address of each family that it has both inside and outside."""
        network, ips = self._external(router.external), router.ips
        if router.name in self._incomplete_routers:
            inside = {":" in one for name in router.networks for one in self._networks.need(name).subnets}
            for ipv6 in sorted(inside & {":" in one for one in network.subnets} - {":" in ip for ip in ips}):
                ips = (*ips, self._free_ip(network, ipv6, taken))
        if not ips:
            raise ValueError(
                f"it has no address on {network.name!r}, whose subnets must be of its networks' family"
            )
        # With its address, since two installations may meet outside, and have the same names.
        macs = (one.hex(":") for one in candidate_macs(network.tenant, f"{router.name} {ips[0]}"))
        mac = router.mac or next(one for one in macs if (network.name, one) not in taken)
        taken[network.name, mac] = ""
        return replace(router, ips=ips, mac=mac)

    def _free_ip(self, network: Network, ipv6: bool, taken: dict[tuple[str, str], str]) -> str:
        if (key := (network.name, ipv6)) not in self._candidates:
            self._candidates[key] = candidate_ips(network, ipv6, self._catalog.latest(*key))
        for ip in map(str, self._candidates[key]):
            if (network.name, ip) not in taken:
                return ip
        raise ValueError(f"network {network.name!r} has no free IPv{6 if ipv6 else 4} address")

    def _check_router(self, router: Router) -> None:
        inside = [self._networks.need(name) for name in router.networks]
        outside = [self._external(router.external)] if router.external else []
        for network in inside:
            if network.external:
                raise ValueError(f"network {network.name!r} is external: name it under 'external'")
            if not network.dhcp:
                self._check_unused(network)
        subnets = [
            (one, network.name) for network in inside + outside for one in parsed_subnets(network.subnets)
        ]
        subnets.sort(key=lambda pair: (pair[0].version, int(pair[0][0]), pair[0].prefixlen))
        for (one, first), (other, second) in itertools.pairwise(subnets):
            if other[0] in one:
                raise ValueError(f"{one} of {first!r} and {other} of {second!r} overlap")
        for cause in filter(None, (misfit(outside[0], ip) for ip in router.ips)):
            raise ValueError(cause)
        own = {*router.ips, *(ip for network in inside for ip in _own(network))}
        aliases: dict[bytes, Ip] = {}
        for route in router.routes:
            via = ipaddress.ip_address(route.via)
            if any(str(one) == route.to for one, _ in subnets):
                raise ValueError(f"routes: {route.to} is one of its own subnets")
            if route.via in own or not any(via in one for one, _ in subnets):
                raise ValueError(f"routes: {via} is no other host's address on one of its networks")
            if aliases.setdefault(alias_of(via.packed), via) != via:
                other_via = aliases[alias_of(via.packed)]
                raise ValueError(
                    f"routes: {via} and {other_via} have the same hash, so one must have another address"
                )

    def _check_unused(self, network: Network) -> None:
        own = _own(network)
        kept = (self._catalog.holder(network.name, ip) for ip in own)
        drafted = (one for one in self._ports.changes.values() if one and one.network == network.name)
        names = [name for name in kept if name and name not in self._ports.changes]
        for name in names + [port.name for port in drafted if own.intersection(port.ips)]:
            raise ValueError(f"port {name!r} has its address on {network.name!r}, which is the first")

    def _fitted(self, floating: FloatingIp, router_of: dict[str, Router]) -> FloatingIp:
        if cause := misfit(self._external(floating.network), floating.ip):
            raise ValueError(cause)
        if not floating.port:
            return floating
        port, ipv6 = self._ports.need(floating.port), ":" in floating.ip
        router = router_of.get(port.network)
        if router is None or router.external != floating.network:
            raise ValueError(
                f"its port {port.name!r} needs a router whose external network is {floating.network!r}"
            )
        for holder, ips in ((f"port {port.name!r}", port.ips), (f"router {router.name!r}", router.ips)):
            if all((":" in ip) != ipv6 for ip in ips):
                raise ValueError(f"{holder} has no IPv{6 if ipv6 else 4} address")
        if floating.port_ip in port.ips and (":" in floating.port_ip) != ipv6:
            raise ValueError(f"one of {floating.ip} and {floating.port_ip} is IPv4, and the other IPv6")
        if floating.port_ip not in port.ips:
            floating = replace(floating, port_ip=next(ip for ip in port.ips if (":" in ip) == ipv6))
            self.floating.changes[floating.name] = floating
        return floating


def _own(network: Network) -> set[str]:
    """A router's addresses on it."""
    return {str(one[1]) for one in parsed_subnets(network.subnets)}
