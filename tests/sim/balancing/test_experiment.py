import itertools
import json

import pytest

from lazyctrl.balancing import POLICIES, balance
from lazyctrl.cli.main import main
from lazyctrl.cli.simulate import balancing as simulate_balancing
from lazyctrl.sim.balancing.bound import fewest_migrations
from lazyctrl.sim.balancing.experiment import TARGET
from lazyctrl.sim.balancing.grid import Grid
from support.algorithms.balancing import problem_of


@pytest.fixture(scope="module")
def grid():
    return Grid()


def test_the_grid_is_the_papers(grid):
    problem = grid.problem("in-turn", 1)
    assert (len(problem.switches), len(problem.controllers)) == (10_000, 100)
    assert problem.total / 10_000 == pytest.approx(1.5, rel=0.03)
    assert 178 < problem.deviation() < 197
    assert problem.switches[0].candidates == ("c0", "c1", "c2", "c10", "c11", "c12", "c20", "c21")


@pytest.mark.parametrize("start", ["scattered", "random", "hot-spots"])
def test_the_default_policy_beats_the_papers_best_within_five_percent_of_what_must_be_shed(grid, start):
    problem = grid.problem(start, 1)
    assignment = balance(problem)
    assert problem.deviation(assignment) <= TARGET
    assert len(problem.migrations(assignment)) <= 1.05 * problem.must_shed()


def test_where_no_policy_can_keep_to_five_percent_the_default_is_near_the_fewest_possible(grid):
    problem = grid.problem("in-turn", 1)
    assignment, fewest = balance(problem), fewest_migrations(problem, TARGET)
    assert problem.deviation(assignment) <= TARGET
    assert 1.05 * problem.must_shed() < fewest <= len(problem.migrations(assignment)) <= 1.1 * fewest


@pytest.mark.parametrize("deviation", [0.5, 2, 5, 20])
def test_the_lower_bound_is_never_above_the_true_minimum(deviation):
    problem = problem_of(a=[5, 4, 3, 3, 2, 1], b=[3], c=[])
    names = [switch.name for switch in problem.switches]
    every = (dict(zip(names, places, strict=True)) for places in itertools.product("abc", repeat=7))
    fewest = min(len(problem.migrations(plan)) for plan in every if problem.deviation(plan) <= deviation)
    assert fewest - 1 <= fewest_migrations(problem, deviation) <= fewest


def test_the_command_reports_every_policy_and_table_2_and_draws_them(tmp_path, capsys):
    plot = tmp_path / "grid.png"
    assert main(["simulate", "balancing", "--side", "20", "--sweep", "--json", "--plot", str(plot)]) == 0
    report = json.loads(capsys.readouterr().out)
    assert list(report["policies"]) == list(POLICIES)
    assert all(row["deviation"] < row["initial"] for row in [*report["policies"].values(), *report["table2"]])
    assert len(report["table2"]) == 8
    assert plot.read_bytes().startswith(b"\x89PNG")
    simulate_balancing._print(report, TARGET)
    assert "Simulated: 400 switches, 4 controllers" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["grid.txt", "missing/grid.png"])
def test_a_plot_that_cannot_be_saved_is_refused_before_the_run(name, tmp_path, capsys):
    assert main(["simulate", "balancing", "--plot", str(tmp_path / name)]) == 1
    assert len(capsys.readouterr().err.splitlines()) == 1
