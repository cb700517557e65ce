"""IncUpdate: mends groups after the traffic has changed, and moves few switches to do so."""

import math
import os
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .graph import TOTAL, Graph, Schedule, compact
from .guests import COHESION, GuestModel, filled, within_budgets
from .initial import checked_limit
from .matrix import Matrix, as_matrix
from .operators import PULL_ENTRIES, Operators, cooling
from .regions import members, related
from .score import Filters, Grouping, Groups, Labels, budgets_of, frozen, labels_of, scored

MOVE_COST = 0.02
"""What moving a switch must save, as a share of the traffic per switch."""
PAIR_ROUNDS = 2
WIDE_ROUNDS = 3
SETTLED = 0.05
"""A round over many groups that moves less than this share of the switches is the last."""
WIDE_SPAN = 64
TANGLED = 0.2
"""A pair is split afresh, and not just annealed, if this share of its traffic runs between the two."""


def inc_update(
    matrix: Any,
    groups: Iterable[Iterable[str]],
    limit: int,
    *,
    previous: Matrix | None = None,
    filters: Filters | None = None,
    move_cost: float = MOVE_COST,
    target: float = 0.0,
    seed: int = 0,
) -> Grouping:
    """Merges and splits the pairs of groups whose traffic has grown most since `previous`.

    It stops once the share left to central is at most `target`. The result covers every switch of
    `matrix` and of `groups`, and keeps the limit even if `groups` do not. Groups and their members
    keep their order, an emptied group is dropped, and new ones come last.
    """
    update = Update(as_matrix(matrix), frozen(groups), limit, filters, move_cost, seed)
    return update.grouping(update.improved(update.feasible(), previous, target))


