import pickle

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lazyctrl.grouping import Matrix, Regrouper, choose_guests, evaluate
from support.algorithms.matrices import (
    as_sets,
    assert_allowed,
    blocks,
    matrices,
    names_of,
    sample,
    shuffled_blocks,
)


def step(regrouper, matrix, groups, load, now=0, guests=None):
    plan = regrouper.job(matrix, groups, load, guests=guests).run()
    regrouper.done(plan, now)
    return plan


def settled(**options):
    """A regrouper whose first grouping, at time 0, left about 20 requests a second."""
    regrouper = Regrouper(4, **options)
    return regrouper, step(regrouper, sample(blocks(12, 4), 3000, stray=0.25), [], 100)


def test_the_first_plan_is_from_scratch_and_predicts_the_load():
    _, plan = settled()
    assert (plan.method, len(plan.moved)) == ("initial", 12)
    assert as_sets(plan.grouping.groups) == as_sets(blocks(12, 4))
    assert plan.load == pytest.approx(100 * plan.grouping.central_share)


def test_growth_of_30_percent_triggers_but_never_within_the_least_interval():
    regrouper, plan = settled()
    assert not regrouper.due(1e9, 119)
    assert not regrouper.due(1.29 * plan.load, 120)
    assert regrouper.due(1.31 * plan.load, 120)


def test_a_level_load_is_reviewed_now_and_then_and_no_load_never():
    regrouper, plan = settled()
    assert [regrouper.due(plan.load, now) for now in (599, 600)] == [False, True]
    assert not regrouper.due(0, 1e6)


def test_overload_lasts_from_the_high_threshold_down_to_the_low_one():
    regrouper, _ = settled(high=10)
    assert [regrouper.due(load, 120) for load in (9.5, 10.1, 9.5, 8.9, 9.5)] == [
        False,
        True,
        True,
        False,
        False,
    ]


def test_a_new_limit_is_due_whatever_the_load():
    regrouper, plan = settled()
    regrouper.limit = 3
    assert regrouper.due(0, 120)
    assert_allowed(step(regrouper, Matrix.from_pairs({}), plan.grouping.groups, 0).grouping, names_of(12), 3)


def test_nothing_is_due_while_a_job_runs_and_a_failed_one_is_retried():
    regrouper = Regrouper(4)
    regrouper.job(sample(blocks(12, 4), 100), [], 5)
    assert not regrouper.due(5, 500)
    regrouper.done(None, 500)
    assert [regrouper.due(5, now) for now in (619, 620)] == [False, True]


def test_a_load_that_no_grouping_lowers_stops_triggering():
    regrouper, matrix, jobs = Regrouper(4, interval=1), sample(blocks(12, 4), 3000, stray=0.25), 0
    for now in range(7):
        if regrouper.due(20, now):
            assert not step(regrouper, matrix, blocks(12, 4), 20, now).changed
            jobs += 1
    assert jobs == 3


def test_under_overload_it_moves_only_enough_to_get_below_the_low_threshold():
    old = blocks(80, 4)
    regrouper = Regrouper(4, high=90)
    crossed = {(old[pair][0], old[pair + 1][0]): 10_000 for pair in range(0, 20, 2)}
    plan = step(regrouper, Matrix.from_pairs(crossed), old, 100)
    assert (plan.method, len(plan.moved), plan.load) == ("incremental", 4, pytest.approx(80))


@pytest.mark.parametrize("filters", [None, 3])
def test_a_small_network_follows_a_shift_from_few_flows(filters):
    teams = shuffled_blocks(8, 4, seed=1)
    plan = step(Regrouper(4, filters=filters), sample(teams, 100), blocks(8, 4), 2)
    assert as_sets(plan.grouping.groups) == as_sets(teams) != as_sets(blocks(8, 4))
    assert plan.load == 0


@pytest.mark.parametrize("flows", [20, 200, 2000])
def test_traffic_without_a_pattern_does_not_make_it_thrash(flows):
    regrouper, groups = Regrouper(6, budget=0.01), blocks(24, 6)
    plans = [step(regrouper, sample([names_of(24)], flows, seed), groups, 3) for seed in range(15)]
    assert sum(plan.changed for plan in plans) <= 1


def test_guests_follow_the_traffic_while_the_groups_stay():
    groups = blocks(8, 4)
    inner = {(u, v): weight for u, v, weight in sample(groups, 2000).pairs()}
    guests = choose_guests(Matrix.from_pairs(inner | {("s0", "s4"): 90}), groups, 4)
    plan = step(Regrouper(4, filters=4), Matrix.from_pairs(inner | {("s0", "s5"): 90}), groups, 9, 0, guests)
    assert (plan.method, plan.moved) == ("guests", ())
    assert plan.grouping.guests == {"s0": ("s5",), "s5": ("s0",)}


def test_it_starts_afresh_when_increments_cannot_keep_the_quality():
    regrouper, old, teams = Regrouper(5, budget=0.1), blocks(1500, 5), shuffled_blocks(1500, 5)
    step(regrouper, sample(old, 30_000), [], 100)
    plan = step(regrouper, sample(teams, 30_000), old, 100)
    assert (plan.method, plan.load) == ("initial", 0)


def test_a_job_gives_the_same_plan_in_another_process():
    job = Regrouper(6, filters=7).job(sample(shuffled_blocks(24, 6), 900, stray=0.2), blocks(24, 6), 9)
    plan = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(job)).run()))
    assert plan.changed
    assert plan == job.run()


@settings(max_examples=50)
@given(matrices(16), st.integers(0, 20), st.integers(1, 6), st.integers(1, 6), st.none() | st.integers(0, 6))
def test_every_plan_is_allowed_and_says_truly_whether_it_differs(matrix, count, size, limit, filters):
    old = evaluate(matrix, blocks(count, size), choose_guests(matrix, blocks(count, size), 4))
    plan = step(Regrouper(limit, filters=filters, budget=0.002), matrix, old.groups, 5, 0, old.guests)
    assert_allowed(plan.grouping, {*matrix.names, *names_of(count)}, limit, filters)
    assert plan.changed == ((plan.grouping.groups, plan.grouping.guests) != (old.groups, old.guests))


def test_thresholds_in_the_wrong_order_are_refused():
    with pytest.raises(ValueError, match="low threshold"):
        Regrouper(4, high=10, low=11)
