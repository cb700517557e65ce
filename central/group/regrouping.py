"""The settings of regrouping. They stand apart from the planner, which needs numpy."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Regrouping:
    """When to regroup. Thresholds are requests a second at central."""

    interval: float = 120.0
    high: float | None = None
    low: float | None = None
    filters: int | None = None  # each edge's budget, for group peers and guests together
