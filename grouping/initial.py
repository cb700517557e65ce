"""IniGroup: groups from scratch."""

import math
import operator
from typing import Any

from .graph import SECOND, Graph
from .guests import filled, search_with_guests
from .matrix import Matrix, as_matrix
from .score import Filters, Grouping, Groups, Labels, budgets_of, scored
from .search import search

BUDGET = 2.0
"""Seconds, by default, for up to `BUDGET_SWITCHES` switches. It grows in proportion beyond that."""
BUDGET_SWITCHES = 4000


def group(
    traffic: Any, limit: int, *, filters: Filters | None = None, seed: int = 0, budget: float | None = None
) -> Grouping:
    """Splits the switches into groups of at most `limit`, leaving as little as it can to central.

    `traffic` is a Matrix, a networkx graph, or a sparse or dense square matrix. With `filters`, a
    number for all switches or one for each, a switch's peers and guests together never exceed it.
    `budget` is in approximate seconds of one core. Work is counted, not timed, so the same
    arguments give the same result.
    """
    matrix, limit = as_matrix(traffic), checked_limit(limit)
    filters = filled(matrix.names, filters, limit)
    return scored(
        matrix, named(matrix, initial_labels(matrix, limit, filters, seed, budget, metis=True)), filters
    )


def initial_labels(
    matrix: Matrix, limit: int, filters: Filters | None, seed: int, budget: float | None, *, metis: bool
) -> Labels:
    graph, work = Graph.of(matrix), work_for(len(matrix.names), budget)
    limit = min(limit, max(len(graph), 1))
    if filters is None:
        return search(graph, limit, work, seed, metis)
    budgets = budgets_of(matrix.names, filters, unnamed=0)
    if not len(graph):
        return budgets
    return search_with_guests(matrix, graph, min(limit, int(budgets.max()) + 1), budgets, work, seed, metis)


def work_for(switches: int, budget: float | None) -> float:
    if budget is None:
        # A few dozen switches are solved long before the full budget is spent.
        budget = BUDGET * max(min(1, 0.01 + (switches / 150) ** 2), switches / BUDGET_SWITCHES)
    if not 0 <= budget < math.inf:
        raise ValueError(f"the budget must be a number of seconds, not {budget}")
    return budget * SECOND


def checked_limit(limit: int) -> int:
    if operator.index(limit) < 1:
        raise ValueError(f"the group size limit must be at least 1, not {limit}")
    return operator.index(limit)


def named(matrix: Matrix, labels: Labels) -> Groups:
    """Members are in the matrix's order, and groups in the order of their first members."""
    groups: dict[int, list[str]] = {}
    for name, label in zip(matrix.names, labels.tolist(), strict=True):
        groups.setdefault(label, []).append(name)
    return tuple(map(tuple, groups.values()))
