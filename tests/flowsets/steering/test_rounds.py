from collections import Counter
from itertools import pairwise, permutations, product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from lazyctrl.flowsets import Fabric, Faults, FlowSet, Subnet, SubnetPolicy
from lazyctrl.flowsets.steering import Steering
from lazyctrl.flowsets.steering.rounds import PACE
from support.fabrics import steady

TREE, SIX = Fabric.fat_tree(4, 1.0), Fabric.fat_tree(6, 1.0)
AT_ONCE = SubnetPolicy(hold=0, hysteresis=0, redundancy=1)


def sized(fabric, rates, policy=AT_ONCE):
    steering = Steering(fabric, policy, 64)
    return steering.plan(steering.matrix(rates), 0)


def rerouted(fabric, subnet, placed):
    """Takes ingress, egress, route and rate. Returns each one's route afterwards."""
    reports, rates = {}, {}
    for index, (ingress, egress, route, rate) in enumerate(placed):
        reports.setdefault(ingress, []).append(FlowSet(f"to:{egress}", index, route, rate))
        rates.setdefault(ingress, Counter())[egress] += rate
    steering = Steering(fabric, SubnetPolicy(), 64)
    moves = steering.reroute(subnet, reports, steering.matrix(rates))
    new = {move.flow_set: move.new for its in moves.values() for move in its}
    return [new.get(index, route) for index, (_, _, route, _) in enumerate(placed)]


def fullest(fabric, placed, routes):
    loads = Counter()
    for (ingress, egress, _, rate), route in zip(placed, routes, strict=True):
        loads.update(dict.fromkeys(pairwise(fabric.path(ingress, egress, route)), rate))
    return max(loads.values())


def test_two_busy_pods_wake_a_plane_between_them_and_nowhere_else():
    assert sized(SIX, {"e1-0": {"e4-2": 1.0}}) - sized(SIX, {}) == {"a1-1", "c1-0", "a4-1"}


def test_an_edge_that_sends_to_all_gets_its_next_plane_in_the_pod_that_it_sends_most_to():
    rates = {"e0-0": {"e1-0": 0.2, "e2-0": 0.2, "e3-0": 0.4, "e4-0": 0.2}}
    assert sized(SIX, rates) - sized(SIX, {}) == {"a0-1", "c1-0", "a3-1"}


def test_leaf_spine_gets_the_spines_of_its_busiest_leaf():
    assert sized(Fabric.leaf_spine(3, 4, 1.0), {"e0": {"e2": 1.0}, "e1": {"e2": 1.0}}) == {"s0", "s1", "s2"}


def test_the_cores_that_redundancy_keeps_on_are_used_before_another_wakes():
    policy = SubnetPolicy(hold=0)
    assert sized(TREE, {"e0-0": {"e3-0": 0.7}, "e0-1": {"e3-1": 0.7}}, policy) == sized(TREE, {}, policy)


@given(
    st.dictionaries(
        st.sampled_from(list(permutations(SIX.edges, 2))), st.floats(0.01, 0.6), min_size=1, max_size=4
    )
)
def test_the_subnet_can_carry_the_load_with_no_link_past_the_margin(demand):
    rates = {}
    for (ingress, egress), rate in demand.items():
        rates.setdefault(ingress, {})[egress] = rate
    subnet = Subnet(sized(SIX, rates))
    paths = [
        (pair, set(pairwise(SIX.path(*pair, one)))) for pair in demand for one in subnet.routes(SIX, *pair)
    ]
    hops = list(set().union(*(its for _, its in paths)))
    result = linprog(
        np.zeros(len(paths)),
        A_ub=[[hop in its for _, its in paths] for hop in hops],
        b_ub=[0.801] * len(hops),
        A_eq=[[pair == its for its, _ in paths] for pair in demand],
        b_eq=list(demand.values()),
    )
    assert result.success


@pytest.mark.parametrize("egress", ["e3-0", "e3-1"], ids=["to one edge", "to one pod"])
def test_flow_sets_of_two_pods_that_meet_only_on_the_way_down_are_parted(egress):
    placed = [("e0-0", "e3-0", "c0-0", 0.5), ("e1-0", egress, "c0-0", 0.5)]
    routes = rerouted(TREE, Subnet.whole(TREE), placed)
    assert routes.count("c0-0") == 1
    assert fullest(TREE, placed, routes) == 0.5


def test_two_leaves_that_send_to_a_third_are_given_a_spine_each():
    fabric = Fabric.leaf_spine(3, 2, 1.0)
    placed = [("e0", "e2", "s0", 0.5), ("e1", "e2", "s0", 0.5)]
    assert sorted(rerouted(fabric, Subnet.whole(fabric), placed)) == ["s0", "s1"]


def test_links_inside_the_margin_are_left_alone_however_uneven():
    placed = [("e0-0", "e3-0", "c0-0", 0.39), ("e0-0", "e2-0", "c0-0", 0.39)]
    assert rerouted(TREE, Subnet.whole(TREE), placed) == ["c0-0", "c0-0"]


