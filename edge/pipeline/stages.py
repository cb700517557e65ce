"""Computes the rules and meters that the bridge should have. docs/pipeline.md walks through them."""

from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from ...bloom import MAC_PREFIX, V4_PREFIX, BloomFilter
from ...wire.addresses import blocks
from ...wire.frames import ADVERTISEMENT, SOLICITATION
from ...wire.layout import FLAGS, KEY, ORIGIN, PEER, TENANT, Flag, Reason, Table, destination, to_peer
from ...wire.openflow import actions, fields
from ...wire.openflow.actions import load, move, output, set_field
from ...wire.openflow.fields import ETH_DST, ETH_SRC, ETH_TYPE, IN_PORT, TUN_DST, TUN_ID, TUN_SRC
from ...wire.openflow.messages import Meter
from .. import signals
from ..core import Edge
from ..fabric.rules import flow_set_rules
from ..forwarding.cache import CacheKey
from ..hosts.rules import host_rules
from . import limits as limit_rules
from .policy import policy_rules
from .rules import Rule, encapsulate, punt, rule

CORRECTION, LOOKUP = 200, 100  # priorities in CACHE, by which a restarted agent reads its rules back
SIGNALS = 1  # in TUNNEL: counts the agent's own frames apart from tenants'

_GROUP_BIT = b"\x01" + bytes(5)
_MULTICAST = ETH_DST(_GROUP_BIT, _GROUP_BIT)
_BOUNCED = ETH_SRC(_GROUP_BIT, _GROUP_BIT)  # no real source address has this bit, so it marks a bounce
_ARP = fields.VLAN_VID(0) + ETH_TYPE(fields.ARP)
_ICMPV6 = fields.VLAN_VID(0) + ETH_TYPE(fields.IPV6) + fields.IP_PROTO(fields.ICMPV6)
_NS, _NA = (_ICMPV6 + fields.ICMPV6_TYPE(kind) for kind in (SOLICITATION, ADVERTISEMENT))


class Tunnels(NamedTuple):
    """OpenFlow port numbers, or 0 while a port is missing."""

    direct: int
    detour: int


def rules(edge: Edge, tunnels: Tunnels) -> Iterator[Rule]:
    """Every rule but those of the cache, which `cached_rule` gives one at a time."""
    settings, native = edge.settings, edge.forwarder.native
    lazy = settings.mode == "lazy"
    yield from _fixed(edge.address, tunnels, lazy, native and lazy, settings.rules == "flow")
    yield from policy_rules(settings.policy)
    ports = _ports_by_tenant(edge)
    yield from host_rules(edge, ports)
    yield from limit_rules.limit_rules(ports, edge.limits)
    if tunnels.direct:
        yield from _known_edges(edge.reach.roster, tunnels)
    if native and lazy:
        yield _gfib(tuple(edge.filters.gfib.filters))
        yield from (_filter(peer, bloom) for peer, bloom in edge.filters.gfib.filters.items())
    if tunnels.detour:
        yield from _detours(edge, tunnels)
    if edge.flow_sets is not None:
        yield from flow_set_rules(edge.flow_sets, edge.address, tunnels.direct)


def cached_rule(edge: Edge, key: CacheKey) -> Rule | None:
    peers = edge.forwarder.cache.peers(key)
    if peers is None:
        return None
    steps = tuple(map(to_peer, peers)) or (Flag.SKIP_GFIB.raised(), Table.CENTRAL, Table.DECIDE)
    priority = CORRECTION if key.connection is None else LOOKUP
    match = destination(key.tenant, key.mac) + (key.connection or b"")
    return rule(Table.CACHE, priority, match, *steps, idle=edge.settings.idle_timeout)


def meters(edge: Edge) -> dict[int, Meter]:
    return limit_rules.meters(_ports_by_tenant(edge), edge.limits, edge.userspace)


def _ports_by_tenant(edge: Edge) -> dict[int, tuple[int, ...]]:
    found = defaultdict(list)
    for number, port in sorted(edge.lfib.ports.items()):
        found[port.tenant].append(number)
    return {tenant: tuple(numbers) for tenant, numbers in found.items()}


