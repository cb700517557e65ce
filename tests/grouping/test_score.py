import pytest
from hypothesis import given
from hypothesis import strategies as st

from lazyctrl.grouping import Matrix, centrality, choose_guests, evaluate
from support.algorithms.matrices import blocks, matrices

CHAIN = Matrix.from_pairs({("a", "b"): 4, ("b", "c"): 2, ("c", "d"): 3, ("b", "d"): 1})


def test_a_guest_filter_covers_one_direction():
    one_way = evaluate(CHAIN, [["a", "b"], ["c", "d"]], {"b": ["c"]})
    assert (one_way.inter_group_share, one_way.central_share) == pytest.approx((0.3, 0.2))
    assert evaluate(CHAIN, one_way.groups, {"b": ["c"], "c": ["b"]}).central_share == pytest.approx(0.1)


def test_with_directions_a_guest_covers_only_what_its_holder_sends():
    matrix = Matrix.from_pairs({("a", "b"): 9, ("b", "a"): 1, ("b", "c"): 2, ("d", "b"): 8}, directed=True)
    assert evaluate(matrix, [], {"a": ["b"]}).central_share == pytest.approx(11 / 20)
    assert evaluate(matrix, [], {"c": ["b"]}).central_share == 1
    assert choose_guests(matrix, [], 1) == {"a": ("b",), "b": ("c",), "d": ("b",)}
    assert choose_guests(matrix, [], 9)["b"] == ("c", "a")
    assert choose_guests(matrix.undirected(), [], 9)["b"] == ("a", "d", "c")


def test_unnamed_switches_are_alone_and_unknown_ones_are_ignored():
    scored = evaluate(CHAIN, [["a", "b", "gone"]], {"gone": ["c"], "c": ["gone"]})
    assert scored.central_share == pytest.approx(0.6)


def test_a_switch_in_two_groups_is_refused():
    with pytest.raises(ValueError, match="'b' is in the groups twice"):
        evaluate(CHAIN, [["a", "b"], ["b"]])


def test_guests_are_the_heaviest_outsiders_that_fit():
    assert choose_guests(CHAIN, [["a", "b"]], {"b": 2, "d": 5, "a": 0}) == {"b": ("c",), "d": ("c", "b")}
    assert choose_guests(CHAIN, [["a", "b", "silent"], ["c", "d"]], 2) == {"c": ("b",), "d": ("b",)}


def test_centrality_is_inner_traffic_over_all_that_touches_the_group():
    assert centrality(CHAIN, [["a", "b"], ["c", "d"], ["silent"]]) == pytest.approx((4 / 7, 3 / 6, 1))


@given(matrices(), st.integers(1, 6), st.integers(0, 8))
def test_shares_agree_with_a_count_pair_by_pair(matrix, size, filters):
    groups = blocks(len(matrix.names), size)
    guests = choose_guests(matrix, groups, filters)
    known = {name: {*members, *guests.get(name, ())} for members in groups for name in members}
    flows = [
        (matrix.names[u], matrix.names[v], weight) for (u, v), weight in matrix.entries().todok().items()
    ]
    if not matrix.directed:
        flows += [(v, u, weight) for u, v, weight in flows]
    left = sum(weight for u, v, weight in flows if v not in known[u])
    total = sum(weight for _, _, weight in flows)
    assert evaluate(matrix, groups, guests).central_share == pytest.approx(left / (total or 1))
