"""Indexes a trace by route, which is an edge and a destination host, and cuts it into short steps."""

from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from ...traffic import Flows, Placement, Trace
from ...traffic.aggregate import PairTotals
from ...traffic.flows import BATCH_ROWS, Floats
from .traffic import answered, nothing_to_carry, tunneled

Numbers = NDArray[np.int64]


class Routes:
    """Sorted by edge, then host. Memory grows with the routes, and not with the flows.

    Route i leads from the switch `edge[i]` to the endpoint `host[i]` on the switch `owner[i]`. Those two
    switches are `pair_edge[pair[i]]` and `pair_owner[pair[i]]`. With `replies`, each flow is followed by
    one the other way, which counts like any other.
    """

    def __init__(self, trace: Trace, placement: Placement, replies: bool = False) -> None:
        self.trace, self.replies = trace, replies
        self.sites = placement.locate(trace.endpoints)
        self.left_out: Counter[str] = Counter()
        totals = PairTotals()
        for batch in self.carried(trace, self.left_out):
            totals.add(self.sites.switch[batch.src], batch.dst, batch.weight)
        found = totals.pairs()
        if not len(found):
            raise nothing_to_carry(trace.name, self.left_out)
        self.flows = float(found.weight.sum())
        self.edge, self.host = found.src.astype(np.int64), found.dst.astype(np.int64)
        self.owner = self.sites.switch[self.host].astype(np.int64)
        pairs, self.pair = np.unique(self.edge << 32 | self.owner, return_inverse=True)
        self.pair_edge, self.pair_owner = np.divmod(pairs, 1 << 32)
        self.keys = self.edge << 32 | self.host

    def __len__(self) -> int:
        return len(self.keys)

    def of_edge(self, edge: int) -> slice:
        return slice(*np.searchsorted(self.edge, (edge, edge + 1)).tolist())

    def pairs_of(self, edge: int) -> slice:
        return slice(*np.searchsorted(self.pair_edge, (edge, edge + 1)).tolist())

    def pairs_in(self, flows: Flows) -> Numbers:
        """The pair of each row that `carried` has given."""
        keys = self.sites.switch.take(flows.src).astype(np.int64) << 32 | flows.dst
        return np.asarray(self.pair[np.searchsorted(self.keys, keys)])

    def carried(self, batches: Iterable[Flows], left_out: Counter[str] | None = None) -> Iterator[Flows]:
        flows = tunneled(batches, self.sites, left_out)
        return map(answered, flows) if self.replies else flows

    def steps(self, batches: Iterable[Flows], start: float, length: int) -> Iterator["Step"]:
        """Skips steps with no flows. A very busy step comes in several parts."""
        waiting: list[Flows] = []
        for batch in self.carried(batches):
            flows = Flows.join([*waiting, batch])
            assert flows.time is not None
            numbers = (flows.time - start) // length
            last = int(np.searchsorted(numbers, numbers[-1]))
            cut = last if len(flows) - last < 4 * BATCH_ROWS else len(flows)
            yield from self._split(flows[:cut], start, length)
            waiting = [flows[cut:]]
        for flows in waiting:
            yield from self._split(flows, start, length)

    def _split(self, flows: Flows, start: float, length: int) -> Iterator["Step"]:
        assert flows.time is not None
        time = flows.time - start
        numbers = time // length
        firsts = np.flatnonzero(np.diff(numbers, prepend=-1)).tolist()
        keys = self.sites.switch.take(flows.src).astype(np.int64) << 32 | flows.dst
        for rows in map(slice, firsts, [*firsts[1:], len(flows)]):
            yield Step(self, int(numbers[rows.start]) * length, time[rows], keys[rows], flows.weight[rows])


class Step:
    """Flows that lie closer together than a rule's idle timeout, summed by route.

    No rule that one of them uses can expire before the last, so each route needs one decision.
    """

    def __init__(self, routes: Routes, start: int, time: Floats, keys: Numbers, weight: Floats) -> None:
        self.start = start
        self.time, self.weight = time, weight
        keys, self.place = np.unique(keys, return_inverse=True)
        self.routes = np.searchsorted(routes.keys, keys)
        self.flows = np.bincount(self.place, weight)
        self.first_row, self.last = np.full(len(keys), len(time)), np.zeros(len(keys))
        np.minimum.at(self.first_row, self.place, np.arange(len(time)))
        np.maximum.at(self.last, self.place, time)
        self.first = time[self.first_row]
        self._all = routes

    def split_off(self, rows: Numbers) -> list["Step"]:
        """One flow of each of these rows as a step, and the rest as another."""
        keys, rest = self._all.keys[self.routes[self.place]], self.weight.copy()
        rest[rows] -= 1
        parts = (np.sort(rows), np.ones(len(rest))), (np.flatnonzero(rest), rest)
        return [
            Step(self._all, self.start, self.time[at], keys[at], weight[at])
            for at, weight in parts
            if len(at)
        ]
