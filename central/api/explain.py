"""Explains a packet's way: finds its hosts in the C-LIB, and asks the source's agent what it would do."""

import ipaddress
from collections.abc import Mapping

from ...wire.addresses import ROUTER_MAC, ip_text, mac_of
from ...wire.layout import MAX_TENANT
from ...wire.links.networks import Network
from ...wire.links.security_groups import PROTOCOLS
from ..core import Central
from ..hosts.clib import Clib, key_of
from ..networks.catalog import Catalog
from .explain_legs import Ask, End, Legs, holder, routers_for

_WITH_PORTS = (6, 17, 132)


async def explain(central: Central, ask: Ask, query: Mapping[str, str]) -> dict[str, object]:
    addresses = [_address(query.get(key, "")) for key in ("src", "dst")]
    if sorted(map(len, addresses)) == [4, 16]:
        raise ValueError("one address is IPv4 and the other IPv6")
    clib, catalog = central.clib, central.binder.catalog or Catalog()
    given = _whole(query, "tenant", 1, MAX_TENANT) or _named_tenant(catalog, query)
    if 6 not in map(len, addresses) and not _holders(clib, addresses[0]) & (
        {given} if given else clib.tenants.keys()
    ):
        ips = list(map(ip_text, addresses))
        inbound = routers_for(catalog, ips[1])
        if inbound := [
            one for one in inbound if not given or catalog.router_of_tenant.get(given) == one.name
        ]:
            if len(inbound) > 1:
                raise ValueError("several routers have that address inside: choose one with --network")
            protocol, port = _service(query, ips)
            legs = Legs(central, catalog, ask, protocol or 0, port or 0)
            told = await legs.from_outside(inbound[0], ips)
            ends = {"src": legs.shown(End(), ips[0]), "dst": legs.shown(legs.target, ips[1])}
            tenant = given or catalog.networks[inbound[0].networks[0]].tenant
            return {"tenant": tenant, "protocol": protocol, "port": port} | ends | told
    tenant = given or _tenant_of(clib, *addresses)
    source = _find(clib, tenant, addresses[0])
    if source.edge is None or source.mac is None:
        raise ValueError(f"tenant {tenant} has no host {addresses[0].hex(':')}")
    network = next((one for one in catalog.networks.values() if one.tenant == tenant), None)
    if network and network.name in catalog.router_of and _is_for_router(network, source, addresses[1]):
        target = End(ROUTER_MAC, (addresses[1],))
    elif (target := _find(clib, tenant, addresses[1])).mac == source.mac:
        raise ValueError("both addresses are those of one host")
    pairs = [(one, other) for one in source.ips for other in target.ips if len(one) == len(other)]
    ips = [ip_text(ip) for ip in min(pairs, key=lambda pair: len(pair[0]), default=())]
    protocol, port = _service(query, ips)
    legs = Legs(central, catalog, ask, protocol or 0, port or 0)
    told = await legs.from_host(tenant, source.edge, source.mac, target, ips)
    source_ip, target_ip = ips or (None, None)
    ends = {"src": legs.shown(source, source_ip), "dst": legs.shown(legs.target, target_ip)}
    return {"tenant": tenant} | ends | {"protocol": protocol, "port": port} | told


def _named_tenant(catalog: Catalog, query: Mapping[str, str]) -> int | None:
    if "network" in query and query["network"] not in catalog.networks:
        raise ValueError(f"there is no network {query['network'][:140]!r}")
    return catalog.networks[query["network"]].tenant if "network" in query else None


def _is_for_router(network: Network, source: End, target: bytes) -> bool:
    """A guest sends there what is in none of its own subnets, and what is for the router itself."""
    alike = [ipaddress.ip_address(ip) for ip in source.ips if len(ip) == len(target)]
    if not alike or (ip := ipaddress.ip_address(target)).is_link_local:
        return False
    subnet = network.subnet_of(ip)
    return subnet is None or ip == subnet[1] or all(one not in subnet for one in alike)


def _address(text: str) -> bytes:
    """Its length tells its kind."""
    try:
        return ipaddress.ip_address(text.strip()).packed
    except ValueError:
        try:
            return mac_of(text)
        except ValueError:
            raise ValueError(f"{text!r} is neither an IP address nor the MAC address of one host") from None


def _whole(query: Mapping[str, str], key: str, low: int, high: int) -> int | None:
    if key not in query:
        return None
    if not (query[key].isdecimal() and len(query[key]) < 20 and low <= int(query[key]) <= high):
        raise ValueError(f"the {key} is a number from {low} to {high}, not {query[key]!r}")
    return int(query[key])


def _service(query: Mapping[str, str], ips: list[str]) -> tuple[int | None, int | None]:
    """By default a ping, or TCP if there is a port."""
    port = _whole(query, "port", 0, 65_535)
    protocol = PROTOCOLS.get(query.get("protocol", "").lower()) or _whole(query, "protocol", 0, 255)
    if not ips:
        if (protocol, port) != (None, None):
            raise ValueError("a protocol or port needs IP addresses, and none are known for these hosts")
        return None, None
    if protocol is None:
        protocol = PROTOCOLS["tcp" if port is not None else "icmpv6" if ":" in ips[0] else "icmp"]
    if port is not None and protocol not in _WITH_PORTS:
        raise ValueError("only tcp, udp and sctp have ports")
    return protocol, port


def _unknown(address: bytes, where: str) -> ValueError:
    if len(address) == 6:
        return ValueError(f"no host{where} is known to have {address.hex(':')}")
    return ValueError(
        f"no host{where} is known to have {ip_text(address)}. An IP address is learned from its host's "
        "ARP or ND: ping it, or give its MAC address"
    )


def _holders(clib: Clib, address: bytes) -> set[int]:
    index = clib.macs if len(address) == 6 else clib.ips
    return {tenant for tenant in clib.tenants if key_of(tenant, address) in index}


def _tenant_of(clib: Clib, source: bytes, target: bytes) -> int:
    found = sorted(_holders(clib, source) & _holders(clib, target) or _holders(clib, source))
    if not found:
        raise _unknown(source, "")
    if len(found) > 1:
        listed = ", ".join(map(str, found[:10])) + " and more" * (len(found) > 10)
        raise ValueError(f"the tenants {listed} have such hosts: choose one with --tenant or --network")
    return found[0]


def _find(clib: Clib, tenant: int, address: bytes) -> End:
    key = key_of(tenant, address)
    if len(address) == 6:
        edge = clib.macs.get(key)
        return End(address, clib.replicas[edge].hosts[key].ips if edge else (), edge)
    if key not in clib.ips:
        raise _unknown(address, f" of tenant {tenant}")
    return holder(clib, tenant, address)