def test_two_flows_that_are_each_hot_alone_get_links_of_their_own_and_one_is_not_passed_around():
    placed = [("e0-0", "e3-0", "c0-0", 0.9), ("e0-0", "e2-0", "c0-0", 0.9)]
    assert fullest(TREE, placed, rerouted(TREE, Subnet.whole(TREE), placed)) == 0.9
    assert rerouted(TREE, Subnet.whole(TREE), placed[:1]) == ["c0-0"]


@st.composite
def placements(draw):
    pairs = draw(st.lists(st.sampled_from(list(permutations(TREE.edges, 2))), min_size=1, max_size=12))
    return [(*pair, draw(st.sampled_from(TREE.routes(*pair))), draw(st.floats(0, 0.9))) for pair in pairs]


@given(placements())
def test_moves_never_raise_the_fullest_link(placed):
    before = fullest(TREE, placed, [route for _, _, route, _ in placed])
    assert fullest(TREE, placed, rerouted(TREE, Subnet.whole(TREE), placed)) <= before + 1e-5


@given(
    placements(),
    st.frozensets(st.sampled_from(TREE.turning_points), max_size=4),
    st.frozensets(st.sampled_from(sorted(TREE.links)), max_size=3),
)
def test_every_flow_set_ends_on_a_sound_route_of_the_subnet_if_there_is_one(placed, asleep, failed):
    subnet = Subnet(frozenset(TREE.turning_points) - asleep, Faults(failed))
    for (ingress, egress, old, _), new in zip(placed, rerouted(TREE, subnet, placed), strict=True):
        assert new in (subnet.routes(TREE, ingress, egress) or [old])


THREE_FLOWS = [(0, 6), (1, 7), (0, 7)], 0.48, 1


def test_a_link_that_no_move_can_cool_wakes_one_core_which_stays_on_only_as_long_as_the_load():
    history = list(steady(Fabric.fat_tree(4), SubnetPolicy(hold=2), [THREE_FLOWS, ([(0, 6)], 0.1, 1)], 30))
    assert {(len(switches), round(peak, 2)) for switches, peak in history[15:30]} == {(11, 0.48)}
    assert len(history[-1][0]) == 10


@pytest.mark.parametrize("rates", list(permutations([0.47, 0.48, 0.49])))
def test_one_core_is_all_that_stays_on_for_them_wherever_they_start(rates):
    a, b, *_, y, z = TREE.edges
    for routes in product(TREE.core_switches, repeat=3):
        one, two, three = map(FlowSet, (f"to:{y}", f"to:{z}", f"to:{z}"), range(3), routes, rates)
        steering = Steering(TREE, SubnetPolicy(hold=2), 64)
        matrix = steering.matrix({a: {y: one.rate, z: three.rate}, b: {z: two.rate}})
        counts = []
        for now in range(20):
            counts.append(len(on := steering.plan(matrix, now)))
            for moves in steering.reroute(Subnet(on), {a: [one, three], b: [two]}, matrix).values():
                for move in moves:
                    (one, two, three)[move.flow_set].route = move.new
        assert set(counts[-8:]) == {11}, (routes, counts)


def test_a_core_that_the_totals_have_woken_stays_on_if_a_link_would_be_hot_without_it():
    more = THREE_FLOWS[0], 0.6, 1
    history = list(steady(Fabric.fat_tree(4), SubnetPolicy(hold=5), [more, THREE_FLOWS]))
    assert min(len(switches) for switches, _ in history[15:]) == 11


def test_with_no_relief_the_link_stays_hot():
    *_, (switches, peak) = steady(Fabric.fat_tree(4), SubnetPolicy(hold=2, relief=0), [THREE_FLOWS])
    assert (len(switches), peak) == (10, 0.96)


def sizes(loads):
    """Of the subnet in each second, while every edge sends this much to the next pod."""
    fabric = Fabric.fat_tree(16, 1.0)
    steering, ring = Steering(fabric, SubnetPolicy(), 64), np.roll(np.eye(128, dtype=np.float32), 8, axis=1)
    return [len(steering.plan(ring * load, now)) for now, load in enumerate([0] * 15 + loads)][15:]


def test_a_steady_rise_is_met_early_and_at_a_pace_but_a_step_is_not_overshot():
    rising = sizes([second / 8 for second in range(30)])
    assert rising[-1] > sizes([29 / 8] * 8)[-1]
    changes = [second for second in range(8, 30) if rising[second] != rising[second - 1]]
    assert min(later - earlier for earlier, later in pairwise(changes)) >= PACE
    assert max(sizes([3 * (1 - np.exp(-second)) for second in range(1, 12)])) == sizes([3] * 8)[-1]


def test_a_load_that_would_overflow_the_subnet_does_not_wait_for_the_pace():
    first, second = sizes([2, 5])
    assert second > first
