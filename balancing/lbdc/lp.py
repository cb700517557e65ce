"""LBDC's linear programme (Section 3) and its two roundings."""

import math
import random

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import coo_array

from ..ledger import Ledger
from ..problem import Assignment, Problem
from ..settings import Settings

Fractions = dict[int, float]  # one switch's x, by controller


def deterministic(problem: Problem, settings: Settings) -> Assignment:
    """Algorithm 1: the largest fraction wins, and of equal ones the lighter controller."""
    ledger = Ledger(problem)
    for switch, fractions in enumerate(relax(ledger)):
        _, _, target = min((-round(x, 9), ledger.level(c), c) for c, x in fractions.items())
        ledger.move(switch, target)
    return ledger.assignment()


def randomised(problem: Problem, settings: Settings) -> Assignment:
    """Algorithm 2: toss a coin for every fraction, ln 4n times. The first toss to cover a switch keeps it."""
    ledger, chance = Ledger(problem), random.Random(settings.seed)
    for switch, fractions in enumerate(relax(ledger)):
        for _ in range(math.ceil(math.log(4 * len(problem.switches)))):
            if picked := [controller for controller, x in fractions.items() if chance.random() < x]:
                break
        ledger.move(switch, min(picked or fractions, key=ledger.level))
    return ledger.assignment()


def relax(ledger: Ledger) -> list[Fractions]:
    """An optimum of (7) to (12). The ledger is left with each switch on one of its fractions.

    Switches with the same candidates are interchangeable in the programme, so it is solved for their sum
    and then dealt out. That is the same optimum from far fewer variables.
    """
    if not ledger.weight:
        return []
    quotas = _solve(ledger)
    fractions: list[Fractions] = [{} for _ in ledger.weight]
    order = sorted(range(len(fractions)), key=lambda switch: -ledger.weight[switch])
    for switch in order:  # of the many optima, take one that leaves switches at home
        quota, home, weight = quotas[ledger.kind[switch]], ledger.home[switch], ledger.weight[switch]
        if home in quota and quota[home] >= weight - 1e-12:
            quota[home] -= weight
            fractions[switch] = {home: 1.0}
    for switch in order:
        fractions[switch] = fractions[switch] or _deal(ledger.weight[switch], quotas[ledger.kind[switch]])
        ledger.move(switch, next(iter(fractions[switch])))
    return fractions


def _deal(weight: float, quota: dict[int, float]) -> Fractions:
    fractions: Fractions = {}
    left = weight
    for controller in sorted(quota, key=quota.__getitem__, reverse=True):
        part = min(left, quota[controller])
        if part <= weight * 1e-9:
            break
        fractions[controller] = part / weight
        quota[controller] -= part
        left -= part
    return fractions or {max(quota, key=quota.__getitem__): 1.0}


def _solve(ledger: Ledger) -> list[dict[int, float]]:
    """For each kind of switch, the load that each candidate takes."""
    kinds, count = len(ledger.kinds), len(ledger.names)
    kind = np.repeat(np.arange(kinds), [len(options) for options in ledger.kinds])
    controller = np.concatenate(ledger.kinds)
    flows, every = np.arange(len(kind)), np.arange(count)
    # y of (8) and (9) is split into the load over and the load under the share.
    rows = np.concatenate([kind, kinds + controller, kinds + every, kinds + every])
    columns = np.concatenate([flows, flows, len(flows) + every, len(flows) + count + every])
    values = np.concatenate([np.ones(2 * len(flows)), -np.ones(count), np.ones(count)])
    result = linprog(
        np.concatenate([np.zeros(len(flows)), np.ones(2 * count)]),
        A_eq=coo_array((values, (rows, columns))),
        b_eq=np.concatenate([np.bincount(ledger.kind, ledger.weight), ledger.share]),
    )
    if not result.success:
        raise ValueError(f"the linear programme was not solved: {result.message}")
    taken = iter(result.x.tolist())
    return [{option: next(taken) for option in options} for options in ledger.kinds]
