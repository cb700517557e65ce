"""The SGI loop: when to regroup, and what to."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Literal

from .incremental import MOVE_COST, inc_update
from .initial import group
from .matrix import Matrix
from .score import Filters, Grouping, Groups, evaluate, frozen


@dataclass(frozen=True)
class Plan:
    grouping: Grouping
    method: Literal["none", "guests", "incremental", "initial"]
    moved: tuple[str, ...]
    load: float
    """The predicted requests a second at central."""

    @property
    def changed(self) -> bool:
        return self.method != "none"


@dataclass(frozen=True)
class Job:
    matrix: Matrix
    groups: Groups
    guests: Mapping[str, Iterable[str]]
    load: float
    limit: int
    filters: Filters | None

    def run(self) -> Plan:
        before = evaluate(self.matrix, self.groups, self.guests)
        if self.groups:
            after = inc_update(self.matrix, self.groups, self.limit, filters=self.filters)
        else:
            after = group(self.matrix, self.limit, filters=self.filters)
        moved = tuple(name for members in after.groups if members not in self.groups for name in members)
        method: Literal["none", "guests", "incremental"] = (
            "incremental" if moved else "guests" if after.guests != before.guests else "none"
        )
        return Plan(after, method, moved, self.load * after.central_share / (before.central_share or 1))


class Regrouper:
    """Decides when to regroup. Loads are requests a second at central, and times are seconds.

        if regrouper.due(load, now):
            job = regrouper.job(matrix, groups, load, guests=guests)
            plan = job.run()  # in any thread or process
            regrouper.done(plan, now)
            if plan.changed: ...  # apply plan.grouping

    The matrix holds counts of recent flows (not rates), inside groups too. `limit` and `filters`
    may be assigned between jobs. If a job fails, call `done(None, now)`.
    """

    def __init__(
        self,
        limit: int,
        *,
        filters: Filters | None = None,
        high: float | None = None,
        low: float | None = None,
        growth: float = 0.3,
        interval: float = 120.0,
        move_cost: float = MOVE_COST,
        seed: int = 0,
        budget: float | None = None,
    ) -> None:
        self.limit, self.filters, self.interval = limit, filters, interval
        self._last = -math.inf

    def due(self, load: float, now: float) -> bool:
        return load > 0 and now - self._last >= self.interval

    def job(
        self,
        matrix: Matrix,
        groups: Iterable[Iterable[str]],
        load: float,
        *,
        guests: Mapping[str, Iterable[str]] | None = None,
    ) -> Job:
        return Job(matrix, frozen(groups), dict(guests or {}), load, self.limit, self.filters)

    def done(self, plan: Plan | None, now: float) -> None:
        self._last = now
