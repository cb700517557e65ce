import subprocess
import sys

import pytest
from hypothesis import given, settings

from lazyctrl.balancing import POLICIES, Controller, Problem, Settings, Switch, balance, make_peer
from support.algorithms.balancing import problem_of, problems


@pytest.mark.parametrize("policy", POLICIES)
@settings(max_examples=25)
@given(problem=problems())
def test_every_switch_gets_one_of_its_candidates_and_the_same_one_each_time(policy, problem):
    assignment = balance(problem, policy)
    assert list(assignment) == [switch.name for switch in problem.switches]
    assert all(assignment[s.name] in (s.candidates or problem.capacities) for s in problem.switches)
    assert balance(problem, policy) == assignment


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("unit", [1e-300, 1e-6, 1, 1e15])
def test_a_hot_spot_is_relieved_in_any_unit(policy, unit):
    problem = problem_of(a=[unit] * 60, b=[unit] * 3, c=[])
    assert problem.deviation(balance(problem, policy)) < 0.6 * problem.deviation()


@pytest.mark.parametrize("policy", POLICIES)
def test_extreme_capacities_and_loads_together_are_survived(policy):
    problem = problem_of({"a": 1e-9, "b": 1e18, "c": 1}, a=[1e18, 5e-324, 1], b=[0], c=[3, 1e9])
    assert len(balance(problem, policy)) == 6


def test_a_controller_with_no_capacity_has_the_mean_of_the_others():
    problem = Problem((Controller("a", 10), Controller("b", 30), Controller("c")), (Switch("s", 6, "a"),))
    assert problem.shares == pytest.approx({"a": 1, "b": 3, "c": 2})


def test_unknown_policies_and_bad_settings_are_refused():
    with pytest.raises(ValueError, match="choose from default, elasticon"):
        balance(problem_of(a=[1]), "best")
    with pytest.raises(ValueError, match="centralised"):
        make_peer("elasticon", "a", 1)
    with pytest.raises(ValueError, match="low must be below high"):
        Settings(low=0.9)


def test_numpy_and_scipy_are_imported_only_by_the_policies_that_need_them():
    script = """
import sys
import lazyctrl.cli.simulate.balancing
from lazyctrl.balancing import *
assert not {"numpy", "scipy", "matplotlib"} & set(sys.modules)
balance(Problem((Controller("a"),), (Switch("s", 1),)))
assert "scipy" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)
