"""Sums a trace into a switch-to-switch matrix."""

import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from .flows import Floats, Flows, Indexes
from .placement import Placement
from .readers.files import open_trace
from .trace import Trace

if TYPE_CHECKING:
    from ..grouping import Matrix

_FEWEST_WAITING = 500_000


class PairTotals:
    """The weight of each ordered pair. Memory grows with the distinct pairs, not with the flows."""

    def __init__(self) -> None:
        self._keys: list[NDArray[np.int64]] = [np.zeros(0, np.int64)]
        self._weights: list[Floats] = [np.zeros(0)]
        self._waiting = 0

    def add(self, src: Indexes, dst: Indexes, weight: Floats) -> None:
        self._keys.append(src.astype(np.int64) << 32 | dst)
        self._weights.append(weight)
        self._waiting += len(src)
        if self._waiting > max(len(self._keys[0]) // 4, _FEWEST_WAITING):
            self._fold()

    def _fold(self) -> None:
        if not self._waiting:
            return
        keys, weights = np.concatenate(self._keys[1:]), np.concatenate(self._weights[1:])
        if (weights == 1).all():  # as in most logs. Counting needs only a sort, which is much faster
            keys, counts = np.unique(keys, return_counts=True)
            weights = counts.astype(np.float64)
        else:
            keys, inverse = np.unique(keys, return_inverse=True)
            weights = np.bincount(inverse, weights).astype(np.float64, copy=False)
        known_keys, known_weights = self._keys[0], self._weights[0]
        places = np.searchsorted(known_keys, keys)
        known = places < len(known_keys)
        known[known] = known_keys[places[known]] == keys[known]
        known_weights[places[known]] += weights[known]
        self._keys = [np.insert(known_keys, places[~known], keys[~known])]
        self._weights = [np.insert(known_weights, places[~known], weights[~known])]
        self._waiting = 0

    def pairs(self) -> Flows:
        """One untimed row for each pair, sorted by source and then destination."""
        self._fold()
        keys = self._keys[0]
        return Flows(None, (keys >> 32).astype(np.int32), keys.astype(np.int32), self._weights[0].copy())


def has_directions(source: "Matrix | Trace") -> bool:
    """A METIS graph gives only each pair's total."""
    return source.format != "metis" if isinstance(source, Trace) else source.directed


class SwitchTotals:
    """Sums batches of one trace by pair of switches."""

    def __init__(self, trace: Trace, placement: Placement | None = None) -> None:
        self._sites = (placement or trace.placement()).locate(trace.endpoints)
        self._totals = PairTotals()
        self._directed = has_directions(trace)

    def add(self, batch: Flows) -> None:
        self._totals.add(self._sites.switch[batch.src], self._sites.switch[batch.dst], batch.weight)

    def matrix(self) -> "Matrix":
        from ..grouping import Matrix  # brings in scipy, which reading alone does not need

        pairs = self._totals.pairs()
        return Matrix.from_indices(
            self._sites.switches, pairs.src, pairs.dst, pairs.weight, directed=self._directed
        )


def to_matrix(
    trace: Trace, placement: Placement | None = None, batches: Iterable[Flows] | None = None
) -> "Matrix":
    """Flows between different switches; with `batches`, only those of that part of the trace."""
    totals = SwitchTotals(trace, placement)
    for batch in trace if batches is None else batches:
        totals.add(batch)
    return totals.matrix()


def read_matrix(path: str | os.PathLike[str], placement: Placement | None = None, **options: Any) -> "Matrix":
    """`to_matrix` of `open_trace`. Use those two to learn of skipped rows."""
    return to_matrix(open_trace(path, **options), placement)
