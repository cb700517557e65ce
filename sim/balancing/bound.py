"""How few migrations any policy could get away with."""

import math
from itertools import chain

import numpy as np
from scipy.optimize import minimize

from ...balancing import Problem
from ...balancing.ledger import Ledger


def fewest_migrations(problem: Problem, deviation: float) -> int:
    """A proven lower bound on the migrations that bring the problem to this deviation.

    Put any price p on each controller's load. Every assignment has
        migrations >= sum over switches of min over candidates (load * p + 1 if it moves) - p . loads,
    and p . loads <= p . shares + |p| * sqrt(controllers) * deviation. The search only looks for good prices.
    """
    ledger = Ledger(problem)
    count, sizes = len(ledger.names), [len(options) for options in ledger.options]
    controller = np.fromiter(chain.from_iterable(ledger.options), np.intp)
    switch, starts = np.repeat(np.arange(len(sizes)), sizes), np.cumsum([0, *sizes[:-1]])
    weight, moves = np.array(ledger.weight)[switch], controller != np.array(ledger.home)[switch]
    share, radius = np.array(ledger.share), deviation * count**1.5 / problem.total
    best = 0.0

    def smoothed(prices: np.ndarray, softness: float) -> tuple[float, np.ndarray]:
        nonlocal best
        costs = weight * prices[controller] + moves
        least, norm = np.minimum.reduceat(costs, starts), float(np.linalg.norm(prices)) + 1e-12
        bound = float(least.sum() - prices @ share) - radius * norm
        best = max(best, bound)
        odds = np.exp(np.maximum((least[switch] - costs) / softness, -40))
        totals = np.add.reduceat(odds, starts)
        slope = (
            np.bincount(controller, weight * odds / totals[switch], count) - share - radius * prices / norm
        )
        return softness * float(np.log(totals).sum()) - bound, -slope

    prices = np.array(ledger.load) - share
    for softness in (0.1, 0.01):
        prices = minimize(smoothed, prices, (softness,), "L-BFGS-B", jac=True, options={"maxfun": 60}).x
    return math.ceil(best - 1e-6)
