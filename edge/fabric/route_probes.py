"""Probes routes across the fabric, by the egress edge's address for each, within a budget.

In order of urgency, a round probes:

1. the routes in *doubt*, whose last probe has had no answer;
2. the routes that flow-sets use, in turn;
3. the routes on *trial*, which cross links that have yet to be checked;
4. slowly, the dead routes and those that have passed their trial.

A route in doubt is probed together with the egress edge's own tunnel address, and a miss counts only while
that answers. So a busy or dead egress switch is never taken for a broken route.
"""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

from .link_checks import Path

ROUND = 0.025
RATE, BURST = 900, 90  # probes a second, and at once: no second has 1,000
MOST_WATCHED = 100  # routes in use that are each probed within five rounds
_WATCH_RATE = MOST_WATCHED / (5 * ROUND)
_SLOW_RATE = 40

Item = TypeVar("Item")
Probe = tuple[str, str | None]  # to an egress edge: by a route, or to its own address


class _Patience(NamedTuple):
    wait: int  # rounds before the second probe
    gap: int  # rounds between later ones
    misses: int  # of those later ones, that kill the route
    tries: int  # that the egress edge itself may leave unanswered, before it is given up


_IN_USE = _Patience(2, 2, 2, 4)
_HURRIED = _Patience(2, 1, 2, 4)  # makes up for the wait for its turn, among many routes
_SPARE = _Patience(4, 4, 3, 4)
_ON_TRIAL = _Patience(4, 4, 19, 10)  # a link that has just been powered must first find its neighbours


@dataclass(slots=True)
class _Doubt:
    patience: _Patience
    since: int  # rounds
    due: int
    tries: int = 0
    misses: int = 0
    asked: bool = False  # the egress edge has been probed too, and that has yet to be judged


class _Turns(Generic[Item]):
    """Goes through items once in a period, or as fast as a rate allows."""

    def __init__(self, period: float, rate: float) -> None:
        self.items: Sequence[Item] = ()
        self._period, self._rate = period, rate
        self._place = self._laps = 0
        self._credit = 0.0

    def take(self, elapsed: float, most: int) -> list[tuple[Item, int]]:
        """Each item comes with a number that rises by one with each lap."""
        self._credit += elapsed * min(len(self.items) / self._period, self._rate)
        self._credit = min(self._credit, len(self.items))
        taken = []
        for _ in range(min(int(self._credit + 1e-6), most)):
            if self._place >= len(self.items):
                self._place, self._laps = 0, self._laps + 1
            taken.append((self.items[self._place], self._laps + self._place))
            self._place += 1
            self._credit -= 1
        return taken


class Round(NamedTuple):
    probes: list[Probe]
    died: list[Path]
    silent: set[str]  # egress edges that have been given up in a trial


