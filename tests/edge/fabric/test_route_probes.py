"""The agent's probes, on a model of the fabric and with a clock of the test's own."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from lazyctrl.central.fabric.power import locate
from lazyctrl.flowsets import Fabric, Subnet, SubnetPlanner, SubnetPolicy
from support.fabrics import Agent, plan_for

TREE, LARGEST = Fabric.fat_tree(4), Fabric.fat_tree(64)


def busy(fabric, subnet, rate=1e6):
    agent = Agent(fabric.edges[0], plan_for(fabric, subnet))
    agent.send_to(dict.fromkeys(fabric.edges[1:], rate))
    return agent


def crossing(agent, link):
    """The flow-sets that send some traffic over a link."""
    scheduler, fabric = agent.flow_sets.scheduler, agent.plan.fabric
    ends = {scheduler.table_for(egress): egress for egress in fabric.edges[1:]}
    return [
        one
        for one in scheduler.flow_sets()
        if link in fabric.path_links(agent.name, ends[one.table], one.route)
    ]


def seconds_to_leave(agent, link):
    stranded = [(one, one.route) for one in crossing(agent, link)]
    assert stranded
    agent.broken = {link}
    return agent.run(2, until=lambda: all(one.route != route for one, route in stranded))


@pytest.mark.parametrize("awake", ["all", "two cores"])
@pytest.mark.parametrize("end", [1, 2], ids=["link up", "link down"])
def test_at_64_pods_an_edge_sends_under_1000_probes_a_second_and_leaves_a_failed_core_link_in_250_ms(
    awake, end
):
    least = SubnetPlanner(LARGEST, SubnetPolicy(hold=0)).update({}, 0)
    agent = busy(LARGEST, Subnet.whole(LARGEST) if awake == "all" else least)
    for turn, egress in enumerate(("e7-3", "e31-0", "e63-31")):
        agent.run(1 + 0.025 * turn)
        assert agent.report.checked
        assert not agent.report.dead
        scheduler = agent.flow_sets.scheduler
        route = scheduler.tables[scheduler.table_for(egress)].flow_sets[0].route
        assert seconds_to_leave(agent, LARGEST.path_links(agent.name, egress, route)[end]) <= 0.25
        agent.run(0.5)
        agent.broken = set()
        agent.run(2)
    assert 500 < agent.most_in_a_second() < 1000


def test_with_every_flow_set_split_that_may_be_the_budget_and_the_time_still_hold():
    agent = busy(LARGEST, Subnet.whole(LARGEST), rate=4e7)
    flow_sets = list(agent.flow_sets.scheduler.flow_sets())
    assert len(flow_sets) == 96
    for one in flow_sets[5::22]:
        agent.run(0.5)
        link = LARGEST.path_links(agent.name, one.table.removeprefix("to:"), one.route)[2]
        assert seconds_to_leave(agent, link) <= 0.25
    assert agent.most_in_a_second() < 1000


def test_at_64_pods_a_trial_of_the_whole_fabric_takes_a_busy_edge_less_than_a_second():
    agent = busy(LARGEST, SubnetPlanner(LARGEST, SubnetPolicy(hold=0)).update({}, 0))
    agent.edge.configure(replace(agent.plan, epoch=2, trial=Subnet.whole(LARGEST)), agent.now)
    assert not agent.edge.outbox.central[-1].checked
    assert agent.run(2, until=lambda: agent.report.epoch == 2 and agent.report.checked) < 1
    assert agent.most_in_a_second() < 1000


def test_an_idle_edge_probes_each_plane_once_a_second():
    agent = Agent("e0-0", plan_for(TREE, Subnet.whole(TREE)))
    agent.run(10)
    assert 18 <= len(agent.sent_at) <= 24


def test_a_dead_route_lives_again_at_its_first_answer():
    agent = busy(TREE, Subnet.whole(TREE))
    agent.broken = {("a3-0", "c0-0")}
    agent.run(1)
    assert {route for _, route in agent.report.dead} == {"c0-0"}
    agent.broken = set()
    assert agent.run(1, until=lambda: not agent.report.dead) <= 0.3


def test_a_link_that_has_just_been_powered_gets_two_seconds_and_is_not_called_checked_before():
    agent = Agent("e0-0", plan_for(TREE, trial=Subnet.whole(TREE)))
    agent.broken = {("a0-1", "c1-0")}
    assert 1.9 < agent.run(5, until=lambda: agent.report and agent.report.checked) < 2.5
    assert agent.report.dead == (("e1-0", "c1-0"),)


def test_a_silent_egress_switch_kills_no_route_and_others_are_checked_in_its_place():
    agent = Agent("e0-0", plan_for(TREE, Subnet.whole(TREE)))
    agent.dead = {"e1-0"}
    agent.send_to({"e1-0": 1e6})
    agent.run(3)
    assert (agent.report.checked, agent.report.dead) == (True, ())
    assert {egress for egress, _ in agent.flow_sets.routes.probes.alive} == {"e1-1"}


@settings(max_examples=15, deadline=None)
@given(st.sampled_from(sorted(TREE.links)), st.booleans())
def test_central_can_name_any_failed_link_from_the_reports_even_with_no_traffic(link, traffic):
    agents = [Agent(edge, plan_for(TREE, Subnet.whole(TREE))) for edge in TREE.edges]
    for agent in agents:
        agent.send_to({edge: 1e6 for edge in TREE.edges if traffic and edge != agent.name})
        agent.broken = {link}
        agent.run(2)
    assert locate(TREE, {agent.name: agent.report for agent in agents}).links == {link}
