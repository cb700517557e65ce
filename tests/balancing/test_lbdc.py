from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from scipy.optimize import linprog

from lazyctrl.balancing import Controller, Problem, Settings, Switch, balance
from lazyctrl.balancing.lbdc.lp import relax
from lazyctrl.balancing.ledger import Ledger
from support.algorithms.balancing import moves, problem_of, problems


def optimum_as_the_paper_writes_it(ledger):
    m, n = len(ledger.names), len(ledger.weight)
    loads = np.kron(np.eye(m), ledger.weight)
    return linprog(
        [0] * (m * n) + [1] * m,
        A_ub=np.block([[loads, -np.eye(m)], [-loads, -np.eye(m)]]),
        b_ub=[*ledger.share, *(-share for share in ledger.share)],
        A_eq=np.hstack([np.tile(np.eye(n), m), np.zeros((n, m))]),
        b_eq=[1] * n,
        bounds=[(0, int(c in options)) for c in range(m) for options in ledger.options] + [(0, None)] * m,
    ).fun


@settings(max_examples=60)
@given(problems().filter(lambda problem: problem.total))
def test_the_condensed_programme_reaches_the_optimum_of_the_full_one(problem):
    ledger = Ledger(problem)
    gaps = [-share for share in ledger.share]
    for weight, fractions in zip(ledger.weight, relax(ledger), strict=True):
        for controller, x in fractions.items():
            gaps[controller] += weight * x
    assert sum(map(abs, gaps)) == pytest.approx(optimum_as_the_paper_writes_it(ledger), abs=1e-5)


def test_rounding_takes_the_largest_fraction_or_draws_by_the_fractions():
    problem = problem_of({"a": 2, "b": 7, "c": 1}, a=[1], b=[], c=[])  # the paper's example
    assert balance(problem, "lbdc-dr") == {"a0": "b"}
    drawn = Counter(balance(problem, "lbdc-rr", Settings(seed=seed))["a0"] for seed in range(100))
    assert drawn["b"] > drawn["a"] > drawn["c"] > 0


def test_initialisation_gives_the_heaviest_switch_to_the_lightest_controller():
    problem = problem_of(a=[3, 3, 2, 2, 2], b=[])
    assert sorted(problem.loads(balance(problem, "lbdc-ci")).values()) == [5, 7]


def test_initialisation_breaks_ties_by_fewest_candidates_and_then_by_distance():
    switches = (Switch("free", 1, rtt={"a": 1, "b": 9, "c": 2}), Switch("bound", 1, None, ("a",)))
    problem = Problem(tuple(map(Controller, "abc")), switches)
    for seed in range(10):
        assert balance(problem, "lbdc-ci", Settings(seed=seed)) == {"free": "c", "bound": "a"}


def test_migration_starts_above_the_effluence_and_sheds_heaviest_first_to_the_threshold():
    calm = problem_of(a=[1] * 14, b=[6])
    assert moves(calm, balance(calm, "lbdc-cm-naive")) == {}
    hot = problem_of(a=[1] * 10 + [4, 2], b=[4])
    assert moves(hot, balance(hot, "lbdc-cm-naive")) == {"a10": "b", "a11": "b"}


def test_a_lighter_previous_round_lowers_the_threshold():
    calm = problem_of(a=[1] * 14, b=[6])
    risen = Problem(calm.controllers, calm.switches, previous_load=10)
    assert moves(risen, balance(risen, "lbdc-cm-naive"))


def test_only_the_limited_variant_heeds_capacities():
    problem = problem_of({"a": 10, "b": 20, "c": 40}, a=[1] * 42, b=[], c=[])
    assert problem.loads(balance(problem, "lbdc-cm-naive")) == {"a": 14, "b": 14, "c": 14}
    assert problem.loads(balance(problem, "lbdc-cm-limited")) == {"a": 6, "b": 12, "c": 24}


def test_the_priority_variant_sends_the_switches_nearest_to_the_target():
    switches = tuple(Switch(f"s{n}", 10 - n / 10, "a", rtt={"b": 9 - n}) for n in range(4))
    problem = Problem(tuple(map(Controller, "ab")), switches)
    assert {"s2", "s3"} <= moves(problem, balance(problem, "lbdc-cm-priority")).keys()
    assert moves(problem, balance(problem, "lbdc-cm-limited")).keys() == {"s0", "s1"}


def test_a_controller_with_no_idle_neighbor_levels_with_its_busy_ones():
    switches = problem_of(a=[1] * 30, b=[1] * 10, c=[], d=[]).switches
    controllers = (Controller("a", None, ("b",)), Controller("b", None, ("a",)), *map(Controller, "cd"))
    problem = Problem(controllers, switches)
    assert problem.loads(balance(problem, "lbdc-cm-naive")) == {"a": 25, "b": 15, "c": 0, "d": 0}
