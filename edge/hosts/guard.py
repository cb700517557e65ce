"""Locks a port to its MAC and IP addresses."""

from collections.abc import Iterator

from ...wire.frames import ADVERTISEMENT, SOLICITATION
from ...wire.layout import Table
from ...wire.openflow import fields
from ...wire.openflow.fields import ARP, ETH_TYPE, IP_PROTO, IPV4, IPV6
from ..pipeline.rules import Rule, rule
from ..pipeline.tables import Guard
from .ports import Port

_DHCP_CLIENT, _DHCP_SERVER = 68, 67
_LISTENER_REPORTS = (131, 143)
_ROUTER_ADVERTISEMENT, _REDIRECT = 134, 137


def guard_rules(port: Port, ips: tuple[bytes, ...] | None) -> Iterator[Rule]:
    """With no lock all passes, and with no MAC address nothing. With no IPs only the MAC is checked."""
    onward = Table.LEAVE if port.filtered else Table.SOURCE
    if ips is None:
        yield rule(Guard.OWN_ADDRESS, fields.IN_PORT(port.number), onward)
    if port.mac is None or ips is None:
        return
    own = fields.IN_PORT(port.number) + fields.ETH_SRC(port.mac)
    if not ips:
        yield rule(Guard.OWN_ADDRESS, own, onward)
        return
    own += fields.VLAN_VID(0)  # a second tag would hide the addresses
    icmp = own + ETH_TYPE(IPV6) + IP_PROTO(fields.ICMPV6)
    link_local = (
        b"\xfe\x80" + bytes(6) + bytes((port.mac[0] ^ 2,)) + port.mac[1:3] + b"\xff\xfe" + port.mac[3:]
    )
    allowed = [own + ETH_TYPE(0x8035)]  # the RARP after a migration
    for ip in (*(ip for ip in ips if len(ip) == 4), bytes(4)):
        allowed.append(own + ETH_TYPE(ARP) + fields.ARP_SPA(ip) + fields.ARP_SHA(port.mac))
        client, server = fields.PORTS[fields.UDP]
        dhcp = b"" if any(ip) else IP_PROTO(fields.UDP) + client(_DHCP_CLIENT) + server(_DHCP_SERVER)
        allowed.append(own + ETH_TYPE(IPV4) + fields.IPV4_SRC(ip) + dhcp)
    sixes = list(dict.fromkeys((*(ip for ip in ips if len(ip) == 16), link_local)))
    allowed += [own + ETH_TYPE(IPV6) + fields.IPV6_SRC(ip) for ip in sixes]
    allowed += [
        icmp + fields.IPV6_SRC(0) + fields.ICMPV6_TYPE(kind) for kind in (SOLICITATION, *_LISTENER_REPORTS)
    ]
    yield from (rule(Guard.OWN_ADDRESS, match, onward) for match in allowed)
    for kind in (ADVERTISEMENT, _ROUTER_ADVERTISEMENT, _REDIRECT):
        yield rule(Guard.OTHER_ADVERTISEMENT, icmp + fields.ICMPV6_TYPE(kind))
    for ip in sixes:
        claim = icmp + fields.ICMPV6_TYPE(ADVERTISEMENT) + fields.ND_TARGET(ip)
        yield from (
            rule(Guard.OWN_ADVERTISEMENT, claim + fields.IPV6_SRC(source), onward) for source in sixes
        )
