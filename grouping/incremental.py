"""IncUpdate: mends groups after the traffic has changed."""

from collections.abc import Iterable
from typing import Any

from .initial import group
from .matrix import Matrix, as_matrix
from .score import Filters, Grouping, frozen, scored

MOVE_COST = 0.02


def inc_update(
    matrix: Any,
    groups: Iterable[Iterable[str]],
    limit: int,
    *,
    previous: Matrix | None = None,
    filters: Filters | None = None,
    move_cost: float = MOVE_COST,
    target: float = 0.0,
    seed: int = 0,
) -> Grouping:
    """Returns groups over every switch of `matrix` and of `groups`."""
    matrix, groups = as_matrix(matrix), frozen(groups)
    named = [name for members in groups for name in members]
    matrix = matrix.over(dict.fromkeys([*matrix.names, *named]))
    kept, fresh = scored(matrix, groups, filters), group(matrix, limit, filters=filters, seed=seed)
    valid = len(named) == len(matrix.names) and all(len(members) <= limit for members in groups)
    return kept if valid and kept.central_share <= fresh.central_share + move_cost else fresh
