"""The rules of a router on its active gateway.

Each router has a zone of its own, so tenants' addresses may overlap. A connection keeps the translation that
it began with, so WORK says whose floating IP was meant, and a packet that comes out as another's is dropped.

A packet for an address of one of this gateway's routers is translated as if it left, and then as if it came
back. That is how a host reaches a floating IP of its own network.
"""

from collections.abc import Iterator
from functools import lru_cache

from ...wire.addresses import TO_GATEWAY
from ...wire.layout import (
    FLAGS,
    KEY,
    KEY_PARTS,
    ORIGIN,
    PEER,
    ROUTER,
    ROUTER_ZONES,
    TENANT,
    WORK,
    Flag,
    Reason,
    Table,
    destination,
)
from ...wire.links.networks import Ip
from ...wire.openflow import actions
from ...wire.openflow import fields as f
from ...wire.openflow.actions import UNTRACK, move, set_field
from ...wire.openflow.messages import Flow, Meter
from ..budgets.rules import Budget
from ..hosts.ports import HostKey
from ..pipeline.rules import ARP, NA, Rule, at_address, has_key, in_prefix, punt, rule
from ..pipeline.tables import Classify, Lfib
from ..routing.messages import ECHO_REQUEST
from ..routing.rules import ETHERNET, FROM_NO_PORT, arp_answer, asks_for, expiring
from ..routing.topology import Topology
from .tables import Depart, Inbound, NextHop, Outbound, TranslatedIn, TranslatedOut, Wire

BEACON = bytes.fromhex("034c43000005")
NEIGHBOR_IDLE = 300  # seconds
_RATES = {Budget.ROUTER_ECHOES: 100, Budget.ROUTER_ERRORS: 500, Budget.ROUTER_NEXT_HOPS: 200}
_FROM_OUTSIDE = set_field(FLAGS, Flag.ROUTED.bit | Flag.OUTSIDE.bit)
_TELL_AGENT = _FROM_OUTSIDE + Flag.NEIGHBOR.raised() + punt(Reason.NEXT_HOP)
_INWARD = Flag.OUTSIDE.lowered() + set_field(WORK, 0) + actions.resubmit(Table.ROUTE)


def _state(bits: int) -> bytes:
    return f.CT_STATE(f.TRACKED | bits, f.TRACKED | bits)


FIXED = rule(TranslatedOut.INVALID, _state(f.INVALID)), rule(TranslatedIn.INVALID, _state(f.INVALID))


def meters(router: Topology) -> dict[int, Meter]:
    return {budget.of(router.number): Meter(rate) for budget, rate in _RATES.items()}


def uplink_rules(tenant: int, patch: int) -> Iterator[Rule]:
    own = TENANT(tenant)
    yield rule(Classify.EXTERNAL, f.IN_PORT(patch), set_field(TENANT, tenant), Table.WIRE)
    yield rule(Wire.BEACON, own + f.ETH_DST(BEACON), _TELL_AGENT)
    yield from (rule(Wire.NEWS, own + one, _TELL_AGENT) for one in (ARP + f.ARP_OP(2), NA))


@lru_cache(maxsize=8192)
def neighbor_rules(neighbor: HostKey, mac: bytes, patch: int, is_pinned: bool) -> list[Rule]:
    tenant, ip = neighbor
    match, send = (
        TENANT(tenant) + has_key(int.from_bytes(ip)),
        set_field(f.ETH_DST, mac) + actions.output(patch),
    )
    rules = [rule(NextHop.KNOWN, match, send, idle=0 if is_pinned else NEIGHBOR_IDLE)]
    if len(ip) == 4:  # what it says of itself in a request, such as a gratuitous one
        rules.append(rule(Wire.NEWS, TENANT(tenant) + ARP + f.ARP_OP(1) + f.ARP_SPA(ip), _TELL_AGENT))
    return rules


def neighbor_in(flow: Flow) -> HostKey:
    values = f.Values(flow.match)
    key = int.from_bytes(b"".join(map(values.raw, KEY_PARTS)))
    return values[TENANT], key.to_bytes(4 if key < 2**32 else 16)


@lru_cache(maxsize=16_384)
def entry_rule(tenant: int, router: int) -> Rule:
    return rule(Lfib.GATEWAY, destination(tenant, TO_GATEWAY), set_field(ROUTER, router), Table.OUTBOUND)


@lru_cache(maxsize=8192)
def router_rules(router: Topology, external: int) -> list[Rule]:
    return [*_outbound(router), *_departures(router, external), *_wire(router, external), *_inbound(router)]


def _translate(router: Topology, table: Table, tag: int = 0, **address: bytes) -> bytes:
    zone, nat = ROUTER_ZONES + router.number, actions.nat(**address) if address or not tag else b""
    return set_field(WORK, tag) + actions.track(zone, table, commit=bool(address or tag), nat=nat)


def _translated(router: Topology) -> bytes:
    """edge/firewall/rules.py tells why the zone must be matched."""
    return ROUTER(router.number) + f.CT_ZONE(ROUTER_ZONES + router.number)


def _floating(router: Topology) -> Iterator[tuple[int, Ip, Ip]]:
    """Each with its tag, and its port's address."""
    return ((tag, ip, router.floating[ip]) for tag, ip in enumerate(router.floating, 1))


