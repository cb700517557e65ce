"""The SGI loop: when to regroup, and what to remember from one time to the next."""

import math
from collections.abc import Iterable, Mapping

from .incremental import MOVE_COST
from .initial import checked_limit
from .matrix import Matrix
from .planning import Job, Plan
from .score import Filters, frozen

REVIEW_INTERVALS = 5
"""A pattern can shift while the load stays level or falls, so it is looked at this often regardless."""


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
        self.high = math.inf if high is None else high
        self.low = 0.9 * self.high if low is None else low
        if not 0 <= self.low <= self.high:
            raise ValueError(
                f"the low threshold ({self.low:g}) must be from 0 to the high one ({self.high:g})"
            )
        for name, value in (("growth", growth), ("interval", interval), ("move cost", move_cost)):
            if not value >= 0:
                raise ValueError(f"the {name} must be 0 or more, not {value}")
        self.limit, self.filters = checked_limit(limit), filters
        self.growth, self.interval, self.move_cost = growth, interval, move_cost
        self.seed, self.budget = seed, budget
        self._running: Job | None = None
        self._jobs = 0
        self._last_done = -math.inf
        self._last_limits = (self.limit, filters)
        self._baseline = 0.0
        self._overloaded = False
        self._previous: Matrix | None = None
        self._reference: float | None = None

    def due(self, load: float, now: float) -> bool:
        self._overloaded = load > self.high or (self._overloaded and load > self.low)
        waited = now - self._last_done
        if self._running or waited < self.interval:
            return False
        return (
            self._overloaded
            or load > (1 + self.growth) * self._baseline
            or (load > 0 and waited >= REVIEW_INTERVALS * self.interval)
            or self._last_limits != (self.limit, self.filters)
        )

    def job(
        self,
        matrix: Matrix,
        groups: Iterable[Iterable[str]],
        load: float,
        *,
        guests: Mapping[str, Iterable[str]] | None = None,
    ) -> Job:
        """Takes a snapshot to plan from. Nothing is due again until `done`."""
        filters = dict(self.filters) if isinstance(self.filters, Mapping) else self.filters
        if self._last_limits[0] != self.limit:
            self._reference = None
        self._last_limits = (self.limit, filters)
        self._running = Job(
            matrix=matrix,
            groups=frozen(groups),
            guests={name: held for name, others in (guests or {}).items() if (held := tuple(others))},
            load=load,
            wanted_load=self.low if load > self.high or (self._overloaded and load > self.low) else 0.0,
            limit=self.limit,
            filters=filters,
            previous=self._previous,
            reference=self._reference,
            move_cost=self.move_cost,
            seed=self.seed + self._jobs,
            budget=self.budget,
        )
        self._jobs += 1
        return self._running

    def done(self, plan: Plan | None, now: float) -> None:
        """Records the outcome of the last job: its plan, or None if it failed or is not applied."""
        job, self._running, self._last_done = self._running, None, now
        if job is None or plan is None:
            return
        if plan.reference is not None:
            self._reference = plan.reference
        if plan.changed:
            self._baseline, self._previous = plan.load, job.matrix
        else:
            # The matrix may not show a new pattern yet. Rising by halves gives it a few more chances.
            self._baseline = min(job.load, (self._baseline + job.load) / 2)