def _key(prefix: bytes, field: fields.Field) -> bytes:
    return set_field(KEY, prefix.ljust(16, b"\0")) + move(field, KEY)


def _decapsulate(origin: int | None = None) -> bytes:
    source = move(TUN_SRC, ORIGIN) if origin is None else set_field(ORIGIN, origin)
    return move(TUN_ID, TENANT, 24) + source + Flag.TUNNELED.raised()


@lru_cache(maxsize=1)
def _fixed(address: int, tunnels: Tunnels, lazy: bool, native: bool, per_flow: bool) -> list[Rule]:
    return [
        *_from_hosts(native),
        *_unicast(lazy, native, per_flow),
        *_tunnel(address, tunnels),
    ]


def _from_hosts(native: bool) -> Iterator[Rule]:
    yield rule(Table.SOURCE, 200, _BOUNCED)
    yield rule(Table.SOURCE, 200, ETH_SRC(bytes(6)))
    yield rule(Table.SOURCE, 0, b"", punt(Reason.NEW_SOURCE))
    yield rule(Table.POLICY, 0, b"", Table.DISPATCH)

    neighbor = Flag.NEIGHBOR.raised()
    requests = (
        (_ARP + fields.ARP_OP(1), fields.ARP_SPA, _key(V4_PREFIX, fields.ARP_TPA)),
        (_NS + fields.ICMPV6_CODE(0), fields.IPV6_SRC, move(fields.ND_TARGET, KEY)),
    )
    for request, sender, key in requests:
        # A probe for a duplicate address must also reach holders that nobody knows of.
        yield rule(Table.DISPATCH, 300, request + sender(0), Table.FORWARD)
        steer = (key, Table.GFIB) if native else ()
        yield rule(
            Table.DISPATCH,
            200,
            _MULTICAST + request,
            neighbor,
            Table.FLOOD_LOCAL,
            *steer,
            punt(Reason.SOLICIT),
        )
    for match in (_ARP, _NS, _NA):
        yield rule(Table.DISPATCH, 100, match, neighbor, Table.FORWARD, punt(Reason.NEIGHBOR))
    yield rule(Table.DISPATCH, 0, b"", Table.FORWARD)

    yield rule(Table.FORWARD, 200, _MULTICAST, Table.FLOOD_LOCAL, Table.FLOOD_REMOTE)
    inspect = Flag.SKIP_GFIB.raised(), Table.INSPECTED, Table.DECIDE
    yield rule(Table.FORWARD, 100, Flag.INSPECT.match(), *inspect)
    yield rule(Table.FORWARD, 0, b"", Table.LFIB)


def _unicast(lazy: bool, native: bool, per_flow: bool) -> Iterator[Rule]:
    yield rule(Table.LFIB, 2, Flag.FINAL.match())
    yield rule(Table.LFIB, 0, b"", Table.CACHE)
    yield rule(Table.CACHE, 300, Flag.SKIP_GFIB.match(), Table.CENTRAL, Table.DECIDE)
    yield rule(Table.CACHE, 0, b"", Table.CENTRAL, Table.DECIDE)

    yield rule(Table.DECIDE, 200, PEER(0) + Flag.SKIP_GFIB.match(), punt(Reason.ROUTE))
    yield rule(Table.DECIDE, 0, b"", Table.TUNNEL)
    if not native:
        yield rule(Table.DECIDE, 100, PEER(0), punt(Reason.MISS if lazy else Reason.ROUTE))
        return
    lookup = _key(MAC_PREFIX, ETH_DST), Table.GFIB, Table.UNMATCHED
    yield rule(Table.DECIDE, 100, PEER(0), *lookup)
    yield rule(Table.MATCHED, 100, Flag.HIT.match(), Flag.SENT.raised(), Table.TUNNEL)
    forget = set_field(KEY, 0), set_field(PEER, 0)  # so that central sees the same registers for each frame
    yield rule(Table.UNMATCHED, 100, Flag.SENT.match(False), *forget, punt(Reason.ROUTE))
    # The switch counts new datapath flows. Reading a connection's fields gives each connection its own.
    for kind, addresses in fields.ADDRESSES.items() if per_flow else ():
        read = b"".join(move(field, KEY) for field in (fields.IP_PROTO, *addresses))
        yield rule(Table.DECIDE, 110, PEER(0) + ETH_TYPE(kind), read, *lookup)
        for protocol, ports in fields.PORTS.items():
            match = PEER(0) + ETH_TYPE(kind) + fields.IP_PROTO(protocol)
            yield rule(Table.DECIDE, 120, match, read, *(move(port, KEY) for port in ports), *lookup)