def _outbound(router: Topology) -> Iterator[Rule]:
    own, has_nat, onward = ROUTER(router.number), router.plan.router.nat, (UNTRACK, Table.DEPART)
    as_router = {
        v: _translate(router, Table.TRANSLATED_OUT, source=ip.packed) for v, ip in router.outside_ips.items()
    }
    for hop in router.hops:
        if not hop.network.external and hop.prefix.version in as_router:
            steps = as_router[hop.prefix.version] if has_nat else Table.DEPART
            yield rule(Outbound.INSIDE, own + in_prefix(hop.prefix, 0), steps)
    for ip in router.outside_ips.values():
        yield rule(TranslatedOut.OWN, _translated(router) + at_address(ip.packed, 0), *onward)
    yield rule(TranslatedOut.RELATED, _translated(router) + _state(f.RELATED), *onward)
    for ip in () if has_nat else (*router.outside_ips.values(), *router.floating):
        # Or the reply would go straight to its sender, and come from the wrong address.
        yield rule(Outbound.HAIRPIN, own + at_address(ip.packed, 1), as_router[ip.version])
    for tag, ip, inner in _floating(router):
        translate = _translate(router, Table.TRANSLATED_OUT, tag, source=ip.packed)
        yield rule(Outbound.FLOATING, own + at_address(inner.packed, 0), translate)
        for source in (ip,) if has_nat else (ip, inner):
            yield rule(
                TranslatedOut.OWN, _translated(router) + WORK(tag) + at_address(source.packed, 0), *onward
            )


def _departures(router: Topology, external: int) -> Iterator[Rule]:
    own, leave = ROUTER(router.number), set_field(TENANT, external) + set_field(f.ETH_SRC, router.mac)
    for hop in (hop for hop in router.hops if hop.network.external):
        to = set_field(KEY, int(hop.via or 0))
        to += b"" if hop.via else move(f.ADDRESSES[f.family(hop.prefix[0].packed)][1], KEY)
        below = 128 - hop.prefix.prefixlen
        yield rule(Depart.LONGEST, own + in_prefix(hop.prefix, 1), leave, to, Table.NEXT_HOP, below=below)
    meter = Budget.ROUTER_NEXT_HOPS.of(router.number)
    yield rule(NextHop.UNKNOWN, own, _FROM_OUTSIDE, set_field(KEY, 0), punt(Reason.NEXT_HOP), meter=meter)


def _wire(router: Topology, external: int) -> Iterator[Rule]:
    own, enter = TENANT(external), set_field(ROUTER, router.number)
    for ip in (one.packed for one in (*router.outside_ips.values(), *router.floating)):
        answer = arp_answer(router.mac, ip) if len(ip) == 4 else enter + _TELL_AGENT
        yield rule(Wire.REQUEST, own + asks_for(ip), answer)
        yield rule(
            NextHop.HAIRPIN, own + has_key(int.from_bytes(ip)), set_field(f.ETH_DST, router.mac), Table.WIRE
        )
    # From here on it counts against one of the router's networks, and may go out of any port.
    afresh = _FROM_OUTSIDE + b"".join(set_field(one, 0) for one in (KEY, ORIGIN, PEER, WORK))
    afresh += set_field(TENANT, min(router.inside)) + FROM_NO_PORT
    check = actions.check_larger(router.least_mtu + ETHERNET, FLAGS, Flag.OVERSIZED)
    yield rule(
        Wire.ROUTER, destination(external, router.mac) + f.VLAN_VID(0), afresh, enter, check, Table.INBOUND
    )


def _inbound(router: Topology) -> Iterator[Rule]:
    own, has_nat = ROUTER(router.number), router.plan.router.nat
    errors, echoes = Budget.ROUTER_ERRORS.of(router.number), Budget.ROUTER_ECHOES.of(router.number)
    yield from (rule(Inbound.SPOOFED, own + in_prefix(subnet, 0)) for subnet, _ in router.subnets)
    yield rule(TranslatedIn.REPLY, _translated(router) + WORK(0) + _state(f.REPLY), UNTRACK, _INWARD)
    yield rule(Inbound.TOO_LARGE, own + Flag.OVERSIZED.match(), punt(Reason.ROUTER), meter=errors)
    for version, ip in router.outside_ips.items():
        kind = f.family(ip.packed)
        yield from (
            rule(Inbound.EXPIRED, own + one, punt(Reason.ROUTER), meter=echoes) for one in expiring(kind)
        )
        yield rule(
            Inbound.TRANSLATED, own + at_address(ip.packed, 1), _translate(router, Table.TRANSLATED_IN)
        )
        icmp, icmp_type = (f.ICMP, f.ICMP_TYPE) if version == 4 else (f.ICMPV6, f.ICMPV6_TYPE)
        ping = at_address(ip.packed, 1) + f.IP_PROTO(icmp) + icmp_type(ECHO_REQUEST[version])
        yield rule(TranslatedIn.PING, _translated(router) + ping, UNTRACK, punt(Reason.ROUTER), meter=echoes)
    for tag, ip, inner in _floating(router):
        translate = _translate(router, Table.TRANSLATED_IN, tag, target=inner.packed)
        yield rule(Inbound.TRANSLATED, own + at_address(ip.packed, 1), translate)
        yield rule(
            TranslatedIn.FLOATING,
            _translated(router) + WORK(tag) + at_address(inner.packed, 1),
            UNTRACK,
            _INWARD,
        )
        if not has_nat:  # or the reply would be taken for a new connection, and get the floating IP
            remember = _translate(router, Table.TRANSLATED_IN, tag)
            yield rule(Inbound.FLOATINGS_PORT, own + at_address(inner.packed, 1), remember)
    for hop in () if has_nat else router.hops:
        if not hop.network.external:
            yield rule(Inbound.PLAIN, own + in_prefix(hop.prefix, 1), _INWARD)
