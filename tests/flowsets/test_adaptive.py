from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lazyctrl.flowsets import CORE, POD, Fabric, FlowSet, Subnet, rebalance

TREE = Fabric.fat_tree(4)
SPINES = Fabric.leaf_spine(2, 4)


def report(table, *placed):
    return [FlowSet(table, index, route, megabits * 1e6) for index, (route, megabits) in enumerate(placed)]


def level(fabric, reports, subnet=None):
    moves = rebalance(fabric, subnet or Subnet.whole(fabric), reports, 0.05)
    loads = Counter()
    for edge, flow_sets in reports.items():
        new = {move.flow_set: move.new for move in moves.get(edge, ())}
        assert len(new) == len(moves.get(edge, ()))
        for flow_set in flow_sets:
            loads[new.get(flow_set.index, flow_set.route)] += flow_set.rate / 1e6
    return loads, sum(map(len, moves.values()))


def test_routes_inside_the_band_are_left_alone():
    assert (
        level(SPINES, {"e0": report(POD, ("s0", 310), ("s0", 30), ("s1", 300), ("s2", 300), ("s3", 270))})[1]
        == 0
    )


def test_one_move_of_the_right_size_is_preferred():
    placed = [("s0", 300), ("s0", 100), *[("s0", 10)] * 10, ("s1", 400), ("s2", 400), ("s3", 300)]
    assert level(SPINES, {"e0": report(POD, *placed)}) == (dict.fromkeys(["s0", "s1", "s2", "s3"], 400), 1)


def test_one_full_route_spreads_over_all_the_others():
    loads, moves = level(SPINES, {"e0": report(POD, *[("s0", 50)] * 16)})
    assert (sorted(loads.values()), moves) == ([200] * 4, 12)


def test_an_elephant_is_not_passed_around():
    assert level(SPINES, {"e0": report(POD, ("s0", 900), ("s1", 10))})[1] == 0


def test_edges_that_are_each_even_but_share_a_core_link_are_parted():
    reports = {edge: report(CORE, ("c0-0", 400), ("c1-0", 400)) for edge in ("e0-0", "e0-1")}
    assert level(TREE, reports) == (dict.fromkeys(TREE.core_switches, 400), 2)


def test_flow_sets_waiting_for_lazy_rerouting_stay():
    assert level(SPINES, {"e0": [FlowSet(POD, index, "s0", 1e8, due=1.0) for index in range(8)]})[1] == 0


@given(st.lists(st.tuples(st.sampled_from(["s0", "s1", "s2"]), st.integers(0, 300)), min_size=1, max_size=30))
def test_moves_stay_in_the_subnet_and_each_round_is_more_even(placed):
    before = Counter()
    for route, megabits in placed:
        before[route] += megabits
    after, moves = level(SPINES, {"e0": report(POD, *placed)}, Subnet(frozenset({"s0", "s1", "s2"})))
    assert "s3" not in after
    assert max(after.values()) <= max(before.values())
    assert not moves or sum(x * x for x in after.values()) < sum(x * x for x in before.values())


def test_a_report_of_an_unknown_route_is_refused():
    with pytest.raises(ValueError, match="nowhere"):
        level(TREE, {"e0-0": report(CORE, ("nowhere", 1))})
