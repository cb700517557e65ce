"""Splits the groups into disjoint sets that can be reworked one at a time, or side by side."""

import numpy as np
from numpy.typing import NDArray

from .graph import Graph
from .score import Labels

FOLLOWED_TIES = 12


def related(ties: Graph, span: int, random: np.random.Generator) -> list[list[int]]:
    """Sets of up to `span` groups, each grown from a random one along heavy ties, with some chance in it.

    `ties` has a vertex for each group.
    """
    keys = ties.weight * random.random(len(ties.weight)) ** 2
    start = ties.start.tolist()
    free = dict.fromkeys(random.permutation(len(ties)).tolist())
    regions = []
    while free:
        region, pull = [free.popitem()[0]], dict[int, float]()
        while free and len(region) < span:
            first, end = start[region[-1] : region[-1] + 2]
            row = first + keys[first:end].argsort()[-FOLLOWED_TIES:]
            for other, key in zip(ties.target[row].tolist(), keys[row].tolist(), strict=True):
                if other in free:
                    pull[other] = pull.get(other, 0) + key
            if pull:
                region.append(max(pull, key=pull.__getitem__))
                del pull[region[-1]], free[region[-1]]
            else:
                region.append(free.popitem()[0])
        regions.append(region)
    return regions


def members(labels: Labels, regions: list[list[int]]) -> list[NDArray[np.intp]]:
    """The vertices of each region, in rising order."""
    place = np.full(int(labels.max()) + 1, len(regions))
    for position, region in enumerate(regions):
        place[region] = position
    sizes = np.bincount(place[labels], minlength=len(regions) + 1)
    return np.split(np.argsort(place[labels], kind="stable"), np.cumsum(sizes)[:-1])[:-1]