def _tunnel(address: int, tunnels: Tunnels) -> Iterator[Rule]:
    back = load(fields.NX_IN_PORT, 0, bits=16), move(ORIGIN, PEER)
    reflect = set_field(ETH_DST, signals.TO_AGENT), Flag.DIRECT.raised(), *back, Table.TUNNEL
    yield rule(Table.ARRIVE, 410, TENANT(0) + ETH_DST(signals.TO_REFLECTOR), *reflect)
    yield rule(Table.ARRIVE, 400, TENANT(0), move(ETH_SRC, TENANT, 24), punt(Reason.SIGNAL))
    yield rule(Table.ARRIVE, 300, _BOUNCED, punt(Reason.BOUNCE))
    for priority, cast, deliver in ((200, _MULTICAST, Table.FLOOD_LOCAL), (0, b"", Table.LFIB)):
        yield rule(Table.ARRIVE, priority, cast, deliver)
        for match in (_ARP, _NA):
            overhear = Flag.NEIGHBOR.raised(), Flag.NOTICE.raised(), punt(Reason.NEIGHBOR)
            yield rule(Table.ARRIVE, priority + 10, cast + match, deliver, *overhear)
    bounce = load(ETH_SRC, 1, offset=40) + b"".join(back) + actions.resubmit(Table.TUNNEL)
    yield rule(Table.LFIB, 1, Flag.TUNNELED.match(), actions.clone(bounce))

    yield rule(Table.TUNNEL, 300, PEER(address), Flag.FINAL.raised(), Table.LFIB)
    yield rule(Table.TUNNEL, 200, Flag.DIRECT.match(), encapsulate(address, tunnels.direct))
    yield rule(Table.TUNNEL, SIGNALS, TENANT(0), encapsulate(address, tunnels.direct))
    yield rule(Table.TUNNEL, 0, b"", encapsulate(address, tunnels.direct))


@lru_cache(maxsize=1)
def _known_edges(roster: frozenset[int], tunnels: Tunnels) -> list[Rule]:
    """Tunnel packets are taken from these addresses alone. Neighbouring ones share a rule."""
    made = []
    for first, size in blocks(roster):
        source = TUN_SRC(first) if size == 1 else TUN_SRC(first, 2**32 - size)
        made.append(rule(Table.CLASSIFY, 100, IN_PORT(tunnels.direct) + source, _decapsulate(), Table.ARRIVE))
    return made


@lru_cache(maxsize=1)
def _gfib(peers: tuple[int, ...]) -> Rule:
    return rule(
        Table.GFIB, 0, b"", *(set_field(PEER, peer) + actions.resubmit(Table.FILTER) for peer in peers)
    )


def _filter(peer: int, bloom: BloomFilter) -> Rule:
    test = actions.bloom((TENANT, KEY), bloom, FLAGS, Flag.HIT, counter=peer)
    return rule(Table.FILTER, 100, PEER(peer), test, Table.MATCHED)


def _detours(edge: Edge, tunnels: Tunnels) -> Iterator[Rule]:
    for peer, via in edge.detours.via.items():
        yield rule(
            Table.TUNNEL, 100, PEER(peer), encapsulate(edge.address, tunnels.detour, set_field(TUN_DST, via))
        )
    for neighbor, leg in edge.detours.legs.items():
        match = IN_PORT(tunnels.detour) + TUN_SRC(neighbor)
        if leg.onward:
            yield rule(
                Table.CLASSIFY,
                100,
                match,
                set_field(TUN_SRC, edge.address),
                set_field(TUN_DST, leg.edge),
                output(actions.IN_PORT),
            )
        else:
            yield rule(Table.CLASSIFY, 100, match, _decapsulate(leg.edge), Table.ARRIVE)
