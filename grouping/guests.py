"""Groups and guest filters chosen together.

Guests alone would leave the least to central: with no groups, every switch could hold just the
filters that it uses most. But central has to relay each guest filter, while a group keeps its own
state and watches its own members. So traffic that leaves a group has a small cost even when a guest
filter covers it, and groups are as large as they can be without crowding out useful guests.
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from .graph import Graph, Schedule, compact
from .matrix import Matrix
from .operators import Operators, cooling
from .score import Filters, Labels, leaning
from .search import search

COHESION = 0.02
"""The cost of a flow between groups, beside 1 more if it reaches central."""


class GuestModel:
    """Prices and refines labels for switches that each hold a limited number of filters."""

    def __init__(self, matrix: Matrix, graph: Graph, filters: Labels, limit: int) -> None:
        self.graph, self._sent = graph.by_sent(leaning(matrix))
        self.filters, self.limit = filters, limit

    def cost(self, labels: Labels) -> float:
        return self.loss(labels, np.arange(len(labels))) + COHESION * self.graph.cut(labels)

    def loss(self, labels: Labels, vertices: NDArray[np.intp]) -> float:
        """The traffic that these switches, which make up whole groups, send to central."""
        return self.graph.guest_loss(self._sent, labels, vertices, self.filters) / 2

    def anneal(self, labels: Labels, schedule: Schedule) -> Labels:
        return self.graph.anneal_guests(self._sent, labels, schedule, self.filters, COHESION)

    def pack(self, labels: Labels) -> Labels:
        """Puts groups together where that takes no switch's guest away."""
        graph, sizes = self.graph, np.bincount(labels)
        wanted = (labels[graph.source] != labels[graph.target]) & (self._sent > 0)
        outsiders = np.bincount(graph.source[wanted], None, len(graph))
        most = np.full(len(sizes), self.limit)
        np.minimum.at(most, labels, self.filters + 1 - outsiders)
        place, host = np.arange(len(sizes), dtype=np.int32), -1
        for label in np.lexsort((sizes, -most)).tolist():
            if host >= 0 and sizes[host] + sizes[label] <= most[label]:
                place[label] = host
                sizes[host] += sizes[label]
            elif host < 0 or sizes[label] < sizes[host]:
                host = label
        return compact(place[labels])


def filled(names: tuple[str, ...], filters: Filters | None, limit: int) -> Filters | None:
    """A switch that states no budget is taken to have that of a full group."""
    return {name: filters.get(name, limit - 1) for name in names} if isinstance(filters, Mapping) else filters


def within_budgets(labels: Labels, filters: Labels) -> Labels:
    """Gives a label of its own to each switch that cannot hold its group, smallest budget first."""
    labels, sizes = labels.copy(), np.bincount(labels)
    short = np.flatnonzero(filters < sizes[labels] - 1)
    for spare, vertex in enumerate(short[np.argsort(filters[short], kind="stable")].tolist(), len(sizes)):
        if filters[vertex] < sizes[labels[vertex]] - 1:
            sizes[labels[vertex]] -= 1
            labels[vertex] = spare
    return labels


def search_with_guests(
    matrix: Matrix, graph: Graph, limit: int, filters: Labels, work: float, seed: int, metis: bool
) -> Labels:
    """Starts from the best groups at several sizes, and lets each group find its own size."""
    model, do = GuestModel(matrix, graph, filters, limit), Operators(limit, seed)

    def refined(labels: Labels, heat: float, effort: float) -> Labels:
        hot = heat * COHESION * float(np.median(graph.grip))
        groups = int(labels.max()) * 5 // 4 + 3
        schedule = Schedule(groups, limit, cooling(graph, hot), effort, do.seed())
        return model.pack(model.anneal(labels, schedule))

    def start(size: int, effort: float) -> Labels:
        return compact(within_budgets(search(graph, size, effort, do.seed(), metis), filters))

    full = start(limit, 0.3 * work)
    if not model.loss(full, np.arange(len(graph))):
        return full
    starts = [full] + [start(max(1, round(limit * part)), 0.07 * work) for part in (0.8, 0.55, 0.3)]
    best = min(starts + [refined(labels, 0.3, 0.05 * work) for labels in starts], key=model.cost)
    for heat in (2, 0.7, 0.2):
        best = min(best, refined(best, heat, 0.09 * work), key=model.cost)
    return best
