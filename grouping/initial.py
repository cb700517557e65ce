"""IniGroup: groups from scratch."""

from typing import Any

import numpy as np

from .matrix import as_matrix
from .score import Filters, Grouping, scored


def group(
    traffic: Any, limit: int, *, filters: Filters | None = None, seed: int = 0, budget: float | None = None
) -> Grouping:
    """Groups of at most `limit` switches, by merging along the heaviest pairs."""
    matrix = as_matrix(traffic)
    if limit < 1:
        raise ValueError(f"the group size limit must be at least 1, not {limit}")
    if isinstance(filters, int):
        limit = min(limit, filters + 1)
    home = {name: [name] for name in matrix.names}
    pairs = list(matrix.pairs())
    for position in np.argsort([-weight for _, _, weight in pairs], kind="stable"):
        one, other = home[pairs[position][0]], home[pairs[position][1]]
        if one is not other and len(one) + len(other) <= limit:
            one += other
            home.update(dict.fromkeys(other, one))
    return scored(matrix, tuple(dict.fromkeys(map(tuple, home.values()))), filters)
