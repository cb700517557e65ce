from itertools import combinations

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lazyctrl.flowsets import EdgeLoad, Fabric, Faults, Subnet, SubnetPlanner, SubnetPolicy

TREE = Fabric.fat_tree(4)
SPINES = Fabric.leaf_spine(3, 4)


def planner(fabric=TREE, redundancy=1, hold=0):
    return SubnetPlanner(fabric, SubnetPolicy(redundancy=redundancy, hold=hold))


def spines(plan, gigabits, now, **options):
    return len(plan.update({"e0": EdgeLoad(pod_out=gigabits * 1e9)}, now, **options).switches)


def test_an_idle_fabric_keeps_the_leftmost_spanning_tree():
    assert planner().update({}, 0).switches == {"a0-0", "a1-0", "a2-0", "a3-0", "c0-0"}


def test_the_papers_example_needs_two_aggregation_switches():
    assert {"a0-0", "a0-1"} <= planner().update({"e0-0": EdgeLoad(core_out=1.5e9)}, 0).switches


def test_traffic_inside_a_pod_wakes_nothing_elsewhere():
    woken = planner().update({"e2-0": EdgeLoad(pod_in=1e9)}, 0).switches - planner().update({}, 0).switches
    assert woken == {"a2-1"}


def test_it_grows_at_the_margin_and_shrinks_only_well_below_it_after_the_hold():
    plan = planner(SPINES, hold=5)
    steps = [
        (0.1, 0),
        (0.1, 5),
        (0.8, 6),
        (0.81, 7),
        (0.79, 8),
        (0.79, 20),
        (0.7, 21),
        (0.79, 24),
        (0.7, 26),
        (0.7, 31),
    ]
    assert [spines(plan, load, now) for load, now in steps] == [4, 1, 1, 2, 2, 2, 2, 2, 2, 1]


def test_a_falling_load_is_followed_one_hold_behind():
    plan = planner(SPINES, hold=3)
    assert [spines(plan, load, now) for now, load in enumerate([3, 2, 1, 0, 0, 0, 0])] == [
        4,
        4,
        4,
        3,
        2,
        1,
        1,
    ]


def test_an_edge_that_does_not_report_keeps_its_load():
    plan = planner(SPINES)
    assert spines(plan, 2, 0) == len(plan.update({}, 100).switches) == 3


def test_crowding_asks_for_one_step_more():
    plan, tree = planner(SPINES), planner()
    assert [spines(plan, 0.1, 0), spines(plan, 0.1, 1, crowded=True)] == [1, 2]
    idle = tree.update({}, 0).switches
    assert tree.update({}, 1, crowded=True).switches - idle == {"c0-1"}


def test_a_failed_core_link_wakes_a_spare_until_it_is_mended():
    plan = planner()
    idle = plan.update({}, 0)
    hurt = plan.update({}, 1, Faults(frozenset({("a1-0", "c0-0")})))
    assert hurt.switches - idle.switches == {"c0-1"}
    assert plan.update({}, 2) == idle


@given(
    st.frozensets(st.sampled_from(list(TREE.links)), max_size=6),
    st.frozensets(st.sampled_from(TREE.switches), max_size=2),
    st.integers(1, 3),
)
def test_every_pair_keeps_as_much_of_its_redundancy_as_the_faults_allow(links, switches, redundancy):
    faults = Faults(links, switches)
    subnet = planner(redundancy=redundancy).update({}, 0, faults)
    assert not subnet.switches & switches
    for pair in combinations(TREE.edges, 2):
        kept, possible = (
            {TREE.plane_of[route] for route in net.routes(TREE, *pair)}
            for net in (subnet, Subnet.whole(TREE, faults))
        )
        assert len(kept) >= min(redundancy, len(possible))


@given(st.lists(st.floats(0, 2.4e9), min_size=18, max_size=18))
def test_the_subnet_carries_the_load_within_the_margin(rates):
    fabric = Fabric.fat_tree(6)
    load = dict(zip(fabric.edges, rates, strict=True))
    routes = (
        planner(fabric)
        .update({e: EdgeLoad(core_in=r) for e, r in load.items()}, 0)
        .routes(fabric, "e0-0", "e1-0")
    )
    assert max(rates) <= 0.8001e9 * len({fabric.plane_of[route] for route in routes})
    assert max(sum(map(load.get, pod.edges)) for pod in fabric.pods) <= 0.8001e9 * len(routes)


def test_bad_loads_and_settings_are_refused():
    with pytest.raises(ValueError, match="not an edge"):
        planner().update({"stranger": EdgeLoad()}, 0)
    with pytest.raises(ValueError, match="core_in"):
        EdgeLoad(core_in=float("nan"))
    with pytest.raises(ValueError, match="margin"):
        SubnetPolicy(margin=1)
