"""The tables of gateways."""

from ...wire.layout import FLAGS, KEY_PARTS, ROUTER, TENANT, WORK
from ...wire.layout import Table as T
from ...wire.openflow import fields as f
from ..pipeline.tables import Priority, table

_ADDRESSES = ROUTER, f.ETH_TYPE, *f.ADDRESSES[f.IPV4], *f.ADDRESSES[f.IPV6]
_ICMP = f.IP_PROTO, f.ICMP_TYPE, f.ICMPV6_TYPE


@table(T.OUTBOUND, _ADDRESSES, (T.TRANSLATED_OUT, T.DEPART))
class Outbound(Priority):
    """Gives a packet that leaves its port's floating IP, or its router's address."""

    FLOATING = 300
    HAIRPIN = 200
    INSIDE = 100


@table(T.TRANSLATED_OUT, (*_ADDRESSES, WORK, f.CT_STATE, f.CT_ZONE), [T.DEPART])
class TranslatedOut(Priority):
    """Passes it only with an address that is still its sender's."""

    INVALID = 300
    RELATED = 200
    OWN = 100


@table(T.DEPART, _ADDRESSES, [T.NEXT_HOP])
class Depart(Priority):
    """Picks the next hop outside."""

    LONGEST = 228  # each shorter prefix has one less


@table(T.NEXT_HOP, (ROUTER, TENANT, *KEY_PARTS), (T.LIMIT_SIZE, T.WIRE))
class NextHop(Priority):
    """Sends it there, or back in if that is a router of this gateway. The agent resolves a new one."""

    HAIRPIN = 300
    KNOWN = 200
    UNKNOWN = 100


@table(
    T.WIRE,
    (TENANT, f.ETH_DST, f.VLAN_VID, f.ETH_TYPE, *_ICMP, f.ND_TARGET, f.ARP_OP, f.ARP_SPA, f.ARP_TPA),
    (T.LIMIT_SIZE, T.INBOUND),
)
class Wire(Priority):
    """From an external network: answers ARP, gives the agent its neighbours' news, and picks the router."""

    REQUEST = 400
    NEWS = 300
    BEACON = ROUTER = 100


@table(T.INBOUND, (*_ADDRESSES, FLAGS, f.IP_TTL), (T.LIMIT_SIZE, T.ROUTE, T.TRANSLATED_IN))
class Inbound(Priority):
    """Undoes source NAT, and translates floating IPs. Drops what claims to come from inside."""

    SPOOFED = 500
    EXPIRED = 410
    TOO_LARGE = 400
    TRANSLATED = 300
    FLOATINGS_PORT = 200
    PLAIN = 100


@table(T.TRANSLATED_IN, (*_ADDRESSES, *_ICMP, WORK, f.CT_STATE, f.CT_ZONE), (T.LIMIT_SIZE, T.ROUTE))
class TranslatedIn(Priority):
    """Passes replies, and what goes to the port that has the floating IP now. The agent answers a ping."""

    INVALID = 300
    REPLY = FLOATING = 200
    PING = 100
