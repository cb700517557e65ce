"""The group size limit, from Rubinstein bargaining between central and each edge."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

PATIENCE_IDLE = 0.5
PATIENCE_PRESSED = 0.95


@dataclass(frozen=True)
class Capacity:
    """What an edge states: the most filters it can hold, and how hard pressed it is, from 0 to 1."""

    filters: int
    pressure: float = 0.0

    def __post_init__(self) -> None:
        if self.filters < 0:
            raise ValueError(f"an edge cannot hold {self.filters} filters")
        if not 0 <= self.pressure <= 1:
            raise ValueError(f"an edge's pressure runs from 0 to 1, not {self.pressure}")


def negotiate(edges: Iterable[Capacity], wish: int, load: float = 0.0) -> int:
    """The largest group size that every edge agrees to: at most `wish`, and what each can hold.

    `load` is central's, as a share of its high threshold. An edge would like its groups to use only
    the part of its capacity that its pressure leaves free, and central would like `wish`. They split
    the difference as in Rubinstein's game of alternating offers, with central offering first.
    """
    if wish < 1:
        raise ValueError(f"the group size must be at least 1, not {wish}")
    if not load >= 0:
        raise ValueError(f"central's load must be 0 or more, not {load}")
    return min((_settle(edge, wish, min(load, 1.0)) for edge in edges), default=wish)


def _settle(edge: Capacity, wish: int, load: float) -> int:
    most = min(wish, edge.filters + 1)
    least = min(most, 1 + edge.filters * (1 - edge.pressure))
    central, own = _patience(load), _patience(edge.pressure)
    centrals_part = (1 - own) / (1 - central * own)
    return math.floor(least + centrals_part * (most - least) + 0.5)


def _patience(pressure: float) -> float:
    """The discount factor. The side with more to lose from giving way holds out longer."""
    return PATIENCE_IDLE + (PATIENCE_PRESSED - PATIENCE_IDLE) * pressure
