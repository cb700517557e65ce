import itertools
import math
import random

import pytest
from hypothesis import given

from lazyctrl.balancing import Controller, Problem, Switch, balance
from support.algorithms.balancing import moves, problem_of, problems


def imbalance(problem, assignment=None):
    loads = problem.loads(assignment)
    return sum((loads[name] - share) ** 2 / share for name, share in problem.shares.items() if share)


@given(problems(placed=True))
def test_it_never_makes_the_balance_worse(problem):
    assert imbalance(problem, balance(problem)) <= imbalance(problem) * (1 + 1e-9) + 1e-9


@pytest.mark.parametrize(
    "problem",
    [
        problem_of(a=[5, 5], b=[7, 3]),
        problem_of(a=[1] * 101, b=[1] * 99),
        problem_of({"a": 100, "b": 300}, a=[10], b=[10, 20]),
        problem_of(a=[0, 0, 0], b=[]),
        problem_of(a=[100], b=[1], c=[1]),
        problem_of(a=[100, 0.001, 0.001], b=[1]),
    ],
)
def test_nothing_moves_when_there_is_nothing_worth_gaining(problem):
    assert moves(problem, balance(problem)) == {}


def test_loads_follow_unequal_capacities():
    problem = problem_of({"a": 100, "b": 200, "c": 400}, a=[2] * 175, b=[], c=[])
    assert problem.loads(balance(problem)) == {"a": 50, "b": 100, "c": 200}


def test_a_controller_just_over_its_capacity_is_relieved():
    problem = problem_of(100, a=[1] * 101, b=[1] * 98)
    assert max(problem.loads(balance(problem)).values()) == 100


def test_two_heavy_switches_are_exchanged_where_no_single_move_helps():
    problem = problem_of(a=[8, 7], b=[5, 4])
    assert problem.loads(balance(problem)) == {"a": 12, "b": 12}


def test_a_heavy_switch_is_exchanged_for_several_light_ones():
    problem = problem_of(a=[16] * 3, b=[16] + [2] * 8)
    assert problem.loads(balance(problem)) == {"a": 40, "b": 40}


def test_a_huge_switch_gets_a_controller_to_itself_and_the_others_share_the_rest():
    problem = problem_of(a=[1000] + [10] * 10, b=[10] * 20, c=[])
    assignment = balance(problem)
    assert sorted(problem.loads(assignment).values()) == pytest.approx([150, 150, 1000], abs=10)
    assert len(moves(problem, assignment)) <= 6


@pytest.mark.parametrize("length", [3, 6])
def test_load_is_passed_along_a_chain_to_a_controller_out_of_reach(length):
    names = "abcdef"[:length]
    switches = (
        Switch(f"{here}{n}", 1, here, (here, onward))
        for here, onward in itertools.pairwise(names)
        for n in range(8 if here == "a" else 4)
    )
    problem = Problem(tuple(map(Controller, names)), tuple(switches))
    assert problem.loads(balance(problem)) == dict.fromkeys(names, 4)


def test_only_the_orphans_of_a_lost_controller_move():
    problem = problem_of(a=[3, 3], b=[3, 3], c=[3, 3]).without("c")
    assert moves(problem, balance(problem)).keys() == {"c0", "c1"}


@pytest.mark.parametrize("seed", range(5))
def test_free_switches_are_balanced_within_the_budget(seed):
    chance = random.Random(seed)
    capacities = {f"c{n}": chance.choice([1, 2, 4]) for n in range(10)}
    loads = {name: [chance.paretovariate(3) for _ in range(chance.randrange(200))] for name in capacities}
    problem = problem_of(capacities, **loads)
    assignment = balance(problem)
    assert problem.deviation(assignment) < 0.02 * problem.total / len(problem.controllers)
    assert len(moves(problem, assignment)) <= 1.05 * problem.must_shed()


def test_a_few_heavy_switches_end_near_the_best_of_all_assignments():
    chance, gaps = random.Random(1), []
    for _ in range(30):
        problem = problem_of(a=[chance.paretovariate(1.5) for _ in range(5)], b=[chance.uniform(1, 4)], c=[1])
        names = [switch.name for switch in problem.switches]
        every = (dict(zip(names, places, strict=True)) for places in itertools.product("abc", repeat=7))
        best = min(map(problem.deviation, every))
        gaps.append((problem.deviation(balance(problem)) - best) / (problem.total / 3))
    assert max(gaps) < 0.1
    assert math.fsum(gaps) / len(gaps) < 0.03
