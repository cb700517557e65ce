"""LBDC's centralised initialisation and migration (Algorithms 3 to 5)."""

from collections.abc import Callable, Iterable, Iterator

from ..ledger import Ledger
from ..problem import Assignment, Problem
from ..settings import Settings


def initialise(problem: Problem, settings: Settings) -> Assignment:
    ledger = Ledger(problem, fresh=True)
    ledger.place_the_rest(settings.seed)
    return ledger.assignment()


def naive(problem: Problem, settings: Settings) -> Assignment:
    return _Round(Ledger(problem, equal=True), settings).run()


def limited(problem: Problem, settings: Settings) -> Assignment:
    return _Round(Ledger(problem), settings).run()


def priority(problem: Problem, settings: Settings) -> Assignment:
    return _PriorityRound(Ledger(problem), settings).run()


class _Round:
    """Thd and Efn are levels, that is multiples of a share, which makes (14) a case of (15)."""

    def __init__(self, ledger: Ledger, settings: Settings) -> None:
        self.ledger, self.gamma = ledger, settings.gamma
        ledger.place_the_rest(settings.seed)
        problem = ledger.problem
        last = problem.previous_load / problem.total if problem.previous_load and problem.total else 1.0
        self.threshold = settings.alpha + (1 - settings.alpha) * last
        self.effluence = settings.beta * self.threshold
        self.neighbors = [
            {ledger.index[name] for name in (ledger.names if c.neighbors is None else c.neighbors)} - {number}
            for number, c in enumerate(problem.controllers)
        ]

    def run(self) -> Assignment:
        self._until_stable(self._shed_overloaded)  # steps 1 to 3
        self._until_stable(self._level_neighborhoods)  # steps 4 and 5
        return self.ledger.assignment()

    def _until_stable(self, step: Callable[[list[int]], None]) -> None:
        ledger, before = self.ledger, None
        while ledger.at != before:
            before = ledger.at.copy()
            over = [c for c in range(len(ledger.names)) if ledger.level(c) > self.effluence]
            step(sorted(over, key=ledger.level, reverse=True))

    def _shed_overloaded(self, over: list[int]) -> None:
        for source in over:
            self._shed(source)

    def _shed(self, source: int) -> None:
        ledger = self.ledger
        idle = self._idle_neighbors(source)
        for switch in ledger.heaviest_first(source):
            if not idle or ledger.level(source) <= self.threshold:
                return
            target = self._send(switch, idle.intersection(ledger.options[switch]))
            if target is not None and ledger.level(target) >= self.threshold:
                idle.remove(target)

    def _idle_neighbors(self, source: int) -> set[int]:
        return {c for c in self.neighbors[source] if self.ledger.level(c) < self.threshold}

    def _send(self, switch: int, targets: Iterable[int]) -> int | None:
        """To the lightest target, unless that would only move the hot spot, and so never end."""
        ledger, weight = self.ledger, self.ledger.weight[switch]
        target = min(targets, key=lambda c: (ledger.level(c), len(ledger.members[c]), c), default=None)
        if (
            target is None
            or not weight
            or ledger.level(target, weight) >= ledger.level(ledger.at[switch]) - 1e-9
        ):
            return None
        ledger.move(switch, target)
        return target

    def _level_neighborhoods(self, pending: list[int]) -> None:
        ledger = self.ledger
        for component in self._components(pending):
            around = set().union(*(self.neighbors[c] for c in component))
            region = around.union(component)
            local = sum(ledger.load[c] for c in region) / sum(ledger.share[c] for c in region)
            for source in component:
                for switch in ledger.heaviest_first(source):
                    if ledger.level(source) < self.gamma * local:
                        break
                    self._send(switch, around.intersection(ledger.options[switch]))

    def _components(self, pending: list[int]) -> Iterator[list[int]]:
        left = set(pending)
        for first in pending:
            if first in left:
                left.remove(first)
                component = [first]
                for member in component:
                    component += sorted(left & self.neighbors[member])
                    left -= self.neighbors[member]
                yield component


class _PriorityRound(_Round):
    """Algorithm 5. A switch's value to a controller is the inverse of the round-trip time between them."""

    def _shed(self, source: int) -> None:
        ledger = self.ledger
        idle = self._idle_neighbors(source)
        wishes = {target: self._by_value(source, target) for target in idle}
        while idle and ledger.level(source) > self.threshold:
            target = min(idle, key=lambda c: (ledger.level(c), c))
            switch = next(wishes[target], None)
            if switch is not None:
                self._send(switch, [target])
            if switch is None or ledger.level(target) >= self.threshold:
                idle.remove(target)

    def _by_value(self, source: int, target: int) -> Iterator[int]:
        ledger = self.ledger
        allowed = [switch for switch in ledger.heaviest_first(source) if target in ledger.options[switch]]
        allowed.sort(key=lambda switch: ledger.problem.switches[switch].delay(ledger.names[target]))
        yield from (switch for switch in allowed if ledger.at[switch] == source)