class Update:
    """Prices labels by the traffic that they leave and by the switches that they take from home."""

    def __init__(
        self, matrix: Matrix, groups: Groups, limit: int, filters: Filters | None, move_cost: float, seed: int
    ) -> None:
        if not move_cost >= 0:
            raise ValueError(f"the cost of a move must be 0 or more, not {move_cost}")
        self.groups = groups
        self.matrix = matrix.over(dict.fromkeys([*matrix.names, *(name for old in groups for name in old)]))
        self.graph = Graph.of(self.matrix)
        self.filters = filled(self.matrix.names, filters, checked_limit(limit))
        self.limit = min(limit, max(1, len(self.graph)))
        self.guests = None
        if self.filters is not None:
            budgets = budgets_of(self.matrix.names, self.filters, unnamed=0)
            self.limit = min(self.limit, int(budgets.max(initial=0)) + 1)
            self.guests = GuestModel(self.matrix, self.graph, budgets, self.limit)
        self.home = labels_of(self.matrix, groups)
        self.home[self.home >= len(groups)] = -1
        # Never quite free, so that of two equal groupings the present one stays.
        self.move_cost = int(min(move_cost * TOTAL / max(1, len(self.graph)), 2 * TOTAL)) + 1
        self.do = Operators(self.limit, seed)

    def feasible(self) -> Labels:
        """The present groups with newcomers placed, and with only the moves that the limits force."""
        if not len(self.graph):
            return self.home
        labels, newcomers = self.home.copy(), np.flatnonzero(self.home < 0)
        labels[newcomers] = len(self.groups)
        if len(newcomers) > self.limit:
            labels[newcomers] += self.do.grow(self.graph.among(newcomers))
        count = max(int(labels.max()) + 1, self.do.fewest_groups(self.graph))
        labels = self.graph.repair(labels, count, self.limit)
        return within_budgets(labels, self.guests.filters) if self.guests else labels

    def improved(self, labels: Labels, previous: Matrix | None, target: float) -> Labels:
        if self.limit == 1:
            return labels
        earlier = Graph.of(previous.over(self.matrix.names)) if previous else None
        tried: set[tuple[int, int]] = set()
        with ThreadPoolExecutor(min(os.cpu_count() or 1, 8), "regroup") as threads:
            for turn in range(PAIR_ROUNDS + WIDE_ROUNDS):
                excess = self._left(labels) - target * TOTAL if target else math.inf
                if excess <= 0:
                    break
                ties = self.graph.contract(labels, int(labels.max()) + 1)
                if turn < PAIR_ROUNDS:
                    regions = _grown_most(ties, earlier and earlier.contract(labels, len(ties)), tried)
                else:
                    # A pair cannot send a switch to a third group, nor gather many small ones.
                    span = min(WIDE_SPAN, max(2, math.isqrt(PULL_ENTRIES // self.limit)))
                    regions = related(ties, span, self.do.random)
                before, labels = labels, self._round(threads, labels, regions, excess)
                if turn >= PAIR_ROUNDS and np.mean(before != labels) < SETTLED:
                    break
        return labels

    def nearest(self, labels: Labels) -> Labels:
        """Groups that were made from scratch, less the moves that do not pay."""
        labels = matched(labels, self.home, len(self.groups))
        return self.improved(labels, None, 0)

    def cost(self, labels: Labels) -> float:
        return self.traffic_cost(labels) + self.move_cost * int(_away(labels, self.home).sum())

    def traffic_cost(self, labels: Labels) -> float:
        return self.guests.cost(labels) if self.guests else self.graph.cut(labels)

    def grouping(self, labels: Labels) -> Grouping:
        labels, index = self._placed(matched(labels, self.home, len(self.groups))), self.matrix.index
        groups: list[list[str]] = [[] for _ in range(max(len(self.groups), int(labels.max(initial=0)) + 1))]
        for label, old in enumerate(self.groups):
            groups[label] += [name for name in old if labels[index[name]] == label]
        for row in np.flatnonzero(labels != self.home).tolist():
            groups[labels[row]].append(self.matrix.names[row])
        return scored(self.matrix, tuple(map(tuple, filter(None, groups))), self.filters)

    def moved(self, labels: Labels) -> tuple[str, ...]:
        """The switches that change group, newcomers included."""
        rows = np.flatnonzero(matched(labels, self.home, len(self.groups)) != self.home)
        return tuple(self.matrix.names[row] for row in rows.tolist())

    def _placed(self, labels: Labels) -> Labels:
        """A new group that fits into an old one joins it, since its members are moving anyway."""
        if self.guests:
            return labels
        sizes = np.bincount(labels, minlength=len(self.groups))
        place = np.arange(len(sizes), dtype=np.int32)
        for label in range(max(1, len(self.groups)), len(sizes)):
            host = int(np.where(sizes[:label] > 0, sizes[:label], self.limit).argmin())
            if sizes[host] and sizes[host] + sizes[label] <= self.limit:
                place[label] = host
                sizes[host], sizes[label] = sizes[host] + sizes[label], 0
        return place[labels]

    def _left(self, labels: Labels) -> float:
        return self.guests.loss(labels, np.arange(len(labels))) if self.guests else self.graph.cut(labels)

    def _round(
        self, threads: ThreadPoolExecutor, labels: Labels, regions: list[list[int]], excess: float
    ) -> Labels:
        """Reworks disjoint regions at once, and applies them in order until `excess` is saved."""
        parts = [vertices for vertices in members(labels, regions) if len(vertices) > 1]
        seeds = [self.do.seed() for _ in parts]
        outcomes = threads.map(lambda vertices, seed: self._resplit(labels, vertices, seed), parts, seeds)
        result, unused = labels.copy(), max(int(labels.max()) + 1, len(self.groups))
        for vertices, (new, saved) in zip(parts, outcomes, strict=True):
            used = np.unique(labels[vertices])
            added = np.arange(unused, unused + max(0, int(new.max()) + 1 - len(used)))
            result[vertices] = np.append(used, added)[new]
            unused, excess = unused + len(added), excess - saved
            if excess <= 0:
                break
        return result

    def _resplit(self, labels: Labels, vertices: NDArray[np.intp], seed: int) -> tuple[Labels, float]:
        """The best split of these groups, as places among their sorted labels; and the traffic it saves."""
        do, part = Operators(self.limit, seed), self.graph.among(vertices)
        used, old = np.unique(labels[vertices]), compact(labels[vertices])
        home = np.where(np.isin(self.home[vertices], used), np.searchsorted(used, self.home[vertices]), -1)
        home = home.astype(np.int32)
        # Small networks can afford more care for each switch.
        care = max(1, min(1000 / len(self.graph), 6))
        work = care * min(250 * len(part) + 25 * part.bulk, 4000 * len(part))

        def schedule(start: Labels, hot: float) -> Schedule:
            count = max(len(used), int(start.max()) + 1) + 1
            return Schedule(count, self.limit, cooling(part, hot), work, do.seed(), home, self.move_cost)

        starts = [old]
        tangled = part.cut(old) > TANGLED * int(part.weight.sum()) / 2
        if len(self.graph) <= 100 or (tangled and len(used) == 2):
            starts.append(matched(do.grow(part), home, len(used)))
        hot = 0.3 * float(np.median(part.grip))
        options = [old, *(part.anneal(start, schedule(start, hot)) for start in starts)]
        if not self.guests:
            left = traffic = [float(part.cut(option)) for option in options]
        else:
            whole = np.full(len(labels), 2**30, np.int32)
            homes = np.full(len(labels), -1, np.int32)
            homes[vertices], left = home, []
            options = [old, *(within_budgets(option, self.guests.filters[vertices]) for option in options)]
            for position, option in enumerate(options):
                whole[vertices] = option
                if position:
                    whole = self.guests.anneal(whole, replace(schedule(option, COHESION * hot), home=homes))
                options[position] = whole[vertices]
                left.append(self.guests.loss(whole, vertices))
            traffic = [loss + COHESION * part.cut(option) for loss, option in zip(left, options, strict=True)]
        moves = [int(_away(option, home).sum()) for option in options]
        best = min(range(len(options)), key=lambda which: traffic[which] + self.move_cost * moves[which])
        return options[best], left[0] - left[best]


def matched(labels: Labels, home: Labels, homes: int) -> Labels:
    """Renames each group after the home that it shares most with. The rest are numbered from `homes`."""
    count, settled = int(labels.max(initial=0)) + 1, home >= 0
    codes, shared = np.unique(home[settled].astype(np.int64) * count + labels[settled], return_counts=True)
    name, taken = np.full(count, -1, np.int32), set()
    # Of equal overlaps, those that need no renaming come first.
    for code in codes[np.lexsort((codes // count != codes % count, -shared))].tolist():
        old, new = divmod(code, count)
        if name[new] < 0 and old not in taken:
            name[new] = old
            taken.add(old)
    unnamed = np.flatnonzero((name < 0) & (np.bincount(labels, minlength=count) > 0))
    name[unnamed] = homes + np.arange(len(unnamed))
    renamed = name[labels]
    # Greedy matching is not always the best one.
    return labels if _away(labels, home).sum() < _away(renamed, home).sum() else renamed


def _away(labels: Labels, home: Labels) -> NDArray[np.bool_]:
    return (home >= 0) & np.not_equal(labels, home)


def _grown_most(now: Graph, before: Graph | None, tried: set[tuple[int, int]]) -> list[list[int]]:
    """Disjoint pairs of groups, not yet in `tried`, by the growth in their share of the traffic."""
    growth = now.weight.astype(np.float64)
    if before is not None and before.weight.size and now.weight.size:
        earlier = sparse.csr_array((before.weight, before.target, before.start), shape=(len(now),) * 2)
        growth -= earlier.sorted_indices()[now.source, now.target]
    upper = np.flatnonzero(now.source < now.target)
    # Where nothing has grown, the heavier pair goes first.
    upper = upper[np.argsort(-growth[upper] - now.weight[upper] / 1e6, kind="stable")][: 8 * len(now)]
    pairs, busy = [], set[int]()
    for pair in zip(now.source[upper].tolist(), now.target[upper].tolist(), strict=True):
        if pair not in tried and busy.isdisjoint(pair):
            busy.update(pair)
            pairs.append(list(pair))
    del pairs[max(8, len(now) // 6) :]
    tried.update((one, other) for one, other in pairs)
    return pairs
