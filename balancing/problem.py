"""What every policy is given, and how its answer is judged."""

import math
from collections.abc import Iterable, Mapping
from functools import cached_property

from msgspec import Struct
from msgspec.structs import replace

Assignment = dict[str, str]

# Wide enough for any unit, and narrow enough that the square of a ratio of two is finite.
SMALLEST, LARGEST = 1e-9, 1e18


class Controller(Struct, frozen=True):
    name: str
    capacity: float | None = None  # in the unit of the switches' loads
    neighbors: tuple[str, ...] | None = None  # those that LBDC lets it trade with; None is all


class Switch(Struct, frozen=True):
    """Whatever moves as a unit: one switch, or a whole group."""

    name: str
    load: float
    controller: str | None = None
    candidates: tuple[str, ...] | None = None  # None is all
    rtt: dict[str, float] = {}  # milliseconds to each controller

    def allows(self, controller: str) -> bool:
        return self.candidates is None or controller in self.candidates

    def delay(self, controller: str) -> float:
        """A controller that was never timed counts as far as the farthest that was."""
        return self.rtt[controller] if controller in self.rtt else max(self.rtt.values(), default=0.0)


class Migration(Struct, frozen=True):
    switch: str
    source: str | None  # None claims a switch that has no controller
    target: str


class Problem(Struct, frozen=True, dict=True):
    controllers: tuple[Controller, ...]
    switches: tuple[Switch, ...]
    previous_load: float | None = None  # the total one round ago, which LBDC-CM smooths with

    def __post_init__(self) -> None:
        if not self.controllers:
            raise ValueError("there are no controllers")
        known = _distinct("controller", (controller.name for controller in self.controllers))
        _distinct("switch", (switch.name for switch in self.switches))
        for controller in self.controllers:
            if fault := _controller_fault(controller, known):
                raise ValueError(f"controller {controller.name!r}: {fault}")
        for switch in self.switches:
            if fault := _switch_fault(switch, known):
                raise ValueError(f"switch {switch.name!r}: {fault}")

    @cached_property
    def total(self) -> float:
        return math.fsum(switch.load for switch in self.switches)

    @cached_property
    def capacities(self) -> dict[str, float]:
        """A controller that states no capacity has the mean of those that do."""
        stated = [c.capacity for c in self.controllers if c.capacity is not None]
        usual = sum(stated) / len(stated) if stated else 1.0
        return {c.name: c.capacity or usual for c in self.controllers}

    @cached_property
    def shares(self) -> dict[str, float]:
        """Each controller's load if all were equally utilised."""
        utilisation = self.total / sum(self.capacities.values())
        return {name: utilisation * capacity for name, capacity in self.capacities.items()}

    @property
    def fits(self) -> bool:
        """Whether capacities are stated and can hold the load. If not, they are only proportions."""
        return any(c.capacity for c in self.controllers) and self.total <= sum(self.capacities.values())

    def loads(self, assignment: Mapping[str, str] | None = None) -> dict[str, float]:
        loads = dict.fromkeys(self.capacities, 0.0)
        for switch in self.switches:
            controller = switch.controller if assignment is None else assignment[switch.name]
            if controller is not None:
                loads[controller] += switch.load
        return loads

    def deviation(self, assignment: Mapping[str, str] | None = None) -> float:
        """LBDC's relative weight deviation. With equal capacities it is the loads' standard deviation."""
        gaps = [load - self.shares[name] for name, load in self.loads(assignment).items()]
        return math.hypot(*gaps) / math.sqrt(len(gaps))

    def must_shed(self) -> int:
        """How many switches the overloaded controllers must give up, heaviest first, to reach their share."""
        loads, count = self.loads(), 0
        for switch in sorted(self.switches, key=lambda switch: -switch.load):
            home = switch.controller
            if home is not None and loads[home] > self.shares[home] * (1 + 1e-9):
                loads[home] -= switch.load
                count += 1
        return count

    def migrations(self, assignment: Mapping[str, str]) -> list[Migration]:
        moved = (switch for switch in self.switches if assignment[switch.name] != switch.controller)
        return [Migration(switch.name, switch.controller, assignment[switch.name]) for switch in moved]

    def after(self, assignment: Mapping[str, str]) -> "Problem":
        switches = tuple(replace(switch, controller=assignment[switch.name]) for switch in self.switches)
        return Problem(self.controllers, switches, self.previous_load)

    def without(self, name: str) -> "Problem":
        """The controller is gone and its switches have none. ValueError if one can go nowhere else."""

        def others(names: tuple[str, ...] | None) -> tuple[str, ...] | None:
            return None if names is None else tuple(other for other in names if other != name)

        controllers = (replace(c, neighbors=others(c.neighbors)) for c in self.controllers if c.name != name)
        switches = (
            Switch(
                s.name,
                s.load,
                None if s.controller == name else s.controller,
                others(s.candidates),
                {other: rtt for other, rtt in s.rtt.items() if other != name},
            )
            for s in self.switches
        )
        return Problem(tuple(controllers), tuple(switches), self.previous_load)


def _distinct(kind: str, names: Iterable[str]) -> set[str]:
    seen: set[str] = set()
    for name in names:
        if name in seen:
            raise ValueError(f"{kind} {name!r} is listed twice")
        seen.add(name)
    return seen


def _stranger(role: str, names: Iterable[str], known: set[str]) -> str | None:
    if known.issuperset(names):
        return None
    return f"{role} {min(set(names) - known)!r} is not among the controllers"


def _controller_fault(controller: Controller, known: set[str]) -> str | None:
    if controller.capacity is not None and not SMALLEST <= controller.capacity <= LARGEST:
        return f"capacity must be from {SMALLEST:g} to {LARGEST:g}, not {controller.capacity:g}"
    return _stranger("neighbor", controller.neighbors or (), known)


def _switch_fault(switch: Switch, known: set[str]) -> str | None:
    if not 0 <= switch.load <= LARGEST:
        return f"load must be from 0 to {LARGEST:g}, not {switch.load:g}"
    if switch.controller is not None and switch.controller not in known:
        return _stranger("controller", [switch.controller], known)
    if switch.candidates is not None and not switch.candidates:
        return "it has no candidates; leave the key out to allow every controller"
    if switch.rtt and not all(0 <= rtt <= LARGEST for rtt in switch.rtt.values()):
        return f"a round-trip time must be from 0 to {LARGEST:g}"
    return _stranger("candidate", switch.candidates or (), known) or _stranger("rtt to", switch.rtt, known)
