"""Explains a packet's way: finds its hosts in the C-LIB, and asks the source's agent what it would do."""

import ipaddress
from collections.abc import Awaitable, Callable, Mapping
from typing import Any, NamedTuple

from ...wire.addresses import ip_text, mac_of
from ...wire.layout import MAX_TENANT
from ..core import Central
from ..hosts.clib import Clib, key_of
from .explain_words import Story

Ask = Callable[[int, str, dict[str, str]], Awaitable[Any]]

PROTOCOLS = {"icmp": 1, "tcp": 6, "udp": 17, "icmpv6": 58, "sctp": 132}
_WITH_PORTS = (6, 17, 132)


class End(NamedTuple):
    mac: bytes
    ips: tuple[bytes, ...]
    edge: int | None


async def explain(central: Central, ask: Ask, query: Mapping[str, str]) -> dict[str, object]:
    addresses = [_address(query.get(key, "")) for key in ("src", "dst")]
    if sorted(map(len, addresses)) == [4, 16]:
        raise ValueError("one address is IPv4 and the other IPv6")
    tenant = _whole(query, "tenant", 1, MAX_TENANT) or _tenant_of(central.clib, *addresses)
    source, target = (_find(central.clib, tenant, address) for address in addresses)
    if source.edge is None:
        raise ValueError(f"tenant {tenant} has no host {source.mac.hex(':')}")
    if source.mac == target.mac:
        raise ValueError("both addresses are those of one host")
    pairs = [(one, other) for one in source.ips for other in target.ips if len(one) == len(other)]
    ips = [ip_text(ip) for ip in min(pairs, key=lambda pair: len(pair[0]), default=())]
    protocol, port = _service(query, ips)
    question = {
        "tenant": tenant,
        "source": source.mac.hex(":"),
        "target": target.mac.hex(":"),
        "ips": " ".join(ips),
        "protocol": protocol or 0,
        "port": port or 0,
        "egress": target.edge or 0,
    }
    facts = await ask(source.edge, "/explain", {key: str(value) for key, value in question.items()})
    ends = [
        {"mac": end.mac.hex(":"), "ip": ip, "edge": end.edge and central.edges.name(end.edge)}
        for end, ip in zip((source, target), ips or (None, None), strict=True)
    ]
    story = Story(central, tenant, source.edge, target.edge, facts)
    return {
        "tenant": tenant,
        "src": ends[0],
        "dst": ends[1],
        "protocol": protocol,
        "port": port,
    } | story.told()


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


def _tenant_of(clib: Clib, source: bytes, target: bytes) -> int:
    def holders(address: bytes) -> set[int]:
        index = clib.macs if len(address) == 6 else clib.ips
        return {tenant for tenant in clib.tenants if key_of(tenant, address) in index}

    found = sorted(holders(source) & holders(target) or holders(source))
    if not found:
        raise _unknown(source, "")
    if len(found) > 1:
        listed = ", ".join(map(str, found[:10])) + " and more" * (len(found) > 10)
        raise ValueError(f"the tenants {listed} have such hosts: choose one with --tenant")
    return found[0]


def _find(clib: Clib, tenant: int, address: bytes) -> End:
    key = key_of(tenant, address)
    if len(address) == 6:
        edge = clib.macs.get(key)
        return End(address, clib.replicas[edge].hosts[key].ips if edge else (), edge)
    if key not in clib.ips:
        raise _unknown(address, f" of tenant {tenant}")
    hosts = clib.replicas[clib.ips[key]].hosts.values()
    mac = next(host.mac for host in hosts if host.tenant == tenant and address in host.ips)
    return End(mac, (address,), clib.macs[key_of(tenant, mac)])
