import networkx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lazyctrl.grouping import Matrix, choose_guests, evaluate, group, operators, search
from lazyctrl.grouping.graph import Graph
from lazyctrl.traffic import read_matrix
from support.algorithms.matrices import as_sets, assert_allowed, matrices, names_of, sample, shuffled_blocks


def partitions(names, limit):
    if not names:
        yield []
        return
    for rest in partitions(names[1:], limit):
        yield [[names[0]], *rest]
        for place, members in enumerate(rest):
            if len(members) < limit:
                yield [*rest[:place], [names[0], *members], *rest[place + 1 :]]


@given(matrices(60), st.integers(1, 70), st.none() | st.integers(0, 12), st.integers(0, 2**70))
def test_every_switch_gets_one_group_and_the_limits_hold(matrix, limit, filters, seed):
    grouping = group(matrix, limit, filters=filters, seed=seed, budget=0.005)
    assert_allowed(grouping, matrix.names, limit, filters)
    assert grouping == evaluate(matrix, grouping.groups, grouping.guests)


@settings(max_examples=40)
@given(matrices(), st.integers(1, 12), st.lists(st.integers(0, 15)))
def test_each_switchs_own_filter_budget_holds(matrix, limit, budgets):
    filters = dict(zip(matrix.names, budgets, strict=False))
    assert_allowed(group(matrix, limit, filters=filters, budget=0.005), matrix.names, limit, filters)


@settings(max_examples=20)
@given(matrices(7), st.integers(2, 4))
def test_a_small_matrix_gets_the_best_groups_there_are(matrix, limit):
    best = min(evaluate(matrix, groups).inter_group_share for groups in partitions(matrix.names, limit))
    assert group(matrix, limit).inter_group_share == pytest.approx(best, abs=1e-9)


@pytest.mark.parametrize("seed", range(12))
def test_a_small_matrix_with_directions_gets_the_best_groups_and_guests_there_are(seed):
    random = np.random.default_rng(seed)
    ends = random.integers(7, size=(2, 22))
    matrix = Matrix.from_indices(names_of(7), *ends, random.lognormal(size=22), directed=True)

    def cost(grouping):
        return grouping.central_share + 0.02 * grouping.inter_group_share

    every = (evaluate(matrix, one, choose_guests(matrix, one, 2)) for one in partitions(matrix.names, 3))
    assert cost(group(matrix, 3, filters=2)) == pytest.approx(min(map(cost, every)))


@pytest.mark.parametrize("filters", [None, 3])
def test_no_traffic_and_no_switches_are_not_errors(filters):
    assert group(Matrix.from_pairs({}), 4, filters=filters).groups == ()
    silent = group(Matrix.from_pairs({}, names_of(10)), 4, filters=filters)
    assert [len(members) for members in silent.groups] == [4, 4, 2]
    assert silent.central_share == 0


def test_hidden_teams_are_found_through_noise():
    teams = shuffled_blocks(240, 20)
    assert as_sets(group(sample(teams, 6000, stray=0.4), 20, budget=0.2).groups) == as_sets(teams)


def test_there_are_more_groups_than_needed_where_that_cuts_less():
    grouping = group(sample(shuffled_blocks(60, 6), 3000), 10)
    assert (len(grouping.groups), grouping.inter_group_share) == (10, 0)


def test_a_hub_keeps_its_heaviest_partners():
    star = networkx.Graph(("hub", leaf, {"weight": leaf}) for leaf in range(1, 200))
    assert {"hub", *map(str, range(191, 200))} in as_sets(group(star, 10, budget=0.1).groups)


@pytest.mark.parametrize("seed", range(3))
def test_servers_find_their_places_among_many_clients_at_a_large_limit(seed):
    """No search of half a minute has cut less than 33.83%."""
    random = np.random.default_rng(2)
    kinds = [random.choice(25, random.integers(1, 5), False) for _ in range(30)]
    odds = 1 / np.arange(1, 31)
    kind = random.choice(30, 1200, p=odds / odds.sum())
    ends = [(one, server) for one in range(25, 1200) for server in kinds[kind[one]] if random.random() < 0.85]
    matrix = Matrix.from_indices(names_of(1200), *np.array(ends).T, random.integers(1, 24, len(ends)))
    assert group(matrix, 128, seed=seed, budget=0.6).inter_group_share < 1.005 * 0.3383


