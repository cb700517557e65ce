"""One step of regrouping, as a pure function of a snapshot, so that it can run anywhere."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from .graph import SECOND, TOTAL
from .incremental import Update
from .initial import initial_labels, work_for
from .matrix import Matrix
from .score import Filters, Grouping, Groups, Labels, evaluate, leaning, reaches_central

Method = Literal["none", "guests", "incremental", "initial"]

DECAY = 1.3
"""IniGroup is tried again when increments leave this many times the traffic that it last did."""
WORTH = 0.02
"""A change must save this part of the present cost."""
SIGNIFICANCE = 2.5
"""Standard deviations by which a change must gain on flows that it was not fitted to."""
PLENTY = 2500
"""With this many flows to a pair, chance moves the weights by 2%, and is not checked for."""


@dataclass(frozen=True)
class Plan:
    grouping: Grouping
    method: Method
    """What made it: "none" if it is the present grouping, and "guests" if only those differ."""
    moved: tuple[str, ...]
    """The switches that change group, or get their first."""
    load: float
    """The predicted requests a second at central."""
    reference: float | None = None
    """The cost that later increments are held to, if IniGroup ran."""

    @property
    def changed(self) -> bool:
        return self.method != "none"


@dataclass(frozen=True)
class Job:
    """What `Regrouper.job` captures. It can be pickled, and `run` changes nothing."""

    matrix: Matrix
    groups: Groups
    guests: Mapping[str, tuple[str, ...]]
    load: float
    wanted_load: float
    limit: int
    filters: Filters | None
    previous: Matrix | None
    reference: float | None
    move_cost: float
    seed: int
    budget: float | None

    def run(self) -> Plan:
        before = evaluate(self.matrix, self.groups, self.guests)
        update = self._update()
        forced = update.feasible()
        labels, method, reference = self._search(update, forced, before)
        after = update.grouping(labels)
        if self.groups and not (_worthwhile(before, after) and self._holds_up(method)):
            if self._allowed(before, update, forced):
                # A refused IniGroup sets no standard, unless it was refused for having nothing to add.
                return Plan(before, "none", (), self.load, None if _worthwhile(before, after) else reference)
            update = replace(self, move_cost=math.inf)._update()
            labels, method, reference = update.improved(forced, None, 0), "incremental", None
            after = update.grouping(labels)
        moved = update.moved(labels)
        if not moved:
            method = "guests" if after.guests != before.guests else "none"
        left = after.central_share / before.central_share if before.central_share else 1.0
        return Plan(after, method, moved, self.load * left, reference)

    def _update(self) -> Update:
        return Update(self.matrix, self.groups, self.limit, self.filters, self.move_cost, self.seed)

    def _search(
        self, update: Update, forced: Labels, before: Grouping
    ) -> tuple[Labels, Method, float | None]:
        def from_scratch() -> Labels:
            # METIS holds the GIL and takes over SIGTERM while it runs, which a daemon cannot have.
            return initial_labels(
                update.matrix, self.limit, update.filters, self.seed, self.budget, metis=False
            )

        if not self.groups:
            labels = from_scratch()
            return labels, "initial", update.traffic_cost(labels) / TOTAL
        target = before.central_share * self.wanted_load / self.load if self.load else 0.0
        labels = update.improved(forced, self.previous, target)
        cost = update.traffic_cost(labels) / TOTAL
        if cost <= target or (self.reference is not None and cost <= DECAY * self.reference + 0.005):
            return labels, "incremental", None
        fresh = update.nearest(from_scratch())
        if update.cost(fresh) < (1 - WORTH) * update.cost(labels):
            return fresh, "initial", update.traffic_cost(fresh) / TOTAL
        return labels, "incremental", cost

    def _allowed(self, before: Grouping, update: Update, forced: Labels) -> bool:
        """Whether the present groups name every switch, and they and the guests keep their limits."""
        if (forced != update.home).any():
            return False
        if update.guests is None:
            return not any(self.guests.values())
        budgets, index = update.guests.filters, update.matrix.index
        return all(
            len(members) - 1 + len(self.guests.get(name, ())) <= budgets[index[name]]
            for members in self.groups
            for name in members
        )

    def _holds_up(self, method: Method) -> bool:
        """Plans on a random half of the flows, and asks whether that gains on the other half.

        A search always finds a gain in the flows that it is shown, even if they fell at random.
        """
        if self.matrix.total > PLENTY * self.matrix.weights.nnz / 2:
            return True
        shown, hidden = _halves(self.matrix, self.seed)
        brief = work_for(len(shown.names), self.budget) / SECOND / 4
        trial = replace(self, matrix=shown, reference=None if method == "initial" else math.inf, budget=brief)
        update = trial._update()
        before = evaluate(shown, self.groups, self.guests)
        after = update.grouping(trial._search(update, update.feasible(), before)[0])
        was = reaches_central(hidden, before.groups, before.guests)
        will = reaches_central(hidden, after.groups, after.guests)
        sent = hidden.weights.data * leaning(hidden) / 2
        gained, lost = (sent[change].sum() for change in (was & ~will, will & ~was))
        return bool(gained - lost > SIGNIFICANCE * math.sqrt(gained + lost))


def _worthwhile(before: Grouping, after: Grouping) -> bool:
    return after.central_share < (1 - WORTH) * before.central_share


def _halves(matrix: Matrix, seed: int) -> tuple[Matrix, Matrix]:
    random = np.random.default_rng(seed % 2**64)
    flows = matrix.entries()
    fraction, whole = np.modf(flows.data)
    half = random.binomial(whole.astype(np.int64), 0.5) + fraction * random.integers(2, size=len(whole))
    shown, hidden = (
        Matrix.from_indices(matrix.names, flows.row, flows.col, part, directed=matrix.directed)
        for part in (half, np.maximum(flows.data - half, 0))
    )
    return shown, hidden
