import random
import statistics

import pytest

from lazyctrl.balancing import Controller, Problem, Settings, Switch, apportion, balance
from lazyctrl.balancing.elasticon import THRESHOLD
from lazyctrl.balancing.resizing import first_fit, size_change, with_headroom
from support.algorithms.balancing import problem_of


def by_trying_every_migration(problem):
    def spread(assignment):
        return statistics.pstdev(load / problem.shares[c] for c, load in problem.loads(assignment).items())

    assignment = {switch.name: switch.controller for switch in problem.switches}
    while True:
        best = min((assignment | {s.name: c} for s in problem.switches for c in s.candidates), key=spread)
        if spread(assignment) - spread(best) < THRESHOLD / len(problem.switches):
            return assignment
        assignment = best


@pytest.mark.parametrize("seed", range(15))
def test_rebalancing_makes_the_migrations_that_trying_every_one_would(seed):
    chance = random.Random(seed)
    controllers = tuple(Controller(name, chance.uniform(1, 4)) for name in "abcde")
    reach = [tuple(sorted(chance.sample("abcde", 3))) for _ in range(20)]
    switches = tuple(Switch(f"s{n}", chance.paretovariate(2), near[0], near) for n, near in enumerate(reach))
    problem = Problem(controllers, switches)
    assert balance(problem, "elasticon") == by_trying_every_migration(problem)


def test_cpu_is_split_among_switches_by_their_messages():
    assert apportion(0.6, {"x": 100, "y": 200}) == pytest.approx({"x": 0.2, "y": 0.4})
    assert apportion(0.6, {"x": 0}) == {"x": 0}


def test_utilisation_is_the_mean_plus_the_deviation():
    assert with_headroom([0.4, 0.6, 0.4, 0.6]) == pytest.approx(0.6)


@pytest.mark.parametrize(
    ("utilisations", "change"), [([0.8, 0.1, 0.1], 1), ([0.3, 0.3, 0.7], -1), ([0.1, 0.5], 0), ([0.0], 0)]
)
def test_one_busy_controller_grows_the_pool_and_two_idle_ones_shrink_it(utilisations, change):
    assert size_change(utilisations, Settings()) == change


def test_first_fit_fills_controllers_in_order_and_fails_when_a_switch_fits_nowhere():
    problem = problem_of(100, a=[50], b=[10], c=[20, 20])
    utilisation = {"a": 0.5, "b": 0.1, "c": 0.4}
    assert first_fit(problem, "c", utilisation, 0.8) == {"a0": "a", "b0": "b", "c0": "a", "c1": "b"}
    assert first_fit(problem, "c", utilisation, 0.4) is None
    assert first_fit(problem, "c", utilisation | {"c": 0.8}, 0.8) is None  # its headroom must fit too