@given(matrices(60), st.integers(1, 20), st.integers(1, 8), st.integers(0, 99))
def test_moving_any_switches_as_hubs_keeps_the_limit(matrix, limit, every, seed):
    graph, do = Graph.of(matrix), operators.Operators(limit, seed)
    if len(hubs := np.flatnonzero(graph.degree)[::every]):
        start = np.arange(len(graph), dtype=np.int32) // limit
        labels = do.relocate(graph, start, hubs, 200_000)
        assert len(labels) == len(graph) and np.bincount(labels).max() <= limit


def test_weights_whose_sum_overflows_are_grouped_like_small_ones():
    teams = shuffled_blocks(40, 8)
    small = sample(teams, 2000, stray=0.2)
    huge = Matrix.from_array(small.weights * (1e308 / small.weights.max()), small.names)
    grouping = group(huge, 8)
    assert as_sets(grouping.groups) == as_sets(teams)
    assert grouping.inter_group_share == pytest.approx(evaluate(small, teams).inter_group_share)


@pytest.mark.parametrize("filters", [None, 11])
def test_the_seed_decides_the_result(filters):
    noise = sample([names_of(120)], 900)
    first, again, other = (group(noise, 12, filters=filters, seed=seed, budget=0.05) for seed in (1, 1, 2))
    assert first == again != other


def test_a_matrix_too_large_to_anneal_whole_is_refined_by_regions(monkeypatch):
    monkeypatch.setattr(search, "PULL_ENTRIES", 200)
    teams = shuffled_blocks(200, 10)
    assert as_sets(group(sample(teams, 4000, stray=0.4), 10, budget=0.3).groups) == as_sets(teams)


def test_a_dense_matrix_is_started_from_its_heavy_pairs():
    teams = shuffled_blocks(400, 50)
    assert as_sets(group(sample(teams, 400_000, stray=0.8), 50, budget=0.2).groups) == as_sets(teams)


@pytest.mark.parametrize("limit", [2, 3, 8, 9, 31])
def test_metis_writes_nothing_to_the_terminal(capfd, limit):
    for graph in (networkx.star_graph(150), networkx.path_graph(33), networkx.gnm_random_graph(300, 40, 1)):
        assert_allowed(group(graph, limit, budget=0.05), list(map(str, graph)), limit)
    assert capfd.readouterr() == ("", "")


@given(st.lists(st.integers(0, 30), min_size=1, max_size=60), st.integers(0, 5))
def test_packing_splits_no_group_and_leaves_no_two_that_fit_together(labels, slack):
    labels = np.array(labels, np.int32)
    limit = np.bincount(labels).max() + slack
    packed = operators.pack(labels, limit)
    sizes = np.sort(np.bincount(packed))
    assert len(set(zip(labels, packed, strict=True))) == len(set(labels))
    assert 0 < sizes[0] <= sizes[-1] <= limit
    assert len(sizes) == 1 or sizes[0] + sizes[1] > limit


def test_groups_shrink_to_make_room_for_guests_and_still_hold_teams_together():
    teams = shuffled_blocks(48, 6)
    pairs = {(u, v): weight for u, v, weight in sample(teams, 5000).pairs()}
    pairs |= {(name, hub): 20 for name in names_of(48) for hub in ("dns", "store")}
    matrix = Matrix.from_pairs(pairs)
    full, joint = group(matrix, 12).groups, group(matrix, 12, filters=11)
    assert joint.central_share < 0.7 * evaluate(matrix, full, choose_guests(matrix, full, 11)).central_share
    assert all(any(set(team) <= set(members) for members in joint.groups) for team in teams)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"limit": 0}, "at least 1"),
        ({"limit": 2, "filters": -1}, "negative"),
        ({"limit": 2, "budget": -1}, "budget"),
    ],
)
def test_impossible_settings_are_refused(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        group(networkx.path_graph(5), **arguments)


@pytest.mark.parametrize(
    ("limit", "filters", "most"), [(16, None, 0.203), (46, None, 0.107), (55, None, 0.097), (46, 45, 0.048)]
)
def test_the_authors_matrix_leaves_little_to_central(public_data, limit, filters, most):
    matrix = read_matrix(public_data / "traffic" / "lazyctrl-272.graph")
    grouping = group(matrix, limit, filters=filters)
    assert_allowed(grouping, matrix.names, limit, filters)
    assert grouping.central_share <= most
