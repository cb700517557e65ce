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
    hold the pair's traffic in the two directions together. That is all that groups depend on, and all
    that `==` compares. A guest filter works one way, so a `directed` matrix also keeps who sent what.
    """

    names: tuple[str, ...]
    weights: sparse.csr_array
    sent: NDArray[np.float64] | None = None
    """For each stored entry of `weights`, the part that goes from its row to its column, if that is known."""

    def __post_init__(self) -> None:
        if self.weights.shape != (len(self.names),) * 2:
            raise ValueError(f"{len(self.names)} names do not fit a matrix of shape {self.weights.shape}")
        if self.sent is not None and self.sent.shape != self.weights.data.shape:
            raise ValueError(f"{self.sent.size} directions do not fit {self.weights.nnz} entries")
        if len(self.index) != len(self.names):
            raise ValueError(f"two switches are named {Counter(self.names).most_common(1)[0][0]!r}")

    @classmethod
    def from_indices(
        cls,
        names: Iterable[str],
        sources: ArrayLike,
        targets: ArrayLike,
        weights: ArrayLike,
        *,
        directed: bool = False,
    ) -> Self:
        """From parallel arrays of positions in `names`. Repeats and both directions are summed.

        With `directed`, each weight is traffic from its source to its target, and the matrix remembers that.
        """
        names = tuple(names)
        rows, columns = np.asarray(sources, dtype=np.int32), np.asarray(targets, dtype=np.int32)
        values = _checked(weights)
        keep = (rows != columns) & (values > 0)
        one_way = sparse.csr_array((values[keep], (rows[keep], columns[keep])), shape=(len(names),) * 2)
        both = sparse.csr_array(one_way + one_way.T)
        both.sort_indices()
        if not np.isfinite(both.data).all():
            raise ValueError("the traffic of one pair adds up to more than 1e308")
        return cls(names, both, _spread_over(both, one_way) if directed else None)

    @classmethod
    def from_pairs(
        cls, pairs: Mapping[tuple[str, str], float], names: Iterable[str] = (), *, directed: bool = False
    ) -> Self:
        """Sums both directions and ignores self pairs. `names` come first, with or without traffic."""
        index = {name: position for position, name in enumerate(dict.fromkeys(names))}
        ends = [index.setdefault(name, len(index)) for pair in pairs for name in pair]
        return cls.from_indices(index, ends[::2], ends[1::2], list(pairs.values()), directed=directed)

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
            directed=graph.is_directed(),
        )

    @classmethod
    def from_array(cls, array: Any, names: Iterable[str] | None = None) -> Self:
        """From a square matrix, sparse or dense, whose switches are "0", "1", ... unless named.

        A symmetric matrix is taken to hold pair totals already. Any other holds traffic from row to column.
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
        directed = bool((square != square.T).nnz)
        entries = square.tocoo() if directed else sparse.triu(square, format="coo")
        return cls.from_indices(names, entries.row, entries.col, entries.data, directed=directed)

    @property
    def directed(self) -> bool:
        """If not, half of each pair's traffic is taken to go each way."""
        return self.sent is not None

    def undirected(self) -> "Matrix":
        """The same totals with half going each way. Its shares are those of flows that all get a reply."""
        return Matrix(self.names, self.weights)

    def entries(self) -> sparse.coo_array:
        """All traffic once: from row to column, or above the diagonal if the matrix has no directions."""
        if self.sent is None:
            return sparse.triu(self.weights, format="coo")
        both, used = self.weights.tocoo(), self.sent > 0
        return sparse.coo_array((self.sent[used], (both.row[used], both.col[used])), shape=both.shape)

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
        entries = self.entries()
        rows, columns = moved[entries.row], moved[entries.col]
        keep = (rows >= 0) & (columns >= 0)
        return Matrix.from_indices(
            names, rows[keep], columns[keep], entries.data[keep], directed=self.directed
        )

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


def _spread_over(both: sparse.csr_array, one_way: sparse.csr_array) -> NDArray[np.float64]:
    """The values of `one_way`, placed as those of `both` are, which has all of its entries and more."""
    one_way.sort_indices()
    ones = [
        sparse.csr_array((np.ones(part.nnz, np.int8), part.indices, part.indptr), shape=part.shape)
        for part in (both, one_way)
    ]
    sent = np.zeros(both.nnz)
    sent[(ones[0] + ones[1]).data > 1] = one_way.data
    return sent


def _checked(weights: ArrayLike) -> NDArray[np.float64]:
    try:
        values = np.asarray(weights, dtype=np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"traffic weights must be numbers: {error}") from None
    wrong = values[~(np.isfinite(values) & (values >= 0))]
    if wrong.size:
        raise ValueError(f"traffic weights must be finite and not negative, and one is {wrong[0]:g}")
    return values
