"""The default policy: the most even loads for the fewest migrations.

It minimises  imbalance + toll * (switches away from home),  where imbalance is the sum over controllers
of (load - share)^2 / share, and lowers the toll step by step. Under a high toll only the heaviest switches
of the busiest controllers pay their way. A switch that has left moves on for nothing, and gets its toll
back by going home, so early choices are undone when they turn out poor. Load crosses controllers that
share no candidates by chains of such moves. Each step is a near-best plan for its number of migrations,
and `rebalance` chooses where to stop.
"""

import math
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from .compound import best_compound_move
from .ledger import NOWHERE, Ledger
from .problem import Assignment, Problem
from .settings import Settings

BUDGET = 1.05  # migrations, as a multiple of what the overloaded controllers must shed
# These three are fractions of a share.
EVEN = 0.02  # with every controller this close, nothing moves
TOLERABLE = 0.075  # a deviation above this is worth going over the budget for...
GOOD = 0.05  # ...until it is down to this

_TOLL_STEP = 0.75
_SWEEPS = 4
_COMPOUND_MOVES = 40
_NEGLIGIBLE = 1e-12


def rebalance(problem: Problem, settings: Settings) -> Assignment:
    ledger = Ledger(problem)
    ledger.place_the_rest(settings.seed)
    if not problem.total:
        return ledger.assignment()
    search = _Search(ledger)
    start = search.plan()
    if start.within_capacity and all(abs(ledger.level(c) - 1) <= EVEN for c in range(len(ledger.names))):
        return ledger.assignment()

    budget = math.floor(BUDGET * problem.must_shed())
    *_, chosen = start, *search.descend(budget)
    if not chosen.reaches(TOLERABLE):
        chosen = _over_budget(search, chosen)
    gain = (start.variance - chosen.variance) * len(ledger.names)
    worthwhile = gain >= EVEN**2 or chosen.within_capacity > start.within_capacity
    return ledger.assignment((chosen if worthwhile else start).at)


class _Plan(NamedTuple):
    at: list[int]
    variance: float
    within_capacity: bool

    def reaches(self, deviation: float) -> bool:
        return self.within_capacity and self.variance <= deviation**2


def _over_budget(search: "_Search", thrifty: _Plan) -> _Plan:
    plans = [thrifty]
    for plan in chain(search.descend(math.inf), search.untangle()):
        if plan.reaches(GOOD):
            return plan
        plans.append(plan)
    # A huge switch or narrow candidates leave an imbalance that no plan removes: judge by the rest.
    plans = [plan for plan in plans if plan.within_capacity] or plans
    unavoidable = min(plan.variance for plan in plans)
    return next(plan for plan in plans if plan.variance <= unavoidable + EVEN**2)


class _Search:
    def __init__(self, ledger: Ledger) -> None:
        self.ledger = ledger
        self.weight, self.share = np.array(ledger.weight), np.array(ledger.share)
        self.home, self.kind = np.array(ledger.home), np.array(ledger.kind)
        self.options = np.fromiter(chain.from_iterable(ledger.kinds), np.intp)
        self.starts = np.cumsum([0, *map(len, ledger.kinds[:-1])])
        self.option_shares = self.share[self.options]
        self.equal = min(ledger.share) == max(ledger.share)
        self.sizes = np.diff([*self.starts, len(self.options)])
        self.lightest, self.heaviest = np.full(len(self.sizes), np.inf), np.zeros(len(self.sizes))
        np.minimum.at(self.lightest, self.kind, self.weight)
        np.maximum.at(self.heaviest, self.kind, self.weight)
        span = np.maximum(self.heaviest - self.lightest, _NEGLIGIBLE)
        self.position = (self.weight - self.lightest[self.kind]) / span[self.kind]
        problem = ledger.problem
        self.full = (
            sum(problem.capacities.values()) / problem.total * (1 + 1e-9) if problem.fits else math.inf
        )
        self.toll = math.inf

    def plan(self) -> _Plan:
        level = np.array(self.ledger.load) / self.share
        variance = float(np.mean((level - 1) ** 2 * self.share))
        return _Plan(self.ledger.at.copy(), variance, bool(level.max() <= self.full))

    def descend(self, budget: float) -> Iterator[_Plan]:
        """Ever more even plans, until the budget is spent or no migration is worth making."""
        ledger = self.ledger
        while True:
            onward, _, away = self._gains()
            self.toll = min(self.toll, float(onward[~away].max(initial=0.0))) * _TOLL_STEP
            for _sweep in range(_SWEEPS):
                if not self._sweep(budget):
                    break
            plan = self.plan()
            yield plan
            least = plan.variance / len(ledger.at) / 1000 + _NEGLIGIBLE
            if ledger.moved >= budget or self.toll < least or plan.reaches(EVEN / 10):
                return

    def _gains(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each switch: the most that moving on could gain, what going home would, and if it is away."""
        at, weight = np.array(self.ledger.at), self.weight
        level = np.array(self.ledger.load) / self.share
        # The least price among a kind's candidates is concave in the weight, so its chord is a lower bound.
        light, heavy = self._least_price(level, self.lightest), self._least_price(level, self.heaviest)
        price = light + (heavy - light) * self.position
        relief = 2 * level[at] - weight / self.share[at]
        onward = weight * (relief - price)
        homeward = weight * (relief - 2 * level[self.home] - weight / self.share[self.home])
        return onward, np.where(self.home == NOWHERE, -np.inf, homeward), at != self.home

    def _least_price(self, level: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """For each switch: the least imbalance per unit that its kind's weight adds to a candidate."""
        prices = 2 * level[self.options] + np.repeat(weights, self.sizes) / self.option_shares
        return np.take(np.minimum.reduceat(prices, self.starts), self.kind)

    def _sweep(self, budget: float) -> bool:
        """Gives each switch that may gain its best place, given where the others are by then."""
        ledger, toll = self.ledger, self.toll
        load, share = ledger.load, ledger.share
        slight = toll / 16 + _NEGLIGIBLE  # chasing less than this takes long and is redone at the next toll
        onward, homeward, away = self._gains()
        gains = np.where(away, np.maximum(onward - slight, homeward + toll), onward - toll)
        hopeful = np.flatnonzero(gains > 0)
        changed = False
        for switch in hopeful[np.argsort(-gains[hopeful], kind="stable")].tolist():
            weight, source, home = ledger.weight[switch], ledger.at[switch], ledger.home[switch]
            if source == home and ledger.moved >= budget:
                continue
            if self.equal:
                target = min(ledger.options[switch], key=load.__getitem__)
            else:
                _, target = min(((2 * load[c] + weight) / share[c], c) for c in ledger.options[switch])
            relief = (2 * load[source] - weight) / share[source]
            gain = weight * (relief - (2 * load[target] + weight) / share[target])
            gain -= toll + _NEGLIGIBLE if source == home else slight
            if home not in (source, NOWHERE):
                refund = weight * (relief - (2 * load[home] + weight) / share[home]) + toll
                if refund > gain:
                    target, gain = home, refund
            if gain > 0 and target != source:
                ledger.move(switch, target)
                changed = True
        return changed

    def untangle(self) -> Iterator[_Plan]:
        """Several moves at once, for where heavy switches or narrow candidates let no single one help."""
        for _ in range(_COMPOUND_MOVES):
            gain, moves = best_compound_move(self.ledger)
            if gain < EVEN**2:
                return
            for switch, target in moves:
                self.ledger.move(switch, target)
            yield self.plan()
            self.toll = gain / 2
            self._sweep(math.inf)
            yield self.plan()
