"""The integer graph that the search works on, and the only door to the compiled kernels.

The kernels trust their arguments, so every array's type and length is settled here.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from . import _kernels
from .matrix import Matrix
from .score import Labels

Weights = NDArray[np.int64]

TOTAL = 2**50
"""What a matrix's traffic is scaled to, so that cuts are exact both as int64 and as float64."""
SECOND = 3 * 10**8
"""Units of work in about a second."""


@dataclass(frozen=True)
class Schedule:
    """One annealing run over the labels 0 to `groups` - 1. Each temperature gets the same work."""

    groups: int
    limit: int
    temperatures: NDArray[np.float64]
    work: float
    seed: int
    home: Labels | None = None
    """Where each vertex can be without paying `move_cost`; -1 if it is free to go anywhere."""
    move_cost: int = 0

    def fields(self, count: int) -> "_kernels.Schedule":
        home = np.full(count, -1, np.int32) if self.home is None else _copy(self.home, count, self.groups, -1)
        return self.groups, self.limit, home, self.move_cost, self.temperatures, int(self.work), self.seed


@dataclass(frozen=True, eq=False)
class Graph:
    """Symmetric CSR with positive weights. A vertex stands for `size` switches."""

    start: Labels
    target: Labels
    weight: Weights
    size: Labels

    @classmethod
    def of(cls, matrix: Matrix) -> Self:
        weights = matrix.weights
        scaled = weights.data / weights.data.max(initial=np.finfo(float).tiny)
        scaled *= 2 * TOTAL / (scaled.sum() or 1)
        return cls(
            weights.indptr.astype(np.int32),
            weights.indices.astype(np.int32),
            np.ceil(scaled, out=scaled).clip(1, out=scaled).astype(np.int64),
            np.ones(len(matrix.names), np.int32),
        )

    def __len__(self) -> int:
        return len(self.size)

    @property
    def bulk(self) -> int:
        """What one pass over the graph has to read."""
        return len(self.size) + len(self.target)

    @cached_property
    def degree(self) -> Labels:
        return self.start[1:] - self.start[:-1]

    @cached_property
    def source(self) -> Labels:
        return np.repeat(np.arange(len(self), dtype=np.int32), self.degree)

    @cached_property
    def grip(self) -> NDArray[np.float64]:
        """Sorted, for each vertex with traffic: roughly the temperature below which it settles."""
        if not self.weight.size:
            return np.ones(1)
        norms = np.sqrt(
            np.add.reduceat(np.square(self.weight, dtype=float), self.start[:-1][self.degree > 0])
        )
        return np.sort(norms)

    def cut(self, labels: Labels) -> int:
        return int(self.weight @ (np.repeat(labels, self.degree) != labels.take(self.target))) // 2

    def by_sent(self, leaning: NDArray[np.float64] | float) -> tuple["Graph", Weights]:
        """Each row in the order of what its vertex sends, most first; and twice those amounts."""
        sent = np.ceil(self.weight * leaning).astype(np.int64)
        order = np.lexsort((-self.weight, -sent, self.source))
        return Graph(self.start, self.target[order], self.weight[order], self.size), sent[order]

    def backbone(self, degree: int) -> "Graph":
        """About `degree` edges to a vertex: those that matter most to their lighter end."""
        if len(self.target) <= 2 * degree * len(self):
            return self
        strength = np.bincount(self.source, self.weight, len(self)).astype(np.float32)
        share = self.weight.astype(np.float32) / np.minimum(strength[self.source], strength[self.target])
        kept = np.flatnonzero(share > np.partition(share, -degree * len(self))[-degree * len(self)])
        if len(kept) < len(self):  # the weights are all alike
            return self
        start = np.searchsorted(kept, self.start).astype(np.int32)
        return Graph(start, self.target[kept], self.weight[kept], self.size)

    def contract(self, labels: Labels, count: int) -> "Graph":
        """One vertex for each label below `count`. Vertices labelled -1 are left out."""
        edges = int(self.degree[labels >= 0].sum())
        start, size = np.empty(count + 1, np.int32), np.empty(count, np.int32)
        target, weight = np.empty(edges, np.int32), np.empty(edges, np.int64)
        _kernels.contract(self._arrays, _copy(labels, len(self), count, -1), (start, target, weight, size))
        return Graph(start, target[: start[-1]], weight[: start[-1]], size)

    def among(self, vertices: NDArray[np.intp]) -> "Graph":
        labels = np.full(len(self), -1, np.int32)
        labels[vertices] = np.arange(len(vertices))
        return self.contract(labels, len(vertices))

    def cluster(self, sides: Labels, limit: int, seed: int) -> tuple[Labels, int]:
        """Tight clusters of at most `limit` switches, each within one side; and how many there are."""
        labels = np.empty(len(self), np.int32)
        return labels, _kernels.cluster(self._arrays, _copy(sides, len(self), 2**31), limit, seed, labels)

    def repair(self, labels: Labels, groups: int, limit: int) -> Labels:
        """Makes the limit certain. The vertices must be single switches, and `groups` enough for them."""
        labels = _copy(labels, len(self), groups)
        _kernels.repair(self._arrays, labels, groups, limit)
        return labels

    def anneal(self, labels: Labels, schedule: Schedule, penalty: float = math.inf) -> Labels:
        """Lowers the cut. A finite `penalty` is the price of each switch over the limit."""
        labels = _copy(labels, len(self), schedule.groups)
        _kernels.anneal(self._arrays, labels, schedule.fields(len(self)), penalty)
        return labels

    def anneal_guests(
        self, sent: Weights, labels: Labels, schedule: Schedule, filters: Labels, cohesion: float
    ) -> Labels:
        """Lowers what is left to central, in a graph from `by_sent`. Higher labels stay as they are."""
        labels = _copy(labels, len(self), 2**31)
        movable = np.flatnonzero(labels < schedule.groups).astype(np.int32)
        if np.bincount(labels[movable]).max(initial=0) > schedule.limit:
            raise ValueError("a group is over the limit")
        fields, filters = schedule.fields(len(self)), _copy(filters, len(self), 2**31)
        _kernels.anneal_guests(self._arrays, self._fitting(sent), labels, fields, movable, filters, cohesion)
        return labels

    def anneal_hubs(self, labels: Labels, schedule: Schedule, hubs: NDArray[np.intp]) -> Labels:
        """Lowers the cut by moving hubs. Vertices that no group wants get the label `schedule.groups`."""
        labels, listed = _copy(labels, len(self), schedule.groups), _copy(hubs, len(hubs), len(self))
        if np.bincount(labels).max(initial=0) > schedule.limit or not self.degree[listed].all():
            raise ValueError("a group is over the limit, or a hub has no neighbour")
        _kernels.anneal_hubs(self._arrays, labels, schedule.fields(len(self)), listed)
        return labels

    def guest_loss(self, sent: Weights, labels: Labels, vertices: NDArray[np.intp], filters: Labels) -> int:
        """Twice the traffic that these whole groups send to central, in a graph from `by_sent`."""
        own = labels[vertices]
        slots = (filters[vertices] - (np.bincount(own)[own] - 1)).astype(np.int32)
        labels, listed = _copy(labels, len(self), 2**31), _copy(vertices, len(vertices), len(self))
        return _kernels.guest_loss(self._arrays, self._fitting(sent), labels, listed, slots)

    def _fitting(self, sent: Weights) -> Weights:
        if sent.shape != self.weight.shape:
            raise ValueError(f"expected {len(self.weight)} weights")
        return sent

    @property
    def _arrays(self) -> "_kernels.Graph":
        return self.start, self.target, self.weight, self.size


def compact(labels: Labels) -> Labels:
    """The same groups, numbered from 0 without gaps."""
    return (np.cumsum(np.bincount(labels) > 0, dtype=np.int32) - 1)[labels]


def _copy(values: NDArray[np.signedinteger], count: int, bound: int, least: int = 0) -> Labels:
    if len(values) != count or (count and not least <= values.min() <= values.max() < bound):
        raise ValueError(f"expected {count} values from {least} to {bound - 1}")
    return values.astype(np.int32)
