"""Computes the rules and meters that the bridge should have. docs/pipeline.md walks through them."""

from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from ..bloom import MAC_PREFIX, V4_PREFIX, BloomFilter
from ..wire import actions, fields
from ..wire.actions import load, move, output, set_field
from ..wire.addresses import blocks
from ..wire.fields import ETH_DST, ETH_SRC, ETH_TYPE, IN_PORT, TUN_DST, TUN_ID, TUN_SRC
from ..wire.frames import ADVERTISEMENT, SOLICITATION
from ..wire.layout import (
    AGENT_ID,
    CENTRAL_ID,
    FLAGS,
    KEY,
    MAX_EDGES_PER_TENANT,
    ORIGIN,
    PEER,
    REASON,
    TENANT,
    Flag,
    Reason,
    Table,
    destination,
    to_peer,
)
from . import signals
from .cache import CacheKey
from .core import Edge
from .flowset_rules import flow_set_rules
from .guard import guard_rules
from .lfib import Port
from .policy import policy_rules
from .rules import Rule, encapsulate, punt, rule

HEARD, ANNOUNCED = 100, 90  # priorities in SOURCE, by which a restarted agent reads its hosts back
CORRECTION, LOOKUP = 200, 100  # the same in CACHE
SIGNALS = 1  # in TUNNEL: counts the agent's own frames apart from tenants'

_GROUP_BIT = b"\x01" + bytes(5)
_MULTICAST = ETH_DST(_GROUP_BIT, _GROUP_BIT)
_BOUNCED = ETH_SRC(_GROUP_BIT, _GROUP_BIT)  # no real source address has this bit, so it marks a bounce
_ARP = fields.VLAN_VID(0) + ETH_TYPE(fields.ARP)
_ICMPV6 = fields.VLAN_VID(0) + ETH_TYPE(fields.IPV6) + fields.IP_PROTO(fields.ICMPV6)
_NS, _NA = (_ICMPV6 + fields.ICMPV6_TYPE(kind) for kind in (SOLICITATION, ADVERTISEMENT))
_SIGNAL_METER, _OVERHEARD_METER = 1, 2
_SIGNAL_RATE, _OVERHEARD_RATE = 10_000, 2_000


class Tunnels(NamedTuple):
    """OpenFlow port numbers."""

    direct: int
    detour: int


def rules(edge: Edge, tunnels: Tunnels) -> Iterator[Rule]:
    """Every rule but those of the cache, which `cached_rule` gives one at a time."""
    settings, native = edge.settings, edge.forwarder.native
    lazy = settings.mode == "lazy"
    yield from _fixed(edge.address, tunnels, lazy, native and lazy, settings.rules == "flow")
    yield from policy_rules(settings.policy)
    for port in edge.lfib.ports.values():
        yield from _port(port, edge.locks.get(port.number))
    yield from _known_edges(edge.reach.roster, tunnels)
    for (tenant, mac), entry in edge.lfib.hosts.items():
        idle = 0 if entry.port.mac == mac else edge.limits.host_timeout
        yield from _host(entry.port, mac, entry.active, entry.admitted, settings.excludes(tenant, mac), idle)
    for tenant, numbers in _ports_by_tenant(edge).items():
        yield from _tenant(tenant, numbers, edge.forwarder.tenant_edges.get(tenant, frozenset()))
    if native and lazy:
        yield _gfib(tuple(edge.filters.gfib.filters))
        yield from (_filter(peer, bloom) for peer, bloom in edge.filters.gfib.filters.items())
    yield from _detours(edge, tunnels)
    if edge.flow_sets is not None:
        yield from flow_set_rules(edge.flow_sets, edge.address, tunnels.direct)
        yield rule(Table.LIMIT_PORT, 200, REASON(Reason.NEW_FLOW_SET), Table.PUNT, meter=_OVERHEARD_METER)


def cached_rule(edge: Edge, key: CacheKey) -> Rule | None:
    peers = edge.forwarder.cache.peers(key)
    if peers is None:
        return None
    steps = tuple(map(to_peer, peers)) or (Flag.SKIP_GFIB.raised(), Table.CENTRAL, Table.DECIDE)
    priority = CORRECTION if key.connection is None else LOOKUP
    match = destination(key.tenant, key.mac) + (key.connection or b"")
    return rule(Table.CACHE, priority, match, *steps, idle=edge.settings.idle_timeout)


