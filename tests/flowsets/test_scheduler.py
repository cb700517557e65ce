from collections import ChainMap, Counter

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule

from lazyctrl.flowsets import (
    CORE,
    DEFAULT_POLICY,
    POD,
    Cause,
    Fabric,
    Faults,
    FlowSetPolicy,
    Move,
    Scheduler,
    Subnet,
    rebalance,
)
from lazyctrl.flowsets.destinations import taker

TREE = Fabric.fat_tree(4)
WHOLE = Subnet.whole(TREE)
LEFT = Subnet(frozenset({"a0-0", "a1-0", "a2-0", "a3-0", "c0-0"}))
K = 64


def sent(table, counts):
    return {(table, index): count for index, count in enumerate(counts)}


def busy(subnet=WHOLE, seed=0):
    scheduler = Scheduler(TREE, "e0-0", subnet, 0, FlowSetPolicy(patience=0.5), seed)
    for index in range(K):
        scheduler.packet(CORE, index, 0)
    scheduler.observe(sent(CORE, [1000] * K), 1)
    return scheduler


def routes(scheduler, table=CORE):
    return {index: flow_set.route for index, flow_set in scheduler.tables[table].flow_sets.items()}


def test_flow_sets_made_between_two_readings_spread_evenly():
    assert Counter(routes(busy()).values()) == dict.fromkeys(TREE.core_switches, K / 4)


def test_a_new_flow_set_avoids_the_uplink_that_another_table_loads():
    scheduler = Scheduler(TREE, "e0-0", WHOLE, 0)
    assert scheduler.packet(POD, 0, 0) == [(POD, 0, "a0-0", Cause.CREATED)]
    scheduler.observe(sent(POD, [10**6] + [0] * (K - 1)), 1)
    assert scheduler.packet(CORE, 0, 1)[0].route in TREE.cores[1]
    assert scheduler.packet(CORE, 0, 2) == []


def test_only_an_idle_flow_set_expires():
    scheduler = busy()
    assert scheduler.observe(sent(CORE, [0] + [500] * (K - 1)), 10) == []
    assert scheduler.observe(sent(CORE, [0] + [500] * (K - 1)), 11) == [(CORE, 0, None, Cause.EXPIRED)]
    assert scheduler.tables[CORE].flow_sets[1].counter == 2000


def test_a_closing_route_loses_its_quiet_flow_sets_first_and_the_rest_when_patience_ends():
    scheduler = busy()
    closing = [index for index, route in routes(scheduler).items() if route != "c0-0"]
    assert scheduler.adopt(LEFT, 1) == scheduler.reroute(1.1) == scheduler.packet(CORE, closing[0], 1.1) == []
    scheduler.observe(sent(CORE, [0 if index in closing[:2] else 200 for index in range(K)]), 1.2)
    assert scheduler.packet(CORE, closing[0], 1.2) == [(CORE, closing[0], "c0-0", Cause.LAZY)]
    assert scheduler.reroute(1.2) == [(CORE, closing[1], "c0-0", Cause.LAZY)]
    assert not scheduler.drained
    assert len(scheduler.reroute(1.5)) == len(closing) - 2
    assert scheduler.drained


def test_a_new_route_takes_its_share_by_chance_and_never_starves_the_old():
    moved = []
    for seed in range(30):
        scheduler = busy(LEFT, seed)
        scheduler.adopt(Subnet(LEFT.switches | {"c0-1"}), 1)
        moved.append(len(scheduler.reroute(2)))
        assert scheduler.reroute(3) == []
    assert min(moved) < max(moved) == K / 2
    assert sum(moved) / len(moved) > 0.43 * K


def test_a_failure_moves_the_flow_sets_on_that_route_at_once_and_no_others():
    scheduler = busy()
    before = routes(scheduler)
    changes = scheduler.fail([(None, "c1-0")], 1)
    assert {change.flow_set for change in changes} == {i for i, route in before.items() if route == "c1-0"}
    assert "c1-0" not in routes(scheduler).values()
    scheduler.restore([(None, "c1-0")], 2)
    scheduler.reroute(3)
    assert "c1-0" in routes(scheduler).values()


