import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lazyctrl.grouping import Matrix, evaluate, inc_update, incremental
from support.algorithms.matrices import (
    as_sets,
    assert_allowed,
    blocks,
    matrices,
    names_of,
    sample,
    shuffled_blocks,
)


def swapped(groups, *trades):
    trade = dict(trades) | {other: one for one, other in trades}
    return [[trade.get(name, name) for name in members] for members in groups]


@given(
    matrices(),
    st.none() | matrices(),
    st.tuples(st.integers(0, 50), st.integers(1, 20)),
    st.integers(1, 12),
    st.none() | st.integers(0, 12) | st.dictionaries(st.sampled_from(names_of(40)), st.integers(0, 12)),
    st.sampled_from([0, 0.02, math.inf]),
)
def test_any_old_groups_become_allowed_ones(matrix, previous, shape, limit, filters, move_cost):
    old = shuffled_blocks(*shape)
    new = inc_update(matrix, old, limit, previous=previous, filters=filters, move_cost=move_cost)
    assert_allowed(new, {*matrix.names, *names_of(shape[0])}, limit, filters)


@given(matrices(), st.integers(1, 10), st.integers(0, 3), st.sampled_from([0, 0.02, 0.5]))
def test_every_move_is_paid_for(matrix, size, slack, move_cost):
    old = evaluate(matrix, shuffled_blocks(len(matrix.names), size))
    new = inc_update(matrix, old.groups, size + slack, move_cost=move_cost)
    surely_moved = sum(min(len(set(members) - set(other)) for other in new.groups) for members in old.groups)
    saved = old.inter_group_share - new.inter_group_share
    assert saved >= surely_moved * move_cost / len(matrix.names) - 1e-9
    assert saved > 0 or new.groups == old.groups


def test_only_the_switches_whose_traffic_shifted_move():
    old = blocks(200, 10)
    teams = swapped(old, ("s3", "s57"), ("s101", "s199"))
    new = inc_update(sample(teams, 9000, 1, 0.1), old, 10, previous=sample(old, 9000, 2, 0.1)).groups
    assert [set(members) for members in new] == [set(team) for team in teams]
    assert new[0] == (*old[0][:3], *old[0][4:], "s57")
    assert new[1] == tuple(old[1])


def test_a_high_move_cost_keeps_the_groups():
    old = blocks(40, 10)
    matrix = sample(swapped(old, ("s3", "s17")), 4000)
    assert as_sets(inc_update(matrix, old, 10, move_cost=5).groups) == as_sets(old)
    assert inc_update(matrix, old, 10, move_cost=0.5).inter_group_share == 0


def test_the_pair_that_grew_most_goes_first_and_the_target_stops_the_rest():
    old = [["a", "b"], ["c", "d"], ["e", "f"], ["g", "h"]]
    previous = Matrix.from_pairs({("a", "c"): 6, ("a", "b"): 4})
    matrix = Matrix.from_pairs({("a", "c"): 6, ("e", "g"): 4})
    assert inc_update(matrix, old, 2, previous=previous, target=0.7).inter_group_share == pytest.approx(0.6)
    assert inc_update(matrix, old, 2, target=0.7).inter_group_share == pytest.approx(0.4)
    assert inc_update(matrix, old, 2, previous=previous).inter_group_share == 0


def test_lone_switches_merge_into_their_teams():
    teams = shuffled_blocks(60, 12)
    assert as_sets(inc_update(sample(teams, 5000), blocks(60, 1), 12).groups) == as_sets(teams)


def test_a_group_over_the_limit_is_split_along_its_traffic():
    teams = shuffled_blocks(48, 8)
    assert as_sets(inc_update(sample(teams, 5000), [names_of(48)], 8).groups) == as_sets(teams)


def test_newcomers_join_their_partners_and_silent_switches_stay():
    matrix = Matrix.from_pairs({("a", "b"): 5, ("c", "new"): 5, ("c", "d"): 5}, ["quiet"])
    new = inc_update(matrix, [["silent", "a", "b"], ["c", "d"]], 4).groups
    assert [[name for name in members if name != "quiet"] for members in new] == [
        ["silent", "a", "b"],
        ["c", "d", "new"],
    ]


def test_with_filters_the_groups_follow_traffic_that_guests_cannot_cover():
    teams = shuffled_blocks(24, 6)
    assert inc_update(sample(teams, 3000), blocks(24, 6), 6, filters=5).central_share == 0


@pytest.mark.parametrize("filters", [None, 12])
def test_the_number_of_threads_does_not_change_the_result(monkeypatch, filters):
    matrix, old = sample(shuffled_blocks(150, 10), 3000, stray=0.5), blocks(150, 10)
    results = []
    for cores in (1, 8):
        monkeypatch.setattr(incremental.os, "cpu_count", lambda cores=cores: cores)
        results.append(inc_update(matrix, old, 10, filters=filters))
    assert results[0] == results[1]
    assert results[0].central_share < evaluate(matrix, old).central_share
