"""Which filters each edge holds as a trace goes by, and how many flows find none for their destination."""

from collections.abc import Iterable

import numpy as np

from .plane import Census, Plane
from .routes import Numbers, Routes, Step


class Coverage:
    def __init__(self, routes: Routes, census: Census, plane: Plane) -> None:
        self.held = np.zeros(len(routes.pair_edge), np.bool_)  # by pair: the first has the second's filter
        self.filters, self._bytes = np.zeros((2, len(plane.peers)), np.int64)  # by edge
        self.uncovered = 0
        self.by_chance = 0.0  # the same, had each edge held as many filters, drawn at random
        self.most_bytes, self.most_mean_bytes = 0, 0.0
        self._routes, self._plane = routes, plane
        self._sizes = np.array([len(bloom.bits) for bloom in census.filters])
        self.follow(range(len(plane.peers)))

    def follow(self, edges: Iterable[int]) -> None:
        """These edges' G-FIBs have changed."""
        routes, marks = self._routes, np.zeros(len(self.filters), np.bool_)
        for edge in edges:
            peers, span = np.array(self._plane.peers[edge], np.intp), routes.pairs_of(edge)
            marks[peers] = True
            self.held[span] = marks[routes.pair_owner[span]]
            marks[peers] = False
            self.filters[edge], self._bytes[edge] = len(peers), self._sizes[peers].sum()
        self.most_bytes = max(self.most_bytes, int(self._bytes.max()))
        self.most_mean_bytes = max(self.most_mean_bytes, float(self._bytes.mean()))

    def count(self, step: Step, granted: Numbers) -> None:
        """Call before the first flow of each of the `granted` rows has brought its filter."""
        routes, rows = self._routes, np.arange(len(step.time))
        pairs, edges = routes.pair[step.routes][step.place], routes.edge[step.routes][step.place]
        lacking, filters = ~self.held[pairs], self.filters[edges]
        if len(granted):
            by_pair = granted[np.argsort(pairs[granted])]
            grant = by_pair[np.searchsorted(pairs[by_pair], pairs).clip(max=len(granted) - 1)]
            lacking &= (pairs[grant] != pairs) | (rows < grant)
            grants = np.sort(edges[granted] << 32 | granted)
            filters += np.searchsorted(grants, edges << 32 | rows) - np.searchsorted(grants, edges << 32)
        self.uncovered += int(step.weight[lacking].sum()) + len(granted)
        self.by_chance += float((step.weight * (1 - filters / (len(self.filters) - 1))).sum())
