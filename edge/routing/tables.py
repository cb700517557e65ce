"""The tables of routers."""

from ...wire.layout import FLAGS, ROUTER
from ...wire.layout import Table as T
from ...wire.openflow import fields as f
from ..pipeline.tables import Priority, table


@table(
    T.ROUTE,
    (ROUTER, f.VLAN_VID, f.ETH_TYPE, f.IP_PROTO, f.ICMPV6_TYPE, f.IPV4_DST, f.IPV6_DST),
    (T.LIMIT_SIZE, T.HOP),
)
class Route(Priority):
    """Picks the network and the next hop. The agent gets what is for the router itself, or has no route."""

    NEIGHBOR = 500
    OWN_ADDRESS = 400
    UNROUTABLE = 300
    LONGEST = 228  # each shorter prefix has one less
    NO_ROUTE = 1


@table(T.HOP, (FLAGS, f.ETH_TYPE, f.IP_TTL), (T.LIMIT_SIZE, T.ONWARD))
class Hop(Priority):
    """Lowers the TTL. The agent gets a packet that has none left, or is too large."""

    EXPIRED = 300
    TOO_LARGE = 200
    PLAIN = 100


@table(T.ONWARD, (ROUTER, f.ETH_DST), (T.FORWARD, T.TUNNEL))
class Onward(Priority):
    """To the router's active gateway, or on as a frame of the other network."""

    GATEWAY = 100
    INSIDE = 0