def test_a_failure_near_one_pod_gives_only_that_pod_a_detour():
    scheduler = busy()
    before = routes(scheduler)
    scheduler.adopt(Subnet.whole(TREE, Faults(frozenset({("a2-0", "c0-0")}))), 1)
    assert scheduler.table_for("e2-0") == scheduler.table_for("e2-1") != scheduler.table_for("e1-0") == CORE
    assert routes(scheduler) == before
    detour = routes(scheduler, scheduler.table_for("e2-0"))
    assert all((detour[index] == route) == (route != "c0-0") for index, route in before.items())
    scheduler.adopt(WHOLE, 2)
    assert set(scheduler.tables) == {POD, CORE}


def test_with_no_route_left_nothing_is_made_until_a_spare_wakes():
    scheduler = busy(LEFT)
    assert {change.route for change in scheduler.fail([(None, "c0-0")], 1)} == {None}
    assert scheduler.packet(CORE, 0, 1) == []
    scheduler.adopt(WHOLE, 2)
    assert scheduler.packet(CORE, 0, 2)[0].route != "c0-0"


def test_moves_that_events_overtook_are_ignored():
    scheduler = busy(Subnet(LEFT.switches | {"c0-1"}))
    assert routes(scheduler)[0] == "c0-0"
    void = [Move(CORE, 0, "c1-0", "c0-1"), Move(CORE, 0, "c0-0", "c1-1"), Move("gone", 0, "c0-0", "c0-1")]
    assert scheduler.apply(void) == []
    assert scheduler.apply([Move(CORE, 0, "c0-0", "c0-1")]) == [(CORE, 0, "c0-1", Cause.ADAPTIVE)]


def test_bad_events_are_refused():
    with pytest.raises(ValueError, match="no flow-set 64"):
        busy().packet(CORE, K, 1)
    with pytest.raises(ValueError, match="zero or more"):
        busy().observe(sent(CORE, [-1]), 2)


def steered(subnet=WHOLE, fabric=TREE):
    """Each of its tables starts with four flow-sets."""
    scheduler = Scheduler(fabric, "e0-0", subnet, 0, DEFAULT_POLICY)
    for bucket in range(K):
        scheduler.packet("to:e3-0", bucket, 0)
    return scheduler


def test_a_table_by_destination_uses_only_planes_that_are_on_at_both_ends():
    scheduler = steered(Subnet(LEFT.switches | {"a0-1", "a3-1", "c1-0"}))
    assert Counter(routes(scheduler, "to:e3-0").values()) == {"c0-0": 2, "c1-0": 2}
    assert scheduler.tables[scheduler.table_for("e2-1")].usable == {"c0-0"}


def test_a_flow_set_on_a_closing_route_waits_for_its_pause_and_then_takes_centrals_advice():
    scheduler = steered()
    scheduler.observe(sent("to:e3-0", [1000] * 4), 1)
    (index,) = [index for index, route in routes(scheduler, "to:e3-0").items() if route == "c1-1"]
    scheduler.adopt(Subnet(WHOLE.switches - {"c1-1"}), 1)
    assert scheduler.apply([Move("to:e3-0", index, "c1-1", "c0-1")]) == scheduler.reroute(2) == []
    assert scheduler.reroute(2.5) == [("to:e3-0", index, "c0-1", Cause.LAZY)]


