"""Where edges should be, apart from load: with a live master, and with their groups."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from ...balancing import Controller, Problem, Switch
from .messages import Load
from .records import Master


@dataclass
class ControllerState:
    """What is known of a live controller."""

    load: Load
    heard: Collection[int] = ()
    served: Collection[int] = ()
    draining: bool = False  # or unfit
    unfit: str = ""


class Unit(NamedTuple):
    """Edges that move together."""

    edges: tuple[int, ...]
    master: str | None

    @property
    def name(self) -> str:
        return str(self.edges[0])


@dataclass
class View:
    controllers: Mapping[str, ControllerState]
    masters: Mapping[int, Master]
    groups: list[tuple[int, ...]]  # sorted; of one edge each, if edges move singly

    def master(self, edge: int) -> str | None:
        """The master on record, if it is alive and hears the bridge."""
        record = self.masters.get(edge)
        state = self.controllers.get(record.controller) if record else None
        return record.controller if record and state and edge in state.heard else None

    def candidates(self, edges: Iterable[int]) -> list[str]:
        hearing = [name for name, one in self.controllers.items() if all(edge in one.heard for edge in edges)]
        return sorted([name for name in hearing if not self.controllers[name].draining])

    def units(self) -> Iterator[Unit]:
        for group in self.groups:
            parts = defaultdict(list)
            for edge in group:
                parts[self.master(edge), edge if self._is_alone(edge) else 0].append(edge)
            yield from (Unit(tuple(edges), master) for (master, _), edges in parts.items())

    def rescues(self) -> dict[int, str]:
        """New masters for the edges that have none: their group's, or else the least busy."""
        chosen: dict[int, str] = {}
        count = Counter(self.master(edge) for group in self.groups for edge in group)
        for group in self.groups:
            home = self._home(group)
            for edge in (edge for edge in group if self.master(edge) is None):
                able = self.candidates([edge]) or [
                    name for name, one in self.controllers.items() if edge in one.heard
                ]
                if able:
                    chosen[edge] = home if home in able else self._least_busy(able, count)
                    home = home or chosen[edge]
                    count[chosen[edge]] += 1
        return chosen

    def neglected(self) -> dict[int, str]:
        """Other masters for the edges that are on record with a controller that does not serve them."""
        count = Counter(self.master(edge) for group in self.groups for edge in group)
        return {
            edge: self._least_busy(
                [name for name in self.candidates([edge]) if name != master] or [master], count
            )
            for group in self.groups
            for edge in group
            if (master := self.master(edge)) and edge not in self.controllers[master].served
        }

    def tidying(self) -> Iterator[tuple[Unit, str]]:
        """Migrations that empty a draining controller, or bring a group back together."""
        count = Counter(self.master(edge) for group in self.groups for edge in group)
        homes = {edge: home for group in self.groups for home in [self._home(group)] for edge in group}
        for unit in self.units():
            able, home = self.candidates(unit.edges), homes[unit.edges[0]]
            if unit.master is None or not able:
                continue
            if home in able and home != unit.master and not self._is_alone(unit.edges[0]):
                yield unit, home
            elif self.controllers[unit.master].draining:
                target = self._least_busy(able, count)
                count[target] += len(unit.edges)
                yield unit, target

    def switch(self, unit: Unit) -> Switch:
        """A unit that has just moved keeps the load that its last master measured."""
        loads = (
            max(one.load.loads.get(edge, 0.0) for one in self.controllers.values()) for edge in unit.edges
        )
        able = self.candidates(unit.edges)
        delays = {name: self.controllers[name].load.rtt.get(unit.edges[0]) for name in able}
        rtt = {name: delay for name, delay in delays.items() if delay is not None}
        return Switch(unit.name, sum(loads), unit.master, tuple(able), rtt)

    def problem(self) -> Problem | None:
        active = {name: one for name, one in self.controllers.items() if not one.draining}
        switches = tuple(self.switch(unit) for unit in self.units() if unit.master in active)
        controllers = tuple(Controller(name, one.load.capacity) for name, one in sorted(active.items()))
        return Problem(controllers, switches) if controllers else None

    def _is_alone(self, edge: int) -> bool:
        return edge in self.masters and self.masters[edge].alone

    def _home(self, group: tuple[int, ...]) -> str | None:
        masters = Counter(self.master(edge) for edge in group if not self._is_alone(edge))
        return next(
            (name for name, _ in masters.most_common() if name and not self.controllers[name].draining), None
        )

    def _least_busy(self, names: list[str], count: Mapping[str | None, int]) -> str:
        def busyness(name: str) -> tuple[float, int]:
            load = self.controllers[name].load
            return round(sum(load.loads.values()) / load.capacity, 1), count[name]

        return min(names, key=busyness)
