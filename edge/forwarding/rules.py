"""The rules that find a frame's way: ARP and ND, the order of the unicast tables, and the native G-FIB."""

from collections.abc import Iterable, Iterator
from functools import lru_cache

from ...bloom import MAC_PREFIX, V4_PREFIX, BloomFilter, GroupFib
from ...wire import frames
from ...wire.layout import FLAGS, KEY, PEER, TENANT, Flag, Reason, Table, destination, to_peer
from ...wire.openflow import actions, fields
from ...wire.openflow.actions import move, set_field
from ...wire.openflow.fields import ETH_DST, ETH_TYPE
from ...wire.openflow.messages import Flow
from ..pipeline.rules import ARP, MULTICAST, NA, NS, UNICAST, Rule, is_of, punt, rule
from ..pipeline.tables import Cache, Decide, Dispatch, Filter, Forward, Gfib, Lfib, Matched, Unmatched
from .cache import OUTSIDE, CacheKey


@lru_cache(maxsize=1)
def fixed_rules(*, lazy: bool, native: bool, per_flow: bool) -> list[Rule]:
    lookup = _native_lookup(per_flow) if native else [_miss(Reason.MISS if lazy else Reason.ROUTE)]
    return [*_dispatch(native), *_unicast(), *lookup]


def gfib_rules(gfib: GroupFib[int], tenants: Iterable[int]) -> Iterator[Rule]:
    """For the tenants that have ports here."""
    tested: dict[int, BloomFilter] = {}
    for tenant in tenants:
        if filters := gfib.of_tenant(tenant):
            tested |= filters
            yield _try_all(tenant, tuple(filters), gfib.in_turn)
    yield from (_filter(peer, bloom) for peer, bloom in tested.items())


def cached_rule(key: CacheKey, peers: tuple[int, ...], idle: int) -> Rule:
    """With no peers it leaves the frame to central."""
    steps = tuple(map(to_peer, peers)) or (Flag.SKIP_GFIB.raised(), Table.CENTRAL, Table.DECIDE)
    priority = Cache.CORRECTION if key.connection is None else Cache.LOOKUP
    return rule(priority, destination(key.tenant, key.mac) + (key.connection or b""), *steps, idle=idle)


def cache_key(flow: Flow) -> CacheKey | None:
    """Of a rule that `cached_rule` has made."""
    if not (is_of(flow, Cache.CORRECTION) or is_of(flow, Cache.LOOKUP)):
        return None
    values = fields.Values(flow.match)
    connection = frames.connection_in(values) if flow.priority == Cache.LOOKUP else None
    return CacheKey(values[TENANT], values.raw(ETH_DST), connection)


def first_peer(flow: Flow) -> int:
    """Where such a rule sends."""
    entry = flow.instructions[12:20]  # of the first action, if that is a set-field
    return int.from_bytes(entry[4:]) if entry[:4] == PEER(0)[:4] else OUTSIDE


def _key(prefix: bytes, field: fields.Field) -> bytes:
    return set_field(KEY, prefix.ljust(16, b"\0")) + move(field, KEY)


def _dispatch(native: bool) -> Iterator[Rule]:
    neighbor = Flag.NEIGHBOR.raised()
    requests = (
        (ARP + fields.ARP_OP(1), fields.ARP_SPA, _key(V4_PREFIX, fields.ARP_TPA)),
        (NS + fields.ICMPV6_CODE(0), fields.IPV6_SRC, move(fields.ND_TARGET, KEY)),
    )
    for request, sender, key in requests:
        # A probe for a duplicate address must also reach holders that nobody knows of.
        yield rule(Dispatch.DUPLICATE_PROBE, request + sender(0), Table.FORWARD)
        search = Table.FLOOD_LOCAL, *((key, Table.GFIB) if native else ()), punt(Reason.SOLICIT)
        yield rule(Dispatch.REQUEST, MULTICAST + request, neighbor, *search)
    for match in (ARP, NS, NA):
        yield rule(Dispatch.NEIGHBOR, match, neighbor, Table.FORWARD, punt(Reason.NEIGHBOR))
    yield rule(Dispatch.OTHER, b"", Table.FORWARD)
    yield rule(Forward.MULTICAST, MULTICAST, Table.FLOOD_LOCAL, Table.FLOOD_REMOTE)


def _unicast() -> Iterator[Rule]:
    yield rule(
        Forward.INSPECTED, Flag.INSPECT.match(), Flag.SKIP_GFIB.raised(), Table.INSPECTED, Table.DECIDE
    )
    yield rule(Forward.UNICAST, b"", Table.LFIB)
    yield rule(Lfib.FINAL, Flag.FINAL.match())
    yield rule(Lfib.MISS, b"", Table.CACHE)
    yield rule(Cache.SKIPPED, Flag.SKIP_GFIB.match(), Table.CENTRAL, Table.DECIDE)
    yield rule(Cache.MISS, b"", Table.CENTRAL, Table.DECIDE)
    yield rule(Decide.TO_CENTRAL, PEER(0) + Flag.SKIP_GFIB.match(), punt(Reason.ROUTE))
    yield rule(Decide.EGRESS_KNOWN, b"", Table.TUNNEL)


def _miss(reason: Reason) -> Rule:
    return rule(Decide.MISS, PEER(0), punt(reason))


def _native_lookup(per_flow: bool) -> Iterator[Rule]:
    lookup = _key(MAC_PREFIX, ETH_DST), Table.GFIB, Table.UNMATCHED
    yield rule(Decide.MISS, PEER(0), *lookup)
    gone = Flag.SENT.bit | Flag.IN_TURN.bit
    yield rule(Filter.ALREADY_SENT, FLAGS(gone, gone) + UNICAST)
    yield rule(Matched.HIT, Flag.HIT.match(), Flag.SENT.raised(), Table.TUNNEL)
    forget = set_field(KEY, 0), set_field(PEER, 0)  # so that central sees the same registers for each frame
    yield rule(Unmatched.NO_HIT, Flag.SENT.match(False), *forget, punt(Reason.ROUTE))
    # The switch counts new datapath flows. Reading a connection's fields gives each connection its own.
    for kind, addresses in fields.ADDRESSES.items() if per_flow else ():
        read = b"".join(move(field, KEY) for field in (fields.IP_PROTO, *addresses))
        yield rule(Decide.MISS_BY_ADDRESSES, PEER(0) + ETH_TYPE(kind), read, *lookup)
        for protocol, ports in fields.PORTS.items():
            match = PEER(0) + ETH_TYPE(kind) + fields.IP_PROTO(protocol)
            yield rule(Decide.MISS_BY_PORTS, match, read, *(move(port, KEY) for port in ports), *lookup)


@lru_cache(maxsize=256)
def _try_all(tenant: int, peers: tuple[int, ...], in_turn: frozenset[int]) -> Rule:
    first: list[bytes] = []
    then = [Flag.IN_TURN.raised()]
    for peer in peers:
        (then if peer in in_turn else first).append(set_field(PEER, peer) + actions.resubmit(Table.FILTER))
    return rule(Gfib.TENANT, TENANT(tenant), *first, *then)


def _filter(peer: int, bloom: BloomFilter) -> Rule:
    test = actions.bloom((TENANT, KEY), bloom, FLAGS, Flag.HIT, counter=peer)
    return rule(Filter.PEER, PEER(peer), test, Table.MATCHED)
