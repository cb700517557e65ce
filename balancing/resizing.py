"""ElastiCon's measurement and resizing (Section 3.4, Algorithm 3)."""

import math
from collections.abc import Collection, Mapping, Sequence

from .problem import Assignment, Problem
from .settings import Settings


def apportion(cpu: float, rates: Mapping[str, float]) -> dict[str, float]:
    """Splits a controller's CPU use among its switches by their message rates."""
    total = sum(rates.values())
    return {switch: cpu * rate / total if total else 0.0 for switch, rate in rates.items()}


def with_headroom(samples: Sequence[float]) -> float:
    """Mean plus standard deviation: the more a load varies, the more room it is given."""
    mean = sum(samples) / len(samples)
    return mean + math.sqrt(sum((sample - mean) ** 2 for sample in samples) / len(samples))


def size_change(utilisations: Collection[float], settings: Settings) -> int:
    """1 to switch a controller on, -1 to switch one off, or 0."""
    if any(utilisation >= settings.high for utilisation in utilisations):
        return 1
    return -1 if sum(utilisation <= settings.low for utilisation in utilisations) >= 2 else 0


def first_fit(
    problem: Problem, leaving: str, utilisation: Mapping[str, float], limit: float
) -> Assignment | None:
    """Rehomes one controller's switches with no other going over the limit, or returns None.

    Each switch takes along its fraction of the leaving controller's utilisation, headroom included.
    """
    capacity, load = problem.capacities, problem.loads()[leaving]
    headroom = max(1.0, utilisation[leaving] * capacity[leaving] / load) if load else 1.0
    room = {name: (limit - utilisation[name]) * capacity[name] for name in capacity if name != leaving}
    assignment = {switch.name: switch.controller for switch in problem.switches if switch.controller}
    for switch in sorted(problem.switches, key=lambda switch: -switch.load):
        if switch.controller == leaving:
            need = switch.load * headroom
            target = next((name for name in room if room[name] >= need and switch.allows(name)), None)
            if target is None:
                return None
            room[target] -= need
            assignment[switch.name] = target
    return assignment