def meters(edge: Edge) -> dict[int, int]:
    """Packets a second, by meter."""
    limits = edge.limits
    rates = {_SIGNAL_METER: _SIGNAL_RATE, _OVERHEARD_METER: _OVERHEARD_RATE}
    for numbers in _ports_by_tenant(edge).values():
        rates[_tenant_meter(numbers)] = limits.tenant_misses
        for number in numbers:
            rates[_port_meter(number, False)] = limits.port_misses
            rates[_port_meter(number, True)] = limits.port_misses // 2 + 1
    return rates


def _port_meter(number: int, neighbor: bool) -> int:
    return 3 * number + neighbor


def _tenant_meter(numbers: tuple[int, ...]) -> int:
    return 3 * numbers[0] + 2  # a tenant's own number is too large for a meter id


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
        *_to_controllers(),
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
    yield rule(Table.ARRIVE, 400, TENANT(0), punt(Reason.SIGNAL))
    yield rule(Table.ARRIVE, 300, _BOUNCED, punt(Reason.BOUNCE))
    for priority, cast, deliver in ((200, _MULTICAST, Table.FLOOD_LOCAL), (0, b"", Table.LFIB)):
        yield rule(Table.ARRIVE, priority, cast, deliver)
        for match in (_ARP, _NA):
            overhear = Flag.NEIGHBOR.raised(), punt(Reason.NEIGHBOR)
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


def _to_controllers() -> Iterator[Rule]:
    yield rule(Table.LIMIT_PORT, 20, REASON(Reason.SIGNAL), Table.PUNT, meter=_SIGNAL_METER)
    yield rule(Table.LIMIT_PORT, 10, REASON(Reason.NEIGHBOR), Table.PUNT, meter=_OVERHEARD_METER)
    yield rule(Table.LIMIT_PORT, 10, REASON(Reason.BOUNCE), Table.LIMIT_TENANT)
    yield rule(Table.PUNT, 100, REASON(Reason.ROUTE, Reason.ROUTE), actions.controller(CENTRAL_ID))
    yield rule(Table.PUNT, 1, b"", actions.controller(AGENT_ID))  # at priority 0 it would be a table miss


@lru_cache(maxsize=4096)
def _port(port: Port, lock: tuple[bytes, ...] | None) -> list[Rule]:
    match = IN_PORT(port.number)
    misses, neighbors = (_port_meter(port.number, neighbor) for neighbor in (False, True))
    return [
        rule(
            Table.CLASSIFY,
            100,
            match,
            set_field(TENANT, port.tenant),
            Table.SOURCE if lock is None else Table.GUARD,
        ),
        *(() if lock is None else guard_rules(port, lock)),
        rule(Table.LIMIT_PORT, 110, match + Flag.NEIGHBOR.match(), Table.PUNT, meter=neighbors),
        rule(Table.LIMIT_PORT, 100, match, Table.LIMIT_TENANT, meter=misses),
    ]


@lru_cache(maxsize=16_384)
def _host(port: Port, mac: bytes, active: bool, admitted: bool, excluded: bool, idle: int) -> list[Rule]:
    made = [rule(Table.LFIB, 100, destination(port.tenant, mac), output(port.number))]
    match = IN_PORT(port.number) + TENANT(port.tenant) + ETH_SRC(mac)
    steps = (Flag.SKIP_GFIB.raised(), Table.POLICY) if excluded else (Table.POLICY,)
    if not active:
        made.append(rule(Table.SOURCE, ANNOUNCED, match, *steps, punt(Reason.FIRST_FRAME)))
    elif admitted:
        made.append(rule(Table.SOURCE, HEARD, match, *steps, idle=idle))
    return made


@lru_cache(maxsize=1024)
def _tenant(tenant: int, numbers: tuple[int, ...], edges: frozenset[int]) -> list[Rule]:
    match = TENANT(tenant)
    return [
        rule(Table.FLOOD_LOCAL, 100, match, *map(output, numbers)),
        rule(Table.FLOOD_REMOTE, 100, match, *map(to_peer, sorted(edges)[:MAX_EDGES_PER_TENANT])),
        rule(Table.LIMIT_TENANT, 100, match, Table.PUNT, meter=_tenant_meter(numbers)),
    ]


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
