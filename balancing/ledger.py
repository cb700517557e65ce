"""A problem by index, with the running sums that the centralised policies work on."""

import random

from .problem import Assignment, Problem, Switch

NOWHERE = -1


class Ledger:
    """Loads are scaled so that the mean share is 1, whatever unit they came in."""

    def __init__(self, problem: Problem, *, fresh: bool = False, equal: bool = False) -> None:
        """`fresh` forgets the present assignment, and `equal` the capacities."""
        self.problem = problem
        self.names = list(problem.capacities)
        self.index = {name: number for number, name in enumerate(self.names)}
        count, capacity = len(self.names), sum(problem.capacities.values())
        self.share = [1.0 if equal else each * count / capacity for each in problem.capacities.values()]
        self.weight = [switch.load / (problem.total or 1.0) * count for switch in problem.switches]

        # Switches with the same candidates are of one kind, and most work is done once for a kind.
        kinds: dict[tuple[str, ...] | None, int] = {}
        self.kind = [kinds.setdefault(switch.candidates, len(kinds)) for switch in problem.switches]
        self.kinds = [sorted(set(map(self.index.__getitem__, names or self.names))) for names in kinds]
        self.options = [self.kinds[kind] for kind in self.kind]

        self.home = [NOWHERE if fresh else self._home(switch) for switch in problem.switches]
        self.at = [NOWHERE] * len(self.home)
        self.load = [0.0] * count
        self.members: list[set[int]] = [set() for _ in range(count)]
        self.moved = 0
        for switch, home in enumerate(self.home):
            if home != NOWHERE:
                self.move(switch, home)

    def _home(self, switch: Switch) -> int:
        stays = switch.controller is not None and switch.allows(switch.controller)
        return self.index[switch.controller or ""] if stays else NOWHERE

    def move(self, switch: int, target: int) -> None:
        source, home = self.at[switch], self.home[switch]
        if source != NOWHERE:
            self.load[source] -= self.weight[switch]
            self.members[source].remove(switch)
            self.moved += (source == home) - (target == home)
        self.load[target] += self.weight[switch]
        self.members[target].add(switch)
        self.at[switch] = target

    def level(self, controller: int, extra: float = 0.0) -> float:
        """Its load as a multiple of its share."""
        return (self.load[controller] + extra) / self.share[controller]

    def heaviest_first(self, controller: int) -> list[int]:
        return sorted(self.members[controller], key=lambda switch: (-self.weight[switch], switch))

    def place_the_rest(self, seed: int) -> None:
        """LBDC-CI (Algorithm 3) with its tie-breaking law, for the switches that have no controller."""
        chance = random.Random(seed)
        waiting = [switch for switch, at in enumerate(self.at) if at == NOWHERE]
        waiting.sort(key=lambda switch: (-self.weight[switch], len(self.options[switch]), chance.random()))
        for switch in waiting:
            # Counting the switch in changes nothing for equal controllers, and spares a small empty one.
            levels = {option: self.level(option, self.weight[switch]) for option in self.options[switch]}
            least, delay = min(levels.values()), self.problem.switches[switch].delay
            tied = [option for option, level in levels.items() if level == least]
            chance.shuffle(tied)
            self.move(switch, min(tied, key=lambda c: (len(self.members[c]), delay(self.names[c]))))

    def assignment(self, at: list[int] | None = None) -> Assignment:
        places = zip(self.problem.switches, self.at if at is None else at, strict=True)
        return {switch.name: self.names[controller] for switch, controller in places}
