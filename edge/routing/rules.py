"""The rules of routers, of which none is for a remote port.

A router does not need the receiver's MAC address. It gives the frame the other network's tenant, and sends it
to `BY_ADDRESS`. Such a frame then finds its edge like any other, by the L-FIB, the filters or central, only
with its IP address for a key. The receiver's edge puts the MAC address in.

A static route's next hop is not in the packet, so the frame goes to that hop's *alias*: a MAC address made
from its IP address, which the edge that has the hop puts in its filter. What leaves by a gateway goes to
`TO_GATEWAY`.
"""

from collections.abc import Iterator
from functools import lru_cache

from ...wire.addresses import ROUTER_MAC, TO_GATEWAY
from ...wire.layout import FLAGS, NETWORK, ROUTER, TENANT, Flag, Reason, Table, destination, to_peer
from ...wire.links.networks import parsed_subnets
from ...wire.openflow import actions
from ...wire.openflow import fields as f
from ...wire.openflow.actions import move, set_field
from ..hosts.ports import HostKey
from ..networks.packets import ROUTER_LINK_LOCAL
from ..pipeline.rules import ARP, FROM_RESERVED, NA, NS, TO_RESERVED, Rule, at_address, in_prefix, punt, rule
from ..pipeline.tables import Dispatch, Lfib, LimitPortBytes, Source
from .tables import Hop, Onward, Route
from .topology import UNROUTABLE, Topology

ETHERNET = 14
# Where a network has no router, such a frame would otherwise be flooded, as for an unknown host.
RESERVED_RULES = rule(Source.NO_HOST, FROM_RESERVED), rule(Dispatch.RESERVED, TO_RESERVED)
# With port 0, the switch would lose a frame from the agent when it comes back from connection tracking.
FROM_NO_PORT = actions.load(f.NX_IN_PORT, actions.CONTROLLER & 0xFFFF, bits=16)
_TO_AGENT = punt(Reason.ROUTER)
_OVERHEAR = Flag.NEIGHBOR.raised() + punt(Reason.NEIGHBOR)


def asks_for(ip: bytes) -> bytes:
    return ARP + f.ARP_OP(1) + f.ARP_TPA(ip) if len(ip) == 4 else NS + f.ND_TARGET(ip)


def arp_answer(mac: bytes, ip: bytes) -> bytes:
    """No rule can do the same for ND on the kernel datapath."""
    back = move(f.ETH_SRC, f.ETH_DST) + move(f.ARP_SHA, f.ARP_THA) + move(f.ARP_SPA, f.ARP_TPA)
    own = (f.ETH_SRC, mac), (f.ARP_OP, 2), (f.ARP_SHA, mac), (f.ARP_SPA, ip)
    return back + b"".join(set_field(*one) for one in own) + actions.output(actions.IN_PORT)


def expiring(kind: int) -> Iterator[bytes]:
    return (f.ETH_TYPE(kind) + f.IP_TTL(ttl) for ttl in (0, 1))


@lru_cache(maxsize=1)
def fixed_rules() -> list[Rule]:
    inside = set_field(f.ETH_SRC, ROUTER_MAC), move(NETWORK, TENANT), Flag.ROUTED.raised(), Table.FORWARD
    return [
        *(rule(Dispatch.TELLS_ROUTER, f.ETH_DST(ROUTER_MAC) + one, _OVERHEAR) for one in (ARP, NS, NA)),
        *(rule(Route.NEIGHBOR, one) for one in (NS, NA)),  # or the far edge would learn from them
        rule(Route.OWN_ADDRESS, at_address(ROUTER_LINK_LOCAL, 1), _TO_AGENT),
        *(rule(Route.UNROUTABLE, in_prefix(one, 1)) for one in UNROUTABLE),
        *(rule(Route.NO_ROUTE, f.ETH_TYPE(kind), _TO_AGENT) for kind in f.ADDRESSES),
        *(rule(Hop.EXPIRED, match, _TO_AGENT) for kind in f.ADDRESSES for match in expiring(kind)),
        rule(Hop.TOO_LARGE, Flag.OVERSIZED.match(), _TO_AGENT),
        *(rule(Hop.PLAIN, f.ETH_TYPE(kind), actions.DECREMENT_TTL, Table.ONWARD) for kind in f.ADDRESSES),
        rule(Onward.INSIDE, b"", *inside),
        rule(LimitPortBytes.ROUTED, Flag.ROUTED.match(), Table.LIMIT_TENANT_BYTES),  # from no tenant's port
        rule(Lfib.NO_GATEWAY, f.ETH_DST(TO_GATEWAY), Flag.ROUTED.raised(), punt(Reason.NEXT_HOP)),
    ]


@lru_cache(maxsize=8192)
def router_rules(router: Topology) -> list[Rule]:
    own = ROUTER(router.number)
    rules = [rule(Route.OWN_ADDRESS, own + at_address(ip.packed, 1), _TO_AGENT) for ip in router.inside_ips]
    for hop in router.hops:
        steps = set_field(NETWORK, hop.network.tenant) + set_field(f.ETH_DST, hop.mac)
        if hop.mtu < router.most_mtu:  # a check has its cost, and no port should send more than that
            steps += actions.check_larger(hop.mtu + ETHERNET, FLAGS, Flag.OVERSIZED)
        match = own + in_prefix(hop.prefix, 1)
        rules.append(rule(Route.LONGEST, match, steps, Table.HOP, below=128 - hop.prefix.prefixlen))
    return rules


@lru_cache(maxsize=4096)
def network_rules(router: Topology, tenant: int) -> list[Rule]:
    """For one that has ports here. They work on a copy, since the agent may get the frame afterwards."""
    match, enter = TENANT(tenant), set_field(ROUTER, router.number)
    own = [subnet[1].packed for subnet in parsed_subnets(router.inside[tenant].subnets)]
    route = actions.clone(enter + actions.resubmit(Table.ROUTE))
    rules = [rule(Dispatch.TO_ROUTER, destination(tenant, ROUTER_MAC) + f.VLAN_VID(0), route)]
    for ip in own + [ROUTER_LINK_LOCAL] * any(len(ip) == 16 for ip in own):
        answer = (
            _OVERHEAR + arp_answer(ROUTER_MAC, ip)
            if len(ip) == 4
            else enter + Flag.NEIGHBOR.raised() + _TO_AGENT
        )
        rules.append(rule(Dispatch.ASKS_FOR_ROUTER, match + asks_for(ip), actions.clone(answer)))
    return rules


@lru_cache(maxsize=65_536)
def delivery_rule(address: HostKey, mac: bytes) -> Rule:
    """The frame may go back out of the port that it came from."""
    steps = set_field(f.ETH_DST, mac), FROM_NO_PORT, Flag.FINAL.raised(), Table.LFIB
    return rule(Lfib.ROUTED, destination(*address), *steps)


@lru_cache(maxsize=8192)
def gateway_rule(router: int, gateway: int) -> Rule:
    return rule(Onward.GATEWAY, ROUTER(router) + f.ETH_DST(TO_GATEWAY), to_peer(gateway))