class RouteProbes:
    def __init__(self, now: float) -> None:
        self.dead: set[Path] = set()
        self.untried: set[Path] = set()  # of the checks: neither answered nor dead yet
        self.unheard: set[Path] = set()  # the same, of the witnesses
        self._checks: set[Path] = set()
        self._witnesses: set[Path] = set()
        self._alive: set[Path] = set()  # of both: answered since a route last died
        self._watched: _Turns[tuple[str, Sequence[str]]] = _Turns(2 * ROUND, _WATCH_RATE)
        self._mending: _Turns[Path] = _Turns(0.2, _SLOW_RATE)
        self._rechecked: _Turns[Path] = _Turns(1.0, _SLOW_RATE)
        self._doubts: dict[Path, _Doubt] = {}
        self._answering: set[str] = set()
        self._heard: dict[str, int] = {}  # the last round in which each route answered, from any edge
        self._round = 0
        self._budget, self._counted_at = float(BURST), now

    @property
    def is_idle(self) -> bool:
        return not (self._watched.items or self._doubts or self.untried or self.unheard)

    @property
    def alive(self) -> set[Path]:
        return self._alive - self._doubts.keys()

    def watch(self, routes: Sequence[tuple[str, Sequence[str]]]) -> None:
        """Each route in use, with egress edges that share all but its last link, and so take turns."""
        self._watched.items = routes

    def check(self, paths: set[Path], witnesses: set[Path]) -> None:
        """Replaces the routes that are probed for their links' sake, and those that locate a fault."""
        for path in (self._checks | self._witnesses) - paths - witnesses:
            self._doubts.pop(path, None)
        self.untried = paths - (self._checks - self.untried) - self.dead
        self.unheard = witnesses - self._alive - self.dead - self.untried
        self._checks, self._witnesses = paths, witnesses
        self._alive &= paths | witnesses
        self._rechecked.items = sorted(paths | witnesses)

    def answered(self, egress: str, route: str | None) -> bool:
        """Returns whether a dead route has come back."""
        if route is None:
            self._answering.add(egress)
            return False
        path, self._heard[route] = (egress, route), self._round
        self._settle(path)
        if path in self._checks or path in self._witnesses:
            self._alive.add(path)
        if path not in self.dead:
            return False
        self.dead.remove(path)
        self._mending.items = sorted(self.dead)
        return True

    def round(self, now: float) -> Round:
        elapsed, self._counted_at = now - self._counted_at, now
        self._budget = min(self._budget + RATE * elapsed, BURST)
        self._round += 1
        found = Round([], *self._judge())
        probes = found.probes

        def room() -> int:
            return int(self._budget) - len(probes)

        urgent = _HURRIED if len(self._watched.items) > 2 * ROUND * _WATCH_RATE else _IN_USE
        self._ask_again(probes, (_IN_USE, _HURRIED), room())
        for (route, edges), turn in self._watched.take(elapsed, room()):
            path = edges[turn % len(edges)], route
            if path in self._doubts and self._doubts[path].patience in (_ON_TRIAL, _SPARE):
                del self._doubts[path]
            self._ask(probes, [path], urgent)
        self._ask(probes, sorted(self.unheard - self._doubts.keys())[: room()], _IN_USE)
        self._ask_again(probes, (_ON_TRIAL, _SPARE), room())
        self._ask(probes, sorted(self.untried - self._doubts.keys())[: room()], _ON_TRIAL)
        probes += [path for path, _ in self._mending.take(elapsed, room())]
        again = self._rechecked.take(elapsed, room())
        self._ask(probes, [path for path, _ in again if path not in self.untried], _SPARE)
        self._budget -= len(probes)
        # The egress edges' own addresses go last, so that their answers cannot overtake a sound route's.
        probes.sort(key=lambda probe: probe[1] is None)
        return found

    def _judge(self) -> tuple[list[Path], set[str]]:
        died: dict[Path, _Doubt] = {}
        silent = set()
        for path, doubt in list(self._doubts.items()):
            if doubt.asked and path[0] in self._answering:
                doubt.misses, doubt.asked = doubt.misses + 1, False
            if doubt.due > self._round:
                continue
            if doubt.misses >= doubt.patience.misses:
                died[path] = doubt
            elif doubt.tries - doubt.misses >= doubt.patience.tries:
                if path in self.untried:
                    silent.add(path[0])
                self.unheard.discard(path)
                del self._doubts[path]
        self._answering.clear()
        return self._bury(died) if died else [], silent

    def _bury(self, died: dict[Path, _Doubt]) -> list[Path]:
        """A route that has died twice, and answers from nowhere, has lost a link that all its uses share."""
        self.dead.update(died)
        deaths = Counter(route for _, route in self.dead)
        cut = {
            route
            for (_, route), doubt in died.items()
            if deaths[route] > 1 and self._heard.get(route, -1) < doubt.since
        }
        paths = [*died, *((edges[0], route) for route, edges in self._watched.items if route in cut)]
        for path in paths:
            self._settle(path)
        self.dead.update(paths)
        self._mending.items = sorted(self.dead)
        self._alive.clear()
        return paths

    def _ask(self, probes: list[Probe], paths: Collection[Path], patience: _Patience) -> None:
        for path in paths:
            if path not in self._doubts and path not in self.dead:
                self._doubts[path] = _Doubt(patience, self._round, self._round + patience.wait)
                probes.append(path)

    def _ask_again(self, probes: list[Probe], kinds: Collection[_Patience], room: int) -> None:
        due = [
            item for item in self._doubts.items() if item[1].patience in kinds and item[1].due <= self._round
        ]
        due = sorted(due, key=lambda item: item[1].due)[: room // 2]
        for path, doubt in due:
            doubt.due, doubt.tries, doubt.asked = self._round + doubt.patience.gap, doubt.tries + 1, True
            probes.append(path)
        probes += dict.fromkeys((egress, None) for (egress, _), _ in due)

    def _settle(self, path: Path) -> None:
        self._doubts.pop(path, None)
        self.untried.discard(path)
        self.unheard.discard(path)
