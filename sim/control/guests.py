"""Guests on demand over a trace: which requests bring a filter, and when an edge drops one."""

import numpy as np

from ...edge.group.guests import LIFETIME, LIFETIME_WHEN_FULL
from ...traffic.flows import Floats
from .costs import Cost
from .coverage import Coverage
from .plane import Plane
from .routes import Numbers, Routes, Step
from .rules import Rules


class Demand:
    """Central's own code grants each filter. The edges' dropping of unused ones is modelled."""

    def __init__(self, routes: Routes, plane: Plane, rules: Rules, coverage: Coverage) -> None:
        self.cost = Cost()
        self._routes, self._plane, self._rules, self._coverage = routes, plane, rules, coverage
        self._budget = plane.central.settings.filters
        self._used_at = np.zeros(len(routes.pair_edge))
        self._on_demand = np.zeros(len(routes.pair_edge), np.bool_)

    def recall(self, used_at: Floats) -> None:
        """Gives each edge the guests that it used last, by pair, at these times before the start."""
        pairs = np.flatnonzero(~self._coverage.held & (used_at >= -LIFETIME))
        pairs = pairs[np.argsort(-used_at[pairs], kind="stable")]
        pairs = pairs[self._fit(self._routes.pair_edge[pairs])]
        self._used_at[pairs] = used_at[pairs]
        self._grant(pairs, None)

    def regrouped(self) -> None:
        routes = self._routes
        for edge in range(len(self._plane.peers)):
            span = routes.pairs_of(edge)
            self._on_demand[span] = np.isin(routes.pair_owner[span], self._plane.on_demand(edge))

    def first_rows(self, step: Step) -> Numbers:
        """The rows whose flows bring a filter, in the order of time. Call `grant` once they have asked."""
        self._drop_unused(step.start)
        routes, pairs = self._routes, self._routes.pair[step.routes]
        np.maximum.at(self._used_at, pairs, step.last)
        has_room = self._coverage.filters[routes.edge[step.routes]] < self._budget
        rows = np.sort(step.first_row[~self._coverage.held[pairs] & has_room & self._rules.is_unruled(step)])
        rows = rows[np.sort(np.unique(pairs[step.place[rows]], return_index=True)[1])]
        return np.asarray(rows[self._fit(routes.edge[step.routes[step.place[rows]]])])

    def grant(self, step: Step) -> None:
        self._grant(self._routes.pair[step.routes], self.cost)

    def _fit(self, edges: Numbers) -> Numbers:
        """The places of the wishes that their edges have room for, if the earlier ones go first."""
        order = np.argsort(edges, kind="stable")
        ahead = np.arange(len(edges)) - np.searchsorted(edges[order], edges[order])
        return np.sort(order[self._coverage.filters[edges[order]] + ahead < self._budget])

    def _grant(self, pairs: Numbers, cost: Cost | None) -> None:
        edges, owners = self._routes.pair_edge[pairs].tolist(), self._routes.pair_owner[pairs].tolist()
        self._plane.grant(list(zip(edges, owners, strict=True)), cost)
        self._changed(pairs)

    def _drop_unused(self, now: float) -> None:
        """An edge notices a use at its next review, so a guest always outlasts its lifetime by a little."""
        routes = self._routes
        is_full = self._coverage.filters[routes.pair_edge] >= self._budget
        lifetime = np.where(is_full, LIFETIME_WHEN_FULL, LIFETIME)
        pairs = np.flatnonzero(self._on_demand & (now - self._used_at > lifetime))
        for edge in np.unique(routes.pair_edge[pairs]).tolist():
            self._plane.drop(
                edge, routes.pair_owner[pairs[routes.pair_edge[pairs] == edge]].tolist(), self.cost
            )
        if len(pairs):
            self._changed(pairs)

    def _changed(self, pairs: Numbers) -> None:
        self._rules.guests_changed(pairs)
        self._coverage.follow(np.unique(self._routes.pair_edge[pairs]).tolist())
        self._on_demand[pairs] = self._coverage.held[pairs]
