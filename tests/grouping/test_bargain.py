import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lazyctrl.grouping import Capacity, negotiate

shares = st.floats(0, 1)
edges = st.lists(st.builds(Capacity, st.integers(0, 200), shares), max_size=5)


@given(edges, st.integers(1, 300), st.floats(0, 5))
def test_the_limit_is_within_the_wish_and_what_every_edge_can_hold(edges, wish, load):
    assert 1 <= negotiate(edges, wish, load) <= min([wish, *(edge.filters + 1 for edge in edges)])


@given(st.integers(0, 200), st.integers(1, 300), shares, shares, shares)
def test_load_at_central_raises_the_limit_and_pressure_at_an_edge_lowers_it(filters, wish, fixed, one, other):
    less, more = sorted((one, other))
    assert negotiate([Capacity(filters, fixed)], wish, less) <= negotiate(
        [Capacity(filters, fixed)], wish, more
    )
    assert negotiate([Capacity(filters, less)], wish, fixed) >= negotiate(
        [Capacity(filters, more)], wish, fixed
    )


def test_idle_edges_grant_all_that_they_can_hold():
    assert negotiate([Capacity(100), Capacity(45)], 64) == 46
    assert negotiate([Capacity(100)], 64) == negotiate([], 64) == 64


@pytest.mark.parametrize(("load", "patience"), [(0, 0.5), (1, 0.95)])
def test_the_limit_is_where_a_long_game_of_alternating_offers_ends(load, patience):
    edge_patience, centrals_part = 0.5 + 0.45 * 0.8, 1.0
    for _ in range(500):  # backward induction: each side offers just what the other would get by waiting
        centrals_part = 1 - edge_patience * (1 - patience * centrals_part)
    assert negotiate([Capacity(100, 0.8)], 101, load) == round(21 + centrals_part * 80)


@pytest.mark.parametrize("stated", [(-1, 0), (5, 1.5), (5, math.nan)])
def test_an_impossible_capacity_is_refused(stated):
    with pytest.raises(ValueError, match="an edge"):
        Capacity(*stated)
