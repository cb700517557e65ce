from collections import Counter

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule

from lazyctrl.flowsets import (
    CORE,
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

TREE = Fabric.fat_tree(4)
WHOLE = Subnet.whole(TREE)
LEFT = Subnet(frozenset({"a0-0", "a1-0", "a2-0", "a3-0", "c0-0"}))
K = 64


def busy(subnet=WHOLE, seed=0):
    scheduler = Scheduler(TREE, "e0-0", subnet, 0, seed=seed)
    for index in range(K):
        scheduler.packet(CORE, index, 0)
    scheduler.observe({CORE: [1000] * K}, 1)
    return scheduler


def routes(scheduler, table=CORE):
    return {index: flow_set.route for index, flow_set in scheduler.tables[table].flow_sets.items()}


def test_flow_sets_made_between_two_readings_spread_evenly():
    assert Counter(routes(busy()).values()) == dict.fromkeys(TREE.core_switches, K / 4)


def test_a_new_flow_set_avoids_the_uplink_that_another_table_loads():
    scheduler = Scheduler(TREE, "e0-0", WHOLE, 0)
    assert scheduler.packet(POD, 0, 0) == [(POD, 0, "a0-0", Cause.CREATED)]
    scheduler.observe({POD: [10**6] + [0] * (K - 1)}, 1)
    assert scheduler.packet(CORE, 0, 1)[0].route in TREE.cores[1]
    assert scheduler.packet(CORE, 0, 2) == []


def test_only_an_idle_flow_set_expires():
    scheduler = busy()
    assert scheduler.observe({CORE: [0] + [500] * (K - 1)}, 10) == []
    assert scheduler.observe({CORE: [0] + [500] * (K - 1)}, 11) == [(CORE, 0, None, Cause.EXPIRED)]
    assert scheduler.tables[CORE].flow_sets[1].counter == 2000


def test_a_closing_route_loses_its_quiet_flow_sets_first_and_the_rest_when_patience_ends():
    scheduler = busy()
    closing = [index for index, route in routes(scheduler).items() if route != "c0-0"]
    assert scheduler.adopt(LEFT, 1) == scheduler.reroute(1.1) == scheduler.packet(CORE, closing[0], 1.1) == []
    scheduler.observe({CORE: [0 if index in closing[:2] else 200 for index in range(K)]}, 1.2)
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
    changes = scheduler.fail(["c1-0"], 1)
    assert {change.flow_set for change in changes} == {i for i, route in before.items() if route == "c1-0"}
    assert "c1-0" not in routes(scheduler).values()
    scheduler.restore(["c1-0"], 2)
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
    assert {change.route for change in scheduler.fail(["c0-0"], 1)} == {None}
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
    with pytest.raises(ValueError, match="64 byte counts"):
        busy().observe({CORE: [1]}, 2)


class Edge(RuleBasedStateMachine):
    """A switch that hears only the changes must match the tables, and never use a failed route."""

    def __init__(self):
        super().__init__()
        self.scheduler = Scheduler(TREE, "e0-0", WHOLE, 0, FlowSetPolicy(count=4, idle_timeout=2))
        self.now, self.switch, self.dead = 0.0, {}, set()

    def install(self, changes):
        self.switch.update({(change.table, change.flow_set): change.route for change in changes})

    def sound(self, egress, subnet):
        return [r for r in subnet.routes(TREE, "e0-0", egress) if not {(r, None), (r, egress)} & self.dead]

    @rule(egress=st.sampled_from(TREE.edges[1:]), index=st.integers(0, 3))
    def packet(self, egress, index):
        table = self.scheduler.table_for(egress)
        self.install(self.scheduler.packet(table, index, self.now))
        assert self.switch.get((table, index)) or not self.sound(egress, self.scheduler.subnet)

    @rule(counts=st.lists(st.sampled_from([0, 10**6, 3 * 10**7]), min_size=4, max_size=4))
    def second_passes(self, counts):
        self.now += 1
        scheduler = self.scheduler
        self.install(scheduler.observe(dict.fromkeys(scheduler.tables, counts), self.now))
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
        self.install(event([route], self.now, egress))

    @invariant()
    def the_switch_matches_and_avoids_failures(self):
        wanted = {(f.table, f.index): f.route for f in self.scheduler.flow_sets()}
        assert {key: route for key, route in self.switch.items() if route} == wanted
        unbroken = Subnet.whole(TREE, self.scheduler.subnet.faults)
        for egress in TREE.edges[1:]:
            used = routes(self.scheduler, self.scheduler.table_for(egress)).values()
            assert set(used) <= set(self.sound(egress, unbroken))


TestEdge = Edge.TestCase
TestEdge.settings = settings(max_examples=40, stateful_step_count=30)
