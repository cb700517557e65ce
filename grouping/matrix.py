"""The intensity matrix: how many flows each pair of switches exchanges."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse


@dataclass(frozen=True, eq=False)
class Matrix:
    """Traffic between different switches. Build one with a `from_` method.

    `weights` is a symmetric float64 CSR array with a zero diagonal. Entries (u, v) and (v, u) both
    hold the pair's traffic in the two directions together.
    """

    names: tuple[str, ...]
    weights: sparse.csr_array

    def __post_init__(self) -> None:
        if self.weights.shape != (len(self.names),) * 2:
            raise ValueError(f"{len(self.names)} names do not fit a matrix of shape {self.weights.shape}")
        if len(self.index) != len(self.names):
            raise ValueError(f"two switches are named {Counter(self.names).most_common(1)[0][0]!r}")

    @classmethod
    def from_indices(
        cls, names: Iterable[str], sources: ArrayLike, targets: ArrayLike, weights: ArrayLike
    ) -> Self:
        """From parallel arrays of positions in `names`. Repeats and both directions are summed."""
        names = tuple(names)
        rows, columns = np.asarray(sources, dtype=np.int32), np.asarray(targets, dtype=np.int32)
        values = _checked(weights)
        keep = (rows != columns) & (values > 0)
        one_way = sparse.csr_array((values[keep], (rows[keep], columns[keep])), shape=(len(names),) * 2)
        both = sparse.csr_array(one_way + one_way.T)
        both.sort_indices()
        if not np.isfinite(both.data).all():
            raise ValueError("the traffic of one pair adds up to more than 1e308")
        return cls(names, both)

    @classmethod
    def from_pairs(cls, pairs: Mapping[tuple[str, str], float], names: Iterable[str] = ()) -> Self:
        """Sums both directions and ignores self pairs. `names` come first, with or without traffic."""
        index = {name: position for position, name in enumerate(dict.fromkeys(names))}
        ends = [index.setdefault(name, len(index)) for pair in pairs for name in pair]
        return cls.from_indices(index, ends[::2], ends[1::2], list(pairs.values()))

    @classmethod
    def from_graph(cls, graph: Any, weight: str = "weight") -> Self:
        """From any kind of networkx graph. A switch is named `str(node)`; a missing weight is 1."""
        index = {node: position for position, node in enumerate(graph.nodes)}
        edges = list(graph.edges(data=weight, default=1))
        return cls.from_indices(
            map(str, index),
            [index[source] for source, _, _ in edges],
            [index[target] for _, target, _ in edges],
            [value for _, _, value in edges],
        )

    @classmethod
    def from_array(cls, array: Any, names: Iterable[str] | None = None) -> Self:
        """From a square matrix, sparse or dense, whose switches are "0", "1", ... unless named.

        A symmetric matrix is taken to hold pair totals already. Any other has its directions summed.
        """
        if not sparse.issparse(array):
            array = _checked(array)
        if len(array.shape) != 2 or array.shape[0] != array.shape[1]:
            raise ValueError(f"a traffic matrix must be square, and this one has shape {array.shape}")
        names = tuple(map(str, range(array.shape[0]) if names is None else names))
        if len(names) != array.shape[0]:
            raise ValueError(f"{len(names)} names do not fit a matrix of shape {array.shape}")
        square = sparse.csr_array(array, dtype=np.float64)
        _checked(square.data)
        entries = square.tocoo() if (square != square.T).nnz else sparse.triu(square, format="coo")
        return cls.from_indices(names, entries.row, entries.col, entries.data)

    @cached_property
    def index(self) -> Mapping[str, int]:
        """Each switch's row."""
        return {name: position for position, name in enumerate(self.names)}

    @cached_property
    def total(self) -> float:
        """All traffic, each pair counted once."""
        with np.errstate(over="ignore"):
            return float((self.weights.data / 2).sum())

    def pairs(self) -> Iterator[tuple[str, str, float]]:
        """(switch, switch, weight) for each unordered pair that has traffic."""
        upper = sparse.triu(self.weights, format="coo")
        for row, column, value in zip(
            upper.row.tolist(), upper.col.tolist(), upper.data.tolist(), strict=True
        ):
            yield self.names[row], self.names[column], value

    def busiest(self, count: int) -> "Matrix":
        """The traffic among the `count` switches that have the most, which keep their order."""
        if count < 0:
            raise ValueError(f"cannot keep {count} switches")
        order = np.argsort(-self.weights.sum(axis=1), kind="stable")
        return self.over(self.names[row] for row in np.sort(order[:count]))

    def over(self, names: Iterable[str]) -> "Matrix":
        """The traffic among exactly these switches, in this order. Unknown ones have none."""
        names = tuple(names)
        if names == self.names:
            return self
        wanted = {name: position for position, name in enumerate(names)}
        moved = np.array([wanted.get(name, -1) for name in self.names], dtype=np.int32)
        upper = sparse.triu(self.weights, format="coo")
        rows, columns = moved[upper.row], moved[upper.col]
        keep = (rows >= 0) & (columns >= 0)
        return Matrix.from_indices(names, rows[keep], columns[keep], upper.data[keep])

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Matrix):
            return NotImplemented
        return self.names == other.names and not (self.weights != other.weights).nnz

    def __repr__(self) -> str:
        return f"<Matrix of {len(self.names)} switches, {self.weights.nnz // 2} pairs, total {self.total:g}>"


def as_matrix(traffic: Any) -> Matrix:
    if isinstance(traffic, Matrix):
        return traffic
    if hasattr(traffic, "nodes") and hasattr(traffic, "edges"):
        return Matrix.from_graph(traffic)
    if isinstance(traffic, Mapping) and not sparse.issparse(traffic):
        return Matrix.from_pairs(traffic)
    return Matrix.from_array(traffic)


def _checked(weights: ArrayLike) -> NDArray[np.float64]:
    try:
        values = np.asarray(weights, dtype=np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"traffic weights must be numbers: {error}") from None
    wrong = values[~(np.isfinite(values) & (values >= 0))]
    if wrong.size:
        raise ValueError(f"traffic weights must be finite and not negative, and one is {wrong[0]:g}")
    return values
