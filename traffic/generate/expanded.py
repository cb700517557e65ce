"""The paper's expanded trace: extra flows between hosts that never talked."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..aggregate import PairTotals
from ..endpoints import Endpoints
from ..flows import Flows, Indexes
from ..ordering import interleave
from ..placement import Placement
from ..trace import Notes, Trace
from .draw import draw_flows

_ROUNDS = 20
_MOST_PAIRS = 10_000_000


def expand(
    trace: Trace,
    placement: Placement | None = None,
    *,
    extra: float = 0.3,
    hours: tuple[float, float] = (8, 24),
    new_pairs: int | None = None,
    seed: int = 0,
) -> Trace:
    """`trace` in time order, with `extra` times as many flows again during `hours` of it.

    The new flows spread evenly over `new_pairs` pairs of hosts, each within one tenant. By default the
    pairs grow by the same share as the flows. Hours count from the first flow, or from 0 where times do.
    """
    if not (0 < extra <= 100 and 0 <= hours[0] < hours[1] < math.inf):
        raise ValueError(
            "the extra share must be above 0 and at most 100, and the hours must rise from 0 or more"
        )
    if new_pairs is not None and not 1 <= new_pairs <= _MOST_PAIRS:
        raise ValueError(f"the number of new pairs must be from 1 to {_MOST_PAIRS:,}")
    totals = PairTotals()
    for batch in trace:
        totals.add(np.minimum(batch.src, batch.dst), np.maximum(batch.src, batch.dst), batch.weight)
    if trace.start is None or trace.end is None:
        raise ValueError(f"{trace.name}: the flows have no times: draw a day of flows from it first")
    opening = (0.0 if 0 <= trace.start < 3600 else trace.start) + hours[0] * 3600
    if trace.end < opening:
        raise ValueError(f"{trace.name}: the trace ends before hour {hours[0]:g}: choose earlier --hours")

    talked = totals.pairs()
    tenants = (placement or trace.placement()).locate(trace.endpoints).tenant
    silent = _silent_pairs(talked, tenants, new_pairs or math.ceil(extra * len(talked)), seed)
    if not len(silent):
        raise ValueError(f"{trace.name}: every pair of hosts in a tenant already talks")
    pairs = Trace(trace.name, "generated", lambda *_: [silent], endpoints=trace.endpoints)
    added, _ = draw_flows(pairs, round(extra * trace.flows), duration=(hours[1] - hours[0]) * 3600, seed=seed)

    def shifted() -> Iterator[Flows]:
        for batch in added:
            assert batch.time is not None
            sizes = None if trace.bytes is None else np.full(len(batch), np.nan)
            yield replace(batch, time=batch.time + opening, bytes=sizes)

    def read(_: Endpoints, notes: Notes) -> Iterator[Flows]:
        for batch in interleave(trace.in_time_order(), shifted()):
            notes.records += len(batch)
            yield batch

    return Trace(f"{trace.name}, expanded", "generated", read, endpoints=trace.endpoints)


def _silent_pairs(talked: Flows, tenants: Indexes, wanted: int, seed: int) -> Flows:
    """Up to `wanted` random pairs that are not in `talked`, whose rows have the lower index first."""
    random = np.random.default_rng([seed, 2])
    by_tenant = np.argsort(tenants, kind="stable")
    first, last = (np.searchsorted(tenants[by_tenant], tenants, side) for side in ("left", "right"))
    taken = talked.src.astype(np.int64) << 32 | talked.dst
    found = np.zeros(0, np.int64)
    for _ in range(_ROUNDS):
        one = random.integers(len(tenants), size=max(2 * wanted, 50_000))
        other = by_tenant[random.integers(first[one], last[one])]
        keys = (np.minimum(one, other) << 32 | np.maximum(one, other))[one != other]
        found = np.union1d(found, keys[~np.isin(keys, taken)])
        if len(found) >= wanted:
            break
    found = random.permutation(found)[:wanted]
    low, high = (found >> 32).astype(np.int32), found.astype(np.int32)
    turned = random.random(len(found)) < 0.5
    return Flows(None, np.where(turned, high, low), np.where(turned, low, high), np.ones(len(found)))
