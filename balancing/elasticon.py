"""ElastiCon's rebalancing (Algorithm 2)."""

import math

import numpy as np

from .ledger import Ledger
from .problem import Assignment, Problem
from .settings import Settings

# The paper's THRESHOLD, in mean switch loads per controller, so that it suits any size and unit.
THRESHOLD = 0.1


def rebalance(problem: Problem, settings: Settings) -> Assignment:
    ledger = Ledger(problem)
    ledger.place_the_rest(settings.seed)
    if problem.total:
        search = _Search(ledger)
        while search.make_best_migration(THRESHOLD / len(problem.switches)):
            pass
    return ledger.assignment()


class _Search:
    """Finds the same migration as trying every one would, but skips controllers that cannot offer it.

    Moving weight w from a to b lowers the variance of utilisation by w * (slope[a, b] - w * curve[a, b]).
    """

    def __init__(self, ledger: Ledger) -> None:
        self.ledger = ledger
        count = len(ledger.names)
        self.weight, self.kind = np.array(ledger.weight), np.array(ledger.kind)
        self.allowed = np.zeros((len(ledger.kinds), count), bool)
        for kind, options in enumerate(ledger.kinds):
            self.allowed[kind, options] = True
        self.unit = unit = 1 / np.array(ledger.share)
        self.curve = (unit[:, None] ** 2 + unit**2) / count - ((unit[:, None] - unit) / count) ** 2
        self.offers = [self._offers(controller) for controller in range(count)]
        self.heaviest = np.array([weights.max(axis=0, initial=0.0) for _, weights in self.offers])

    def _offers(self, controller: int) -> tuple[np.ndarray, np.ndarray]:
        """Its switches, and a row for each with its weight under every controller that it may go to."""
        switches = np.fromiter(self.ledger.members[controller], np.intp)
        return switches, self.allowed[self.kind[switches]] * self.weight[switches, None]

    def make_best_migration(self, threshold: float) -> bool:
        level = np.array(self.ledger.load) * self.unit
        pull = 2 * (level - level.mean()) * self.unit / len(level)
        slope = pull[:, None] - pull
        ideal = np.clip(slope / (2 * self.curve), 0, self.heaviest)
        bounds = (ideal * (slope - ideal * self.curve)).max(axis=1)
        best, switch, target = 0.0, 0, 0
        for source in np.argsort(-bounds).tolist():
            if bounds[source] <= best:
                break
            switches, weights = self.offers[source]
            gains = weights * (slope[source] - weights * self.curve[source])
            row, column = divmod(int(gains.argmax()), len(level))
            if gains[row, column] > best:
                best, switch, target = float(gains[row, column]), int(switches[row]), column
        variance = float(level.var())
        if math.sqrt(variance) - math.sqrt(max(variance - best, 0.0)) < threshold or best < variance * 1e-12:
            return False
        source = self.ledger.at[switch]
        self.ledger.move(switch, target)
        for controller in (source, target):
            self.offers[controller] = self._offers(controller)
            self.heaviest[controller] = self.offers[controller][1].max(axis=0, initial=0.0)
        return True
