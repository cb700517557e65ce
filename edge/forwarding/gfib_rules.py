"""The G-FIB in the switch: the filters themselves on the patched one, and a screen on the stock one.

The patched switch tests a *batch* of filters in one rule, since going to a rule costs several times what a
test does. The peers of a batch have the same local tenants, so a tenant's frames meet only their filters.

The stock switch cannot test a filter, so its misses go to the agent. The *screen* spares that trip to a frame
that no filter can match: because its tenant has none, or because no peer has a MAC address with its last 13
bits. Those are a bitmap, with a rule for each row of 128.
"""

import struct
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import lru_cache

from ...bloom import MAX_BYTES, BloomFilter, GroupFib
from ...wire.addresses import is_routed
from ...wire.layout import FLAGS, KEY, PEER, TENANT, WORK, Flag, Table
from ...wire.links.messages import Advert
from ...wire.openflow import actions
from ...wire.openflow.actions import move, set_field
from ...wire.openflow.fields import ETH_DST
from ..hosts.ports import HostKey
from ..pipeline.bitmaps import COLUMN_BITS, halving, pick
from ..pipeline.rules import UNICAST, Rule, all_of, rule
from ..pipeline.tables import Filter, Gfib, Halve, Hit, Matched, Screen

_BATCH = 32  # the bits of a register
_ROW_BITS = 6
_GONE = all_of(Flag.SENT, Flag.IN_TURN) + UNICAST
_FIXED = (
    rule(Filter.ALREADY_SENT, _GONE),
    rule(Matched.NOTHING, WORK(0)),
    rule(Hit.ALREADY_SENT, _GONE),
    rule(Hit.PEER, Flag.HIT.match(), Flag.SENT.raised(), Table.TUNNEL),
)

_Batch = tuple[tuple[int, BloomFilter], ...]  # its first peer names it


def filter_rules(gfib: GroupFib[int], tenants: Collection[int]) -> Iterator[Rule]:
    """For the tenants that have ports here, or that this edge routes to."""
    yield from _FIXED
    tenants_of = defaultdict(list)
    for tenant in tenants:
        for peer in gfib.of_tenant(tenant):
            tenants_of[peer].append(tenant)
    alike = defaultdict(list)
    for peer in sorted(tenants_of):
        alike[peer in gfib.in_turn, tuple(tenants_of[peer])].append((peer, gfib.filters[peer]))
    tried = defaultdict(list)
    for (_, its_tenants), filters in alike.items():
        for batch in _batches(filters):
            yield from _batch_rules(batch)
            for tenant in its_tenants:
                tried[tenant].append(batch[0][0])
    for tenant, names in tried.items():
        yield _try_all(tenant, tuple(sorted(names)), gfib.in_turn.intersection(names))


def screen_rules(
    gfib: GroupFib[int], adverts: Mapping[int, Advert], tenants: Collection[int]
) -> Iterator[Rule]:
    yield rule(Screen.NEIGHBOR, Flag.NEIGHBOR.match(), Flag.MAY_MATCH.raised())  # the agent may have a note
    yield from (rule(Screen.NO_FILTER, TENANT(tenant)) for tenant in tenants if not gfib.of_tenant(tenant))
    if (endings := _endings(gfib, adverts, tenants)) is None:
        yield rule(Screen.ANY, b"", Flag.MAY_MATCH.raised())
    elif endings:
        yield from _bitmap(endings)


def is_screened_out(
    gfib: GroupFib[int], adverts: Mapping[int, Advert], tenants: Collection[int], host: HostKey
) -> bool:
    """Whether those rules send a frame for this host straight to central."""
    endings = None if len(host[1]) != 6 or is_routed(host[1]) else _endings(gfib, adverts, tenants)
    return not gfib.of_tenant(host[0]) or (
        endings is not None and not _places((host[1][4:],)) <= _places(endings)
    )


def _endings(
    gfib: GroupFib[int], adverts: Mapping[int, Advert], tenants: Iterable[int]
) -> tuple[bytes, ...] | None:
    """Those of the tenants' peers, if all have told theirs."""
    peers = sorted({peer for tenant in tenants for peer in gfib.of_tenant(tenant)})
    endings = tuple(one for peer in peers if (one := adverts[peer].endings) is not None)
    return endings if len(endings) == len(peers) else None


def _places(endings: Iterable[bytes]) -> set[int]:
    """In the bitmap."""
    numbers = (number for packed in endings for number in struct.unpack_from(f"!{len(packed) // 2}H", packed))
    return {number % 2 ** (_ROW_BITS + COLUMN_BITS) for number in numbers}


def _batches(filters: Iterable[tuple[int, BloomFilter]]) -> Iterator[_Batch]:
    """Each fits one message."""
    batch: _Batch = ()
    size = 0
    for peer, bloom in filters:
        if len(batch) == _BATCH or size + len(bloom.bits) > MAX_BYTES:
            yield batch
            batch, size = (), 0
        batch, size = (*batch, (peer, bloom)), size + len(bloom.bits)
    yield batch


@lru_cache(maxsize=128)
def _batch_rules(batch: _Batch) -> list[Rule]:
    """Nearly always one filter at most matches, and a rule for just that case spares going through all."""
    name, rules, tests, sends = PEER(batch[0][0]), [], [], []
    for bit, (peer, bloom) in enumerate(batch):
        send = set_field(PEER, peer) + actions.resubmit(Table.HIT)
        tests.append(actions.bloom((TENANT, KEY), bloom, WORK, bit, counter=peer))
        sends.append(move(WORK, FLAGS, 1, Flag.HIT, bit) + send)
        rules.append(rule(Matched.ONE, name + WORK(1 << bit), Flag.HIT.raised(), send))
    rules.append(rule(Matched.SEVERAL, name, *sends))
    return [*rules, rule(Filter.BATCH, name, set_field(WORK, 0), *tests, Table.MATCHED)]


@lru_cache(maxsize=256)
def _try_all(tenant: int, batches: tuple[int, ...], in_turn: frozenset[int]) -> Rule:
    first: list[bytes] = []
    then = [Flag.IN_TURN.raised()]
    for name in batches:
        (then if name in in_turn else first).append(set_field(PEER, name) + actions.resubmit(Table.FILTER))
    return rule(Gfib.TENANT, TENANT(tenant), *first, *then)


@lru_cache(maxsize=1)
def _bitmap(endings: tuple[bytes, ...]) -> list[Rule]:
    rows: defaultdict[int, int] = defaultdict(int)
    for place in _places(endings):
        rows[place >> COLUMN_BITS] |= 1 << place % 2**COLUMN_BITS
    mask, test = 2**_ROW_BITS - 1 << COLUMN_BITS, pick(KEY, Table.HALVE, Flag.MAY_MATCH)
    return [
        *(
            rule(Screen.ROW, ETH_DST(row << COLUMN_BITS, mask), set_field(KEY, bits), test)
            for row, bits in rows.items()
        ),
        *halving(Halve.UPPER, ETH_DST, KEY),
    ]
