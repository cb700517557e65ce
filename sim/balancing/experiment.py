"""LBDC's evaluation (Section 5), run on the policies that the cluster uses."""

import random
import time
from collections.abc import Callable
from typing import Any

from msgspec.structs import replace

from ...balancing import POLICIES, Controller, Problem, Settings, Switch, balance
from .bound import fewest_migrations
from .grid import STARTS, Grid

Row = dict[str, Any]

# Alpha, beta and gamma, then the paper's deviation before and after, and its migrations.
TABLE_2 = (
    (0.25, 1.15, 1.15, 181.87, 14.41, 6344),
    (0.25, 1.15, 1.35, 188.54, 16.90, 6236),
    (0.25, 1.35, 1.15, 193.81, 11.83, 6536),
    (0.25, 1.35, 1.35, 182.76, 16.18, 6224),
    (0.75, 1.15, 1.15, 196.73, 12.01, 6705),
    (0.75, 1.15, 1.35, 187.62, 17.29, 6244),
    (0.75, 1.35, 1.15, 178.77, 15.46, 6305),
    (0.75, 1.35, 1.35, 181.01, 14.29, 6231),
)
TARGET = 11.8
_SWEPT = ("default", "lbdc-cm-naive", "lbdc-cm-limited", "lbdc-cm-priority", "lbdc-dm")
_UNEQUAL = ("lbdc-cm-limited", "lbdc-cm-priority")  # the paper gives these two unequal controllers
_SLOTS = 10


def simulate(side: int, start: str, seed: int, sweep: bool, progress: Callable[[str], None]) -> Row:
    grid = Grid(side)
    problem = grid.problem(start, seed)
    report: Row = {
        "simulated": True,
        "switches": len(problem.switches),
        "controllers": len(problem.controllers),
        "start": start,
        "seed": seed,
        "initial": problem.deviation(),
        "must_shed": problem.must_shed(),
        "sites": grid.sites.tolist(),
        "levels": _levels(problem),
        "policies": {},
    }
    _warm_up()
    for policy in POLICIES:
        progress(f"policy {policy}")
        row, after = _trial(
            grid.problem(start, seed, unequal=True) if policy in _UNEQUAL else problem, policy, seed
        )
        report["policies"][policy] = row | {"levels": _levels(after)}
    progress("Table 2")
    report["table2"] = table_2(grid, start, seed)
    progress("the default policy from each start")
    report["starts"] = {name: _against_the_bounds(grid.problem(name, seed), seed) for name in STARTS}
    if sweep:
        progress("numbers of controllers")
        report["by_controllers"] = _by_controllers(side, start, seed)
        progress("time slots")
        report["by_slot"] = {
            traffic: {policy: _by_slot(grid, start, seed, policy, traffic == "changing") for policy in _SWEPT}
            for traffic in ("steady", "changing")
        }
    return report


def table_2(grid: Grid, start: str, seed: int) -> list[Row]:
    """Naive LBDC-CM. As in the paper, each row has loads of its own."""
    rows = []
    for number, (alpha, beta, gamma, initial, deviation, migrations) in enumerate(TABLE_2):
        earlier = sum(grid.loads(random.Random(f"{seed} {number}")))
        problem = grid.problem(start, seed + number)
        problem = Problem(problem.controllers, problem.switches, None if start == "hot-spots" else earlier)
        row, _ = _trial(problem, "lbdc-cm-naive", seed, alpha=alpha, beta=beta, gamma=gamma)
        paper = {"initial": initial, "deviation": deviation, "migrations": migrations}
        rows.append({"alpha": alpha, "beta": beta, "gamma": gamma, **row, "paper": paper})
    return rows


def _warm_up() -> None:
    """Keeps the import of each policy out of its time."""
    for policy in POLICIES:
        balance(Problem((Controller("c"),), (Switch("s", 1.0),)), policy)


def _trial(problem: Problem, policy: str, seed: int, **settings: Any) -> tuple[Row, Problem]:
    began = time.process_time()
    assignment = balance(problem, policy, Settings(seed=seed, **settings))
    seconds = time.process_time() - began
    initial, deviation = problem.deviation(), problem.deviation(assignment)
    row = {
        "initial": initial,
        "deviation": deviation,
        "improvement": 1 - deviation / initial if initial else 0.0,
        "migrations": len(problem.migrations(assignment)),
        "cpu_seconds": seconds,
    }
    return row, problem.after(assignment)


def _levels(problem: Problem) -> list[float]:
    return [round(load / problem.shares[name], 3) for name, load in problem.loads().items()]


def _against_the_bounds(problem: Problem, seed: int) -> Row:
    row, _ = _trial(problem, "default", seed)
    return row | {"must_shed": problem.must_shed(), "fewest_for_target": fewest_migrations(problem, TARGET)}


def _by_controllers(side: int, start: str, seed: int) -> dict[str, list[Row]]:
    """Figures 8 and 9: 30 to 210 controllers, at the same densities on another size of grid."""
    rows: dict[str, list[Row]] = {policy: [] for policy in _SWEPT}
    for count in sorted({max(2, round(count * (side / 100) ** 2)) for count in range(30, 211, 20)}):
        grid = Grid(side, count)
        problems = {unequal: grid.problem(start, seed, unequal=unequal) for unequal in (False, True)}
        for policy in _SWEPT:
            rows[policy].append(
                {"controllers": count, **_trial(problems[policy in _UNEQUAL], policy, seed)[0]}
            )
    return rows


def _by_slot(grid: Grid, start: str, seed: int, policy: str, changing: bool) -> list[Row]:
    """Figures 10 to 13. Changing traffic draws every load anew for each slot."""
    problem, chance, rows = (
        grid.problem(start, seed, unequal=policy in _UNEQUAL),
        random.Random(f"{seed}"),
        [],
    )
    for slot in range(1, _SLOTS + 1):
        row, problem = _trial(problem, policy, seed)
        rows.append({"slot": slot, **row})
        if changing:
            switches = (replace(s, load=w) for s, w in zip(problem.switches, grid.loads(chance), strict=True))
            problem = Problem(problem.controllers, tuple(switches), problem.total)
    return rows
