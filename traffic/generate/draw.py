"""Draws timed flows from a matrix, or from a trace that has no times."""

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from ..aggregate import PairTotals, has_directions
from ..endpoints import Endpoints
from ..flows import BATCH_ROWS, Floats, Flows
from ..placement import Placement, Site
from ..trace import Notes, Trace

if TYPE_CHECKING:
    from ...grouping import Matrix

MOST_FLOWS = 10**11
MOST_HOSTS = 5_000_000
DAY = 86400.0


class Arrivals:
    """Start times for `count` flows. The period is cut into as many equal slots as `curve` has values,
    each slot gets its exact share of the flows, and inside a slot they come at random."""

    def __init__(
        self, count: int, duration: float, curve: Sequence[float] = (1,), start: float = 0.0
    ) -> None:
        shares = np.asarray(curve, dtype=np.float64)
        if not 0 <= count <= MOST_FLOWS:
            raise ValueError(f"the number of flows must be from 0 to {MOST_FLOWS:,}, not {count:,}")
        if not (math.isfinite(duration) and duration > 0):
            raise ValueError("the duration must be above 0 seconds")
        if not (np.isfinite(shares).all() and (shares >= 0).all() and shares.sum() > 0):
            raise ValueError("a curve needs values from 0 up, and one above 0")
        self.count = count
        self._start, self._slot = start, duration / len(shares)
        self._ranks = np.concatenate([[0], np.rint(np.cumsum(shares) / shares.sum() * count)])

    def times(self, first: int, count: int, random: np.random.Generator) -> Floats:
        """The sorted times of `count` flows, the earliest of which is the trace's flow number `first`."""
        ranks = np.arange(first, first + count)
        slots = np.searchsorted(self._ranks, ranks, side="right") - 1
        opens, closes = self._ranks[slots], self._ranks[slots + 1]
        low, high = np.maximum(opens, first), np.minimum(closes, first + count)
        within = (low + random.random(count) * (high - low) - opens) / (closes - opens)
        # Whole microseconds are what a file holds, so a trace reads back as it was drawn.
        times: Floats = np.floor((self._start + (slots + within) * self._slot) * 1e6) / 1e6
        return np.sort(times)


def draw_flows(
    source: "Matrix | Trace",
    count: int | None = None,
    *,
    duration: float = DAY,
    curve: Sequence[float] = (1,),
    hosts_per_switch: int = 1,
    host_pairs: int | None = None,
    placement: Placement | None = None,
    seed: int = 0,
) -> tuple[Trace, Placement]:
    """`count` flows of weight 1 in time order, from 0 to `duration` seconds, and where their hosts are.

    Every pair gets its share of `count` to within one flow; by default `count` is the total weight.
    If the source has no directions, each flow gets one at random.

    With `hosts_per_switch` above 1, each endpoint S of the source becomes the hosts S-h1, S-h2 and so on,
    on the switch and in the tenant that `placement` gives S. The flows of a pair of endpoints spread
    over all pairs of their hosts, or over at most `host_pairs` of them.
    """
    names, pairs = _pairs(source)
    if hosts_per_switch < 1 or len(names) * hosts_per_switch > MOST_HOSTS:
        raise ValueError(f"there must be from 1 host on a switch to {MOST_HOSTS:,} hosts in all")
    if host_pairs is not None and host_pairs < 1:
        raise ValueError("a pair of switches needs at least 1 pair of hosts")
    if not len(pairs):
        raise ValueError("there is no traffic between different endpoints to draw flows from")
    bounds = np.cumsum(pairs.weight)
    arrivals = Arrivals(max(round(bounds[-1]), 1) if count is None else count, duration, curve)
    placement = placement or (source.placement() if isinstance(source, Trace) else Placement())
    hosts, placement = _hosts(names, hosts_per_switch, placement)
    combinations = hosts_per_switch**2

    def read(endpoints: Endpoints, notes: Notes) -> Iterator[Flows]:
        random = np.random.default_rng(seed)
        table = endpoints.indexes(hosts)
        favourite = random.integers(combinations, size=len(pairs))
        for rows in _quotas(bounds, arrivals.count, random):
            choice = random.integers(min(host_pairs or combinations, combinations), size=len(rows))
            # A stride of one more than the hosts moves both ends, and comes to every combination.
            one, other = np.divmod(
                (favourite[rows] + choice * (hosts_per_switch + 1)) % combinations, hosts_per_switch
            )
            src = table[pairs.src[rows] * hosts_per_switch + one]
            dst = table[pairs.dst[rows] * hosts_per_switch + other]
            if not has_directions(source):
                turned = random.random(len(rows)) < 0.5
                src, dst = np.where(turned, dst, src), np.where(turned, src, dst)
            yield Flows(arrivals.times(notes.records, len(rows), random), src, dst, np.ones(len(rows)))
            notes.records += len(rows)

    return Trace("drawn flows", "generated", read, endpoints=hosts), placement


def _pairs(source: "Matrix | Trace") -> tuple[Sequence[str], Flows]:
    if isinstance(source, Trace):
        totals = PairTotals()
        for batch in source:
            totals.add(batch.src, batch.dst, batch.weight)
        pairs = totals.pairs()
        return source.endpoints, pairs[(pairs.src != pairs.dst) & (pairs.weight > 0)]
    entries = source.entries()
    return source.names, Flows(None, entries.row, entries.col, entries.data)


def _hosts(names: Sequence[str], each: int, placement: Placement) -> tuple[list[str], Placement]:
    if each == 1:
        return list(names), placement
    sites: dict[str, Site] = {}
    for name in names:
        sites |= dict.fromkeys((f"{name}-h{number + 1}" for number in range(each)), placement.site(name))
    return list(sites), Placement(sites)


def _quotas(bounds: Floats, count: int, random: np.random.Generator) -> Iterator[NDArray[np.intp]]:
    """Batches of pair numbers, by systematic sampling: `count` evenly spaced marks on the summed weights.

    Each batch takes every n-th mark, so that it is a fair sample of its own and memory stays flat.
    """
    batches = -(-count // BATCH_ROWS)
    shift = random.random()
    for offset in random.permutation(batches):
        marks = (np.arange(offset, count, batches) + shift) * (bounds[-1] / count)
        yield random.permutation(np.minimum(np.searchsorted(bounds, marks, side="right"), len(bounds) - 1))
