"""The power sequence against edges that lag, on a model of the fabric."""

import subprocess
import sys

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lazyctrl.central.fabric.power import FabricConfig, Order, Power, locate
from lazyctrl.central.fabric.rounds import Rounds
from lazyctrl.flowsets import Fabric, FlowSet, Subnet, SubnetPolicy
from lazyctrl.wire.links.messages import FabricReport
from support.fabrics import plan_for
from support.release import RELEASES, unpack

FABRIC = Fabric.fat_tree(4, 100.0)
ADDRESSES = {edge: place for place, edge in enumerate(FABRIC.edges, 1)}
CONFIG = FabricConfig(FABRIC, "198.19.0.0/17", SubnetPolicy(hold=0.5, redundancy=1))
LEAST = frozenset({"a0-0", "a1-0", "a2-0", "a3-0", "c0-0"})
LOCAL = LEAST | {"a0-1", "a3-1", "c1-0"}

moments = st.tuples(
    st.sampled_from([0, 0, 30, 150]), st.sets(st.sampled_from(FABRIC.edges), max_size=2), st.booleans()
)


@given(st.lists(moments, max_size=40), st.booleans())
def test_no_switch_is_ever_off_while_an_edge_may_use_it(story, steered):
    power, lit, now = Power(CONFIG, 0.0), set(), 0.0
    used = dict.fromkeys(FABRIC.edges, frozenset())  # by the flow-sets of each edge
    reports = {}
    for rate, lagging, driver_works in [*story, *[(0, (), True)] * 20]:
        now += 0.5
        if steered:
            power.steer(LOCAL if rate else LEAST)
        order = power.step(ADDRESSES, reports, (), now)
        if order is not None:
            lit = (
                lit | order.switches
                if order.on and driver_works
                else lit - order.switches
                if not order.on
                else lit
            )
            power.done(order, driver_works)
        plan = power.plan
        for edge in set(FABRIC.edges).difference(lagging):
            subnet = plan.usable().switches if plan.subnet else used[edge]
            drained = used[edge] <= subnet or (edge in reports and reports[edge].epoch == plan.epoch)
            used[edge] = subnet if drained else used[edge] | subnet
            far = FABRIC.edges[-1 - FABRIC.edges.index(edge)]
            reports[edge] = FabricReport(plan.epoch, True, drained, {far: rate}, steered=steered)
        assert set().union(*used.values()) <= lit
    assert lit == LEAST


def test_new_routes_are_offered_only_once_checked_and_a_silent_edge_keeps_the_power_on():
    power = Power(CONFIG, 0.0)
    whole = Subnet.whole(FABRIC)
    assert power.step(ADDRESSES, {}, (), 0.0) == Order(True, whole.switches)
    power.done(Order(True, whole.switches), worked=True)
    for now in (0.1, 0.2):
        power.step(ADDRESSES, {}, (), now)
        assert (power.plan.subnet, power.plan.trial) == (None, whole)
    for now in range(1, 30):
        reports = dict.fromkeys(FABRIC.edges[1:], FabricReport(power.plan.epoch, True, True))
        assert power.step(ADDRESSES, reports, (), now) is None
    orders = [power.step(ADDRESSES, reports, FABRIC.edges[:1], now) for now in (30, 32)]
    assert len(orders[1].switches) == 7


def on_trial():
    power = Power(CONFIG, 0.0)
    power.steer(LOCAL)
    power.done(power.step(ADDRESSES, {}, (), 0.0), worked=True)
    power.step(ADDRESSES, {}, (), 0.0)
    return power


def answer(power, now, edges=FABRIC.edges, unchecked=(), old=()):
    epoch = power.plan.epoch
    reports = {
        edge: FabricReport(epoch, edge not in unchecked, True, steered=edge not in old) for edge in edges
    }
    if order := power.step(ADDRESSES, reports, (), now):
        power.done(order, worked=True)


def test_a_silent_edges_share_of_the_checks_is_done_by_the_others_before_anything_is_offered():
    power, others = on_trial(), FABRIC.edges[1:]
    for now in (1, 3.1, 3.2):
        answer(power, now, others)
    assert (power.plan.subnet, power.plan.absent) == (None, {"e0-0"})
    answer(power, 3.3, others, unchecked=["e0-1"])
    assert power.plan.subnet is None
    answer(power, 3.4, others)
    assert power.plan.usable().switches == LOCAL


def test_an_edge_that_is_still_checking_is_waited_for():
    power = on_trial()
    for now in range(1, 10):
        answer(power, now, unchecked=["e2-0"])
    assert (power.plan.subnet, power.plan.absent) == (None, set())


def test_an_agent_of_the_first_release_gets_whole_planes_for_its_load():
    power = on_trial()
    for now in range(1, 20):
        reports = dict.fromkeys(FABRIC.edges, FabricReport(power.plan.epoch, True, True, steered=True))
        reports["e1-0"] = FabricReport(power.plan.epoch, True, True, {"e2-0": 100.0})
        if order := power.step(ADDRESSES, reports, (), now):
            power.done(order, worked=True)
    assert power.plan.subnet.routes(FABRIC, "e1-0", "e2-0") == ["c0-0", "c1-0"]


@pytest.mark.parametrize("commit", RELEASES)
def test_an_agent_of_a_release_is_never_offered_a_plane_that_sleeps_in_some_pod(commit, tmp_path):
    code = """
import sys, msgspec
from lazyctrl.flowsets import Scheduler
from lazyctrl.wire.messages import FabricPlan
plan = msgspec.msgpack.decode(sys.stdin.buffer.read(), type=FabricPlan)
print(*Scheduler(plan.fabric, "e0-0", plan.subnet, 0, plan.policy).tables["core"].usable)
"""
    plan = plan_for(FABRIC, Subnet(LOCAL))
    assert plan.usable().routes(FABRIC, "e0-0", "e3-0") == ["c0-0", "c1-0"]
    command, folder = [sys.executable, "-c", code], unpack(commit, tmp_path)
    assert subprocess.check_output(command, input=msgspec.msgpack.encode(plan), cwd=folder).split() == [
        b"c0-0"
    ]


def test_a_round_moves_the_flow_sets_of_old_and_new_agents_and_passes_over_nonsense():
    def report(table, egress, route, steered):
        held = [FlowSet(table, index, route, 45.0) for index in range(2)]
        held += [FlowSet(table, 2, "nowhere", 1.0), FlowSet(table, 3, route, float("nan"))]
        return FabricReport(1, True, True, {egress: 90.0, "stranger": 1.0}, tuple(held), steered=steered)

    reports = {"e0-0": report("core", "e1-0", "c0-0", False), "e2-0": report("to:e3-0", "e3-0", "c1-1", True)}
    _, moves = Rounds(CONFIG).run(plan_for(FABRIC, Subnet.whole(FABRIC)), reports, 0)
    assert {edge: [FABRIC.plane_of[move.new] for move in its] for edge, its in moves.items()} == {
        "e0-0": [1],
        "e2-0": [0],
    }


@given(st.sampled_from(sorted(FABRIC.links)))
def test_one_dead_link_is_found_from_the_routes_that_it_kills(link):
    reports = {}
    for edge in FABRIC.edges:
        paths = [(egress, route) for egress in FABRIC.edges for route in FABRIC.routes(edge, egress)]
        dead = tuple(path for path in paths if link in FABRIC.path_links(edge, *path))
        reports[edge] = FabricReport(1, True, True, dead=dead, alive=tuple(set(paths) - set(dead)))
    assert locate(FABRIC, reports).links == {link}
