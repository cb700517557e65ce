"""The rules that find a frame's way: the order of the unicast tables, and the exact rules of the cache."""

from collections.abc import Iterator
from functools import lru_cache

from ...bloom import MAC_PREFIX, V4_PREFIX
from ...wire import frames
from ...wire.addresses import BY_ADDRESS
from ...wire.layout import (
    KEY,
    PEER,
    Flag,
    Reason,
    Table,
    destination,
    destination_in,
    to_peer,
)
from ...wire.openflow import fields
from ...wire.openflow.actions import move, set_field
from ...wire.openflow.fields import ETH_DST, ETH_TYPE
from ...wire.openflow.messages import Flow
from ..pipeline.rules import MULTICAST, TO_RESERVED, Rule, all_of, is_of, look_up, punt, rule
from ..pipeline.tables import (
    Ask,
    Cache,
    Decide,
    Dispatch,
    Follow,
    Forward,
    Lfib,
    Priority,
    Screen,
    Unmatched,
)
from .cache import OUTSIDE, CacheKey


@lru_cache(maxsize=1)
def fixed_rules(*, lazy: bool, native: bool, per_flow: bool) -> list[Rule]:
    return [*_forward(), *(_lookup(native, per_flow) if lazy else _all_to_central())]


@lru_cache(maxsize=1)
def routed_rules(*, native: bool, per_flow: bool) -> list[Rule]:
    """In lazy mode, on an edge that has a router."""
    if not native:
        return [rule(Screen.ROUTED, TO_RESERVED, Flag.MAY_MATCH.raised())]
    rules: list[Rule] = []
    for kind, prefix in ((fields.IPV4, V4_PREFIX), (fields.IPV6, b"")):
        lookup = look_up(prefix, fields.ADDRESSES[kind][1]), Table.GFIB, Table.UNMATCHED
        priorities = Decide.ROUTED, Decide.ROUTED_BY_PORTS
        rules += _by_connection(priorities, PEER(0) + ETH_DST(BY_ADDRESS), kind, lookup, per_flow)
    return rules


def cached_rule(key: CacheKey, peers: tuple[int, ...], idle: int) -> Rule:
    """With no peers it leaves the frame to central."""
    priority = Cache.CORRECTION if key.connection is None else Cache.LOOKUP
    table, number, _, instructions, *timeouts = _cached_but_for_match(priority, peers, idle)
    return Rule(
        table, number, destination(key.tenant, key.mac, key.connection or b""), instructions, *timeouts
    )


@lru_cache(maxsize=4096)
def _cached_but_for_match(priority: Cache, peers: tuple[int, ...], idle: int) -> Rule:
    """Checking each connection's rule against the table's declaration would take a fifth of its time."""
    steps = tuple(map(to_peer, peers)) or (Flag.SKIP_GFIB.raised(), Table.CENTRAL, Table.DECIDE)
    return rule(priority, b"", *steps, idle=idle)


def cache_key(flow: Flow) -> CacheKey | None:
    """Of a rule that `cached_rule` has made."""
    if not (is_of(flow, Cache.CORRECTION) or is_of(flow, Cache.LOOKUP)):
        return None
    values = fields.Values(flow.match)
    connection = frames.connection_in(values) if flow.priority == Cache.LOOKUP else None
    return CacheKey(*destination_in(values), connection)


def first_peer(flow: Flow) -> int:
    """Where such a rule sends, or one that the switch has learned."""
    if flow.table == Table.RECENT:  # whose action loads all of the register
        return int.from_bytes(flow.instructions[28:32])
    entry = flow.instructions[12:20]  # of the first action, if that is a set-field
    return int.from_bytes(entry[4:]) if entry[:4] == PEER(0)[:4] else OUTSIDE


def _forward() -> Iterator[Rule]:
    yield rule(Dispatch.OTHER, b"", Table.FORWARD)
    yield rule(Forward.MULTICAST, MULTICAST, Table.FLOOD_LOCAL, Table.FLOOD_REMOTE)
    yield rule(
        Forward.INSPECTED, Flag.INSPECT.match(), Flag.SKIP_GFIB.raised(), Table.INSPECTED, Table.DECIDE
    )
    yield rule(Forward.UNICAST, b"", Table.LFIB)
    yield rule(Lfib.FINAL, Flag.FINAL.match())
    yield rule(Lfib.MISS, b"", Table.CACHE)
    yield rule(Cache.SKIPPED, Flag.SKIP_GFIB.match(), Table.CENTRAL, Table.DECIDE)
    yield rule(Cache.MISS, b"", Table.CENTRAL, Table.DECIDE)
    yield rule(Decide.EGRESS_KNOWN, b"", Table.TUNNEL)


def _all_to_central() -> Iterator[Rule]:
    yield rule(Decide.MISS, PEER(0), punt(Reason.ROUTE))


def _lookup(native: bool, per_flow: bool) -> Iterator[Rule]:
    yield rule(Decide.INSPECTED, PEER(0) + Flag.INSPECT.match(), punt(Reason.ROUTE))
    yield rule(Decide.TO_CENTRAL, PEER(0) + Flag.SKIP_GFIB.match(), Table.LEASE, punt(Reason.ROUTE))
    yield from _native_lookup(per_flow) if native else [rule(Decide.MISS, PEER(0), Table.UNMATCHED)]
    forget = set_field(KEY, 0), set_field(PEER, 0)  # so that central sees the same registers for each frame
    steps = Table.RECENT, Table.FOLLOW, *[Table.SCREEN] * (not native), Table.LEASE, Table.ASK
    yield rule(Unmatched.NO_HIT, Flag.SENT.match(False), *forget, *steps)
    yield rule(Follow.UNKNOWN, PEER(0))
    yield rule(Follow.KNOWN, b"", Table.TUNNEL, Flag.SENT.raised(), set_field(PEER, 0))
    yield rule(Ask.REPLY_SENT, all_of(Flag.NEIGHBOR, Flag.SENT))
    yield rule(Ask.AGENT, all_of(Flag.AGENT, Flag.MAY_MATCH), punt(Reason.MISS))
    yield rule(Ask.CENTRAL, b"", punt(Reason.ROUTE))


def _native_lookup(per_flow: bool) -> Iterator[Rule]:
    lookup = look_up(MAC_PREFIX, ETH_DST), Table.GFIB, Table.UNMATCHED
    yield rule(Decide.MISS, PEER(0), *lookup)
    for kind in fields.ADDRESSES if per_flow else ():
        yield from _by_connection(
            (Decide.MISS_BY_ADDRESSES, Decide.MISS_BY_PORTS), PEER(0), kind, lookup, True
        )


def _by_connection(
    priorities: tuple[Priority, Priority],
    match: bytes,
    kind: int,
    lookup: tuple[bytes | Table, ...],
    per_flow: bool,
) -> Iterator[Rule]:
    """The switch counts new datapath flows. Reading a connection's fields gives each connection its own."""
    read = b"".join(move(field, KEY) for field in (fields.IP_PROTO, *fields.ADDRESSES[kind])) * per_flow
    yield rule(priorities[0], match + ETH_TYPE(kind), read, *lookup)
    for protocol, ports in fields.PORTS.items() if per_flow else ():
        with_ports = match + ETH_TYPE(kind) + fields.IP_PROTO(protocol)
        yield rule(priorities[1], with_ports, read, *(move(port, KEY) for port in ports), *lookup)