def test_without_central_one_busy_table_splits_until_it_fills_every_uplink():
    fabric = Fabric.fat_tree(32)
    scheduler = Scheduler(fabric, "e0-0", Subnet.whole(fabric), 0, DEFAULT_POLICY)
    scheduler.packet("to:e3-0", 5, 0)
    held = scheduler.tables["to:e3-0"].flow_sets
    assert list(held) == [0]
    for now in range(1, 6):
        shares = Counter(taker(bucket, held, scheduler.first_bits) for bucket in range(K))
        scheduler.observe(
            {("to:e3-0", index): 2 * 10**9 * share // K for index, share in shares.items()}, now
        )
    assert Counter(fabric.plane_of[one.route] for one in held.values()).keys() == set(range(16))


def test_one_large_connection_is_split_from_only_once():
    scheduler = steered()
    changes = [scheduler.observe({("to:e3-0", 0): 10**8}, now) for now in range(1, 40)]
    assert [one.flow_set for its in changes for one in its if one.cause is Cause.SPLIT] == [4, 8, 16, 32]
    scheduler.observe({}, 50)
    assert not list(scheduler.flow_sets())


def test_a_route_that_fails_towards_one_edge_is_left_by_its_block_until_central_lays_the_fault_on_that_edge():
    fabric = Fabric.fat_tree(16)
    scheduler = Scheduler(fabric, "e0-0", Subnet.whole(fabric), 0, DEFAULT_POLICY)
    scheduler.fail([("e3-1", "c0-0")], 1)
    assert scheduler.table_for("e3-1") == scheduler.table_for("e3-0")
    assert "c0-0" not in scheduler.tables["to:e3-0"].usable
    scheduler.adopt(Subnet.whole(fabric, Faults(frozenset({("e3-1", "a3-0")}))), 2)
    assert "c0-0" in scheduler.tables["to:e3-0"].usable
    assert 0 not in scheduler.tables[scheduler.table_for("e3-1")].routes


class Edge(RuleBasedStateMachine):
    """A switch that hears only the changes must match the tables, and never use a failed route."""

    POLICY = FlowSetPolicy(count=4, idle_timeout=2, patience=0.5)

    def __init__(self):
        super().__init__()
        self.scheduler = Scheduler(TREE, "e0-0", WHOLE, 0, self.POLICY)
        self.now, self.switch, self.dead = 0.0, {}, set()

    def install(self, changes):
        self.switch.update({(change.table, change.flow_set): change.route for change in changes})

    def sound(self, egress, subnet):
        return [r for r in subnet.routes(TREE, "e0-0", egress) if not {(r, None), (r, egress)} & self.dead]

    @rule(egress=st.sampled_from(TREE.edges[1:]), index=st.integers(0, 3))
    def packet(self, egress, index):
        table = self.scheduler.table_for(egress)
        self.install(self.scheduler.packet(table, index, self.now))
        index = taker(index, self.scheduler.tables[table].flow_sets, self.scheduler.first_bits)
        assert self.switch.get((table, index)) or not self.sound(egress, self.scheduler.subnet)

    @rule(counts=st.lists(st.sampled_from([0, 10**6, 3 * 10**7, 10**9]), min_size=4, max_size=4))
    def second_passes(self, counts):
        self.now += 1
        scheduler = self.scheduler
        self.install(
            scheduler.observe(ChainMap(*(sent(table, counts) for table in scheduler.tables)), self.now)
        )
        self.install(scheduler.reroute(self.now))
        for egress in TREE.edges[1:]:
            if sound := self.sound(egress, scheduler.subnet):
                assert set(routes(scheduler, scheduler.table_for(egress)).values()) <= set(sound)
        self.install(
            scheduler.apply(
                rebalance(TREE, scheduler.subnet, {"e0-0": scheduler.flow_sets()}).get("e0-0", ())
            )
        )

    @rule(
        cores=st.frozensets(st.sampled_from(TREE.core_switches), max_size=3),
        links=st.frozensets(st.sampled_from(list(TREE.links)), max_size=3),
    )
    def subnet_changes(self, cores, links):
        self.install(self.scheduler.adopt(Subnet(WHOLE.switches - cores, Faults(links)), self.now))

    @rule(
        route=st.sampled_from(TREE.routes_to("e0-0")), egress=st.sampled_from([None, "e0-1", "e1-0", "e3-1"])
    )
    def probe_flips(self, route, egress):
        self.dead ^= {(route, egress)}
        event = self.scheduler.fail if (route, egress) in self.dead else self.scheduler.restore
        self.install(event([(egress, route)], self.now))

    @invariant()
    def the_switch_matches_and_avoids_failures(self):
        wanted = {(f.table, f.index): f.route for f in self.scheduler.flow_sets()}
        assert {key: route for key, route in self.switch.items() if route} == wanted
        unbroken = Subnet.whole(TREE, self.scheduler.subnet.faults)
        for egress in TREE.edges[1:]:
            used = routes(self.scheduler, self.scheduler.table_for(egress)).values()
            assert set(used) <= set(self.sound(egress, unbroken))


class EdgeByDestination(Edge):
    POLICY = FlowSetPolicy(count=16, idle_timeout=2, patience=0.5, by_destination=True)


TestEdge, TestEdgeByDestination = Edge.TestCase, EdgeByDestination.TestCase
TestEdge.settings = TestEdgeByDestination.settings = settings(max_examples=40, stateful_step_count=30)
