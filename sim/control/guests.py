"""Guests on demand over a trace: which requests bring a filter, and when an edge drops one."""

from collections.abc import Iterable

import numpy as np

from ...edge.group.guests import LIFETIME, LIFETIME_WHEN_FULL
from .costs import Cost
from .plane import Plane
from .routes import Numbers, Routes, Step
from .rules import Rules


class Demand:
    """Central's own code grants each filter. The edges' dropping of unused ones is modelled."""

    def __init__(self, routes: Routes, plane: Plane, rules: Rules) -> None:
        self.cost = Cost()
        self._routes, self._plane, self._rules = routes, plane, rules
        self._used_at = np.zeros(len(routes.pair_edge))
        self._held, self._on_demand = np.zeros((2, len(routes.pair_edge)), np.bool_)
        self._full = np.zeros(len(plane.peers), np.bool_)
        self.follow(range(len(plane.peers)))

    def follow(self, edges: Iterable[int]) -> None:
        """These edges' G-FIBs have changed."""
        routes, plane = self._routes, self._plane
        for edge in edges:
            span = slice(*np.searchsorted(routes.pair_edge, (edge, edge + 1)).tolist())
            self._held[span] = np.isin(routes.pair_owner[span], plane.peers[edge])
            self._on_demand[span] = np.isin(routes.pair_owner[span], plane.on_demand(edge))
            self._full[edge] = len(plane.peers[edge]) >= plane.central.settings.filters

    def first_rows(self, step: Step) -> Numbers:
        """The rows whose flows bring a filter, in the order of time. Call `grant` once they have asked."""
        self._drop_unused(step.start)
        routes, pairs = self._routes, self._routes.pair[step.routes]
        np.maximum.at(self._used_at, pairs, step.last)
        wanting = ~self._held[pairs] & ~self._full[routes.edge[step.routes]] & self._rules.is_unruled(step)
        rows = np.sort(step.first_row[wanting])
        rows = rows[np.sort(np.unique(pairs[step.place[rows]], return_index=True)[1])]
        edges = routes.edge[step.routes[step.place[rows]]].tolist()
        room = {edge: self._plane.central.settings.filters - len(self._plane.peers[edge]) for edge in edges}
        fits = np.zeros(len(rows), np.bool_)
        for place, edge in enumerate(edges):
            fits[place], room[edge] = room[edge] > 0, room[edge] - 1
        return np.asarray(rows[fits])

    def grant(self, step: Step) -> None:
        pairs, routes = self._routes.pair[step.routes], self._routes
        for edge, owner in zip(
            routes.pair_edge[pairs].tolist(), routes.pair_owner[pairs].tolist(), strict=True
        ):
            self._plane.grant(edge, owner, self.cost)
        self._changed(pairs)

    def _drop_unused(self, now: float) -> None:
        routes = self._routes
        lifetime = np.where(self._full[routes.pair_edge], LIFETIME_WHEN_FULL, LIFETIME)
        pairs = np.flatnonzero(self._on_demand & (now - self._used_at >= lifetime))
        for edge in np.unique(routes.pair_edge[pairs]).tolist():
            self._plane.drop(
                edge, routes.pair_owner[pairs[routes.pair_edge[pairs] == edge]].tolist(), self.cost
            )
        if len(pairs):
            self._changed(pairs)

    def _changed(self, pairs: Numbers) -> None:
        self._rules.guests_changed(pairs)
        self.follow(np.unique(self._routes.pair_edge[pairs]).tolist())
