"""The order in which a network's addresses are tried, and which can be had at all."""

import ipaddress
import itertools
from collections.abc import Iterator

import mmh3

from ...wire.addresses import RESERVED
from ...wire.links.networks import Ip, Network, parsed_subnets
from .values import reserved_range


def candidate_ips(network: Network, ipv6: bool, latest: str | None) -> Iterator[Ip]:
    """Each that may be allocated, once, from after the `latest`.

    So an address that was just given up is used again last, long after neighbours have forgotten it.
    """
    kind = ipaddress.IPv6Address if ipv6 else ipaddress.IPv4Address
    spans = [
        (int(one[2]), int(one[-1]) - (not ipv6))
        for one in parsed_subnets(network.subnets)
        if (one.version == 6) == ipv6
    ]
    for text in (*network.reserved, *(network.gateways or ())):
        if (":" in text) == ipv6:
            low, high = map(int, reserved_range(text))
            spans = [part for a, b in spans for part in ((a, min(b, low - 1)), (max(a, high + 1), b))]
            spans = [(a, b) for a, b in spans if a <= b]
    spans.sort()
    last = int(kind(latest)) if latest else 0
    later = (range(max(a, last + 1), b + 1) for a, b in spans)
    earlier = (range(a, min(b, last) + 1) for a, b in spans)
    return map(kind, itertools.chain(*later, *earlier))


def candidate_macs(tenant: int, port: str) -> Iterator[bytes]:
    """They follow the name, so a port that is declared anew gets the address that its guest knows."""
    for attempt in itertools.count():
        mac = b"\x02" + mmh3.mmh3_x64_128_digest(f"{tenant} {attempt} {port}".encode())[:5]
        if not mac.startswith(RESERVED):
            yield mac


def misfit(network: Network, text: str) -> str | None:
    """Why a port, or a router outside, cannot have this address."""
    ip = ipaddress.ip_address(text)
    if (subnet := network.subnet_of(ip)) is None:
        return f"{text} is outside {', '.join(map(str, parsed_subnets(network.subnets)))}"
    if ip == subnet.network_address or (ip.version == 4 and ip == subnet.broadcast_address):
        return f"{text} is no host's address in {subnet}"
    if network.external and ip == network.gateway_in(subnet):
        return f"{text} is the address of the network's gateway"
    if network.dhcp and not network.external and ip == subnet.network_address + 1:
        return f"{text} is the address of the network's router, which a port can have only with dhcp = false"
    return None
