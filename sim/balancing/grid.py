"""LBDC's test bed (Section 5.1): a switch on every square metre, and controllers spread among them."""

import math
import random
from statistics import NormalDist

import numpy as np

from ...balancing import Controller, Problem, Settings, Switch
from ...balancing.network import claim

REACH, NEIGHBORHOOD = 30.0, 40.0  # metres
PARETO_SHAPE = 3
# The paper does not say how its first assignment arises, only that the deviation is 179 to 197.
STARTS = ("scattered", "in-turn", "random", "hot-spots")
_POPULARITY_SPREAD = 1.15  # puts the scattered start in that range
_HOT_FACTOR = 5


class Grid:
    def __init__(self, side: int = 100, controllers: int | None = None) -> None:
        count = controllers or round(side / 10) ** 2
        rows = round(math.sqrt(count))
        widths = [len(row) for row in np.array_split(np.arange(count), rows)]
        self.sites = np.array(
            [
                ((column + 0.5) * side / width, (row + 0.5) * side / rows)
                for row, width in enumerate(widths)
                for column in range(width)
            ]
        )
        self.names = [f"c{number}" for number in range(count)]
        spots = np.array([(x + 0.5, y + 0.5) for y in range(side) for x in range(side)])
        self._distances = self._within(spots, REACH)
        self._neighbors = [tuple(near) for near in self._within(self.sites, NEIGHBORHOOD)]

    def _within(self, places: np.ndarray, limit: float) -> list[dict[str, float]]:
        distances = np.linalg.norm(places[:, None] - self.sites, axis=2).tolist()
        return [{name: d for name, d in zip(self.names, row, strict=True) if d <= limit} for row in distances]

    def loads(self, chance: random.Random) -> list[float]:
        return [chance.paretovariate(PARETO_SHAPE) for _ in self._distances]

    def problem(self, start: str, seed: int, *, unequal: bool = False) -> Problem:
        """`unequal` draws capacities from the loads' distribution. Distance stands for round-trip time."""
        chance = random.Random(seed)
        loads = self.loads(chance)
        homes = self._homes(start, chance)
        if start == "hot-spots":
            hot = set(chance.sample(self.names, math.ceil(len(self.names) / 10)))
            loads = [
                load * _HOT_FACTOR if home in hot else load for load, home in zip(loads, homes, strict=True)
            ]
        sizes = [chance.paretovariate(PARETO_SHAPE) for _ in self.names]
        capacities = [size * 2 * sum(loads) / sum(sizes) if unequal else None for size in sizes]
        switches = (
            Switch(f"s{number}", load, home, tuple(near), near)
            for number, (load, home, near) in enumerate(zip(loads, homes, self._distances, strict=True))
        )
        return Problem(tuple(map(Controller, self.names, capacities, self._neighbors)), tuple(switches))

    def _homes(self, start: str, chance: random.Random) -> list[str]:
        if start == "hot-spots":
            return [min(near, key=near.__getitem__) for near in self._distances]
        if start == "scattered":
            count, normal = len(self.names), NormalDist(sigma=_POPULARITY_SPREAD)
            ranks = chance.sample(range(count), count)
            pull = {
                c: math.exp(normal.inv_cdf((r + 0.5) / count)) for c, r in zip(self.names, ranks, strict=True)
            }
            return [chance.choices(list(near), [pull[name] for name in near])[0] for near in self._distances]
        if start not in STARTS:
            raise ValueError(f"there is no start {start!r}: choose from {', '.join(STARTS)}")
        free = (Switch(str(number), 0.0, None, tuple(near)) for number, near in enumerate(self._distances))
        empty = Problem(tuple(map(Controller, self.names)), tuple(free))
        return list(claim(empty, Settings(seed=chance.getrandbits(32)), in_turn=start == "in-turn").values())
