"""What a grouping leaves to central, and the guest filters that lessen it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .matrix import Matrix, as_matrix

Groups = tuple[tuple[str, ...], ...]
Filters = int | Mapping[str, int]
Labels = NDArray[np.int32]


@dataclass(frozen=True)
class Grouping:
    """Groups and guests, with their shares (0 to 1) of the traffic between different switches."""

    groups: Groups
    guests: Mapping[str, tuple[str, ...]]
    """For each switch that has any, the outside switches whose filters it holds, busiest first."""
    inter_group_share: float
    central_share: float
    """The part of the traffic whose sender has the receiver neither in its group nor as a guest."""


def evaluate(
    matrix: Any, groups: Iterable[Iterable[str]], guests: Mapping[str, Iterable[str]] | None = None
) -> Grouping:
    """Scores groups on any traffic. A switch that they do not name is alone."""
    matrix, groups = as_matrix(matrix), frozen(groups)
    held = {name: tuple(others) for name, others in (guests or {}).items()}
    weights = _scaled(matrix)
    total = float(weights.sum()) or 1.0
    crossing = float(weights[reaches_central(matrix, groups, {})].sum()) / total
    if not held:
        return Grouping(groups, held, crossing, crossing)
    left = float((weights * leaning(matrix))[reaches_central(matrix, groups, held)].sum()) / total
    return Grouping(groups, held, crossing, min(left, crossing))


def leaning(matrix: Matrix) -> NDArray[np.float64] | float:
    """For each stored entry, what its row sends to its column, over half of the pair's traffic."""
    return 1.0 if matrix.sent is None else 2 * (matrix.sent / matrix.weights.data)


def reaches_central(matrix: Matrix, groups: Groups, guests: Mapping[str, Iterable[str]]) -> NDArray[np.bool_]:
    """For each stored entry, whether its row's switch lacks the filter of its column's."""
    labels, starts, columns = labels_of(matrix, groups), matrix.weights.indptr, matrix.weights.indices
    lacking: NDArray[np.bool_] = np.repeat(labels, np.diff(starts)) != labels.take(columns)
    index, held = matrix.index, np.zeros(len(labels), np.bool_)
    for name, others in guests.items():
        if name in index:
            row = slice(starts[index[name]], starts[index[name] + 1])
            known = [index[other] for other in others if other in index]
            held[known] = True
            lacking[row] &= ~held[columns[row]]
            held[known] = False
    return lacking


def choose_guests(
    matrix: Any, groups: Iterable[Iterable[str]], filters: Filters
) -> dict[str, tuple[str, ...]]:
    """Fills the slots that its group leaves each switch with the outsiders that it sends to most.

    A switch that a mapping of `filters` does not name gets no guests.
    """
    matrix, groups = as_matrix(matrix), frozen(groups)
    labels = labels_of(matrix, groups)
    peers = np.array([len(members) - 1 for members in groups] + [0] * len(labels), dtype=np.int64)
    spare = budgets_of(matrix.names, filters, unnamed=0) - peers[labels]
    starts, columns = matrix.weights.indptr, matrix.weights.indices
    weights = matrix.weights.data if matrix.sent is None else matrix.sent
    guests = {}
    for row in np.flatnonzero(spare > 0).tolist():
        span = slice(starts[row], starts[row + 1])
        outside = (labels[columns[span]] != labels[row]) & (weights[span] > 0)
        best = columns[span][outside][np.argsort(-weights[span][outside], kind="stable")[: spare[row]]]
        if best.size:
            guests[matrix.names[row]] = tuple(matrix.names[column] for column in best.tolist())
    return guests


def centrality(matrix: Any, groups: Iterable[Iterable[str]]) -> tuple[float, ...]:
    """For each group, its inner traffic over all traffic with an end in it; 1 if it has none."""
    matrix, groups = as_matrix(matrix), frozen(groups)
    weights, crossing = _scaled(matrix), reaches_central(matrix, groups, {})
    sources = np.repeat(labels_of(matrix, groups), np.diff(matrix.weights.indptr))
    inside = np.bincount(sources, weights * ~crossing, len(groups))[: len(groups)] / 2
    leaving = np.bincount(sources, weights * crossing, len(groups))[: len(groups)]
    return tuple(
        float(own / (own + out)) if own + out else 1.0 for own, out in zip(inside, leaving, strict=True)
    )


def scored(matrix: Matrix, groups: Groups, filters: Filters | None) -> Grouping:
    return evaluate(matrix, groups, None if filters is None else choose_guests(matrix, groups, filters))


def frozen(groups: Iterable[Iterable[str]]) -> Groups:
    result = tuple(tuple(members) for members in groups)
    seen: set[str] = set()
    for members in result:
        for name in members:
            if name in seen:
                raise ValueError(f"switch {name!r} is in the groups twice")
            seen.add(name)
    return result


def labels_of(matrix: Matrix, groups: Groups) -> Labels:
    """Each row's place in `groups`, or a label of its own past their end."""
    place = {name: label for label, members in enumerate(groups) for name in members}
    labels = np.array([place.get(name, -1) for name in matrix.names], dtype=np.int32)
    alone = np.flatnonzero(labels < 0)
    labels[alone] = len(groups) + np.arange(len(alone))
    return labels


def budgets_of(names: tuple[str, ...], filters: Filters, unnamed: int) -> Labels:
    counts = [filters.get(name, unnamed) for name in names] if isinstance(filters, Mapping) else [filters]
    if min(counts, default=0) < 0:
        raise ValueError(f"a filter budget cannot be negative, and one is {min(counts)}")
    return np.resize(np.array([min(count, 2**30) for count in counts], dtype=np.int32), len(names))


def _scaled(matrix: Matrix) -> NDArray[np.float64]:
    """Weights of at most 1, so that no sum of them overflows."""
    weights: NDArray[np.float64] = matrix.weights.data
    return weights / float(weights.max(initial=np.finfo(float).tiny))
