import pytest

from lazyctrl.central.failover.wheel import Failure, Fault, Wheel
from lazyctrl.central.group.groups import Groups
from lazyctrl.wire.links.messages import EdgeKeepAlive
from support.overlay_parts import identity

MISSES = 4
GONE = EdgeKeepAlive(unheard=(2,), unreachable=(2,))


class Network:
    def __init__(self, *groups):
        edges = {f"e{edge}": identity(edge) for group in groups for edge in group}
        self.memberships = Groups([f"e{edge}" for edge in group] for group in groups).memberships_of(edges)
        self.wheel = Wheel(MISSES)
        self.began = []
        for edge in self.memberships:
            self.wheel.add(edge)
            self.wheel.linked(edge, relayed=False)
            self.wheel.bridge_connected(edge, relayed=False)
            self.wheel.expect(edge)

    def run(self, ticks=30, agents=(), bridges=(), reports=None):
        """Central hears all but these `agents` and `bridges`. Returns the failures that stand at the end."""
        wheel = self.wheel
        for _ in range(ticks):
            for edge in self.memberships:
                if edge not in agents:
                    wheel.heard(edge, (reports or {}).get(edge, EdgeKeepAlive()))
                wheel.check_bridge(edge, heard=edge not in bridges)
            self.began += wheel.tick(self.memberships)[0]
            for edge in self.memberships:
                wheel.expect(edge)
        return self.wheel.failures


CASES = {
    "control link": ({"agents": [2], "bridges": [2]}, Failure(Fault.CONTROL_LINK, 2)),
    "peer link up": ({"reports": {1: EdgeKeepAlive(unheard=(2,))}}, Failure(Fault.PEER_LINK_UP, 2, 1)),
    "peer link down": ({"reports": {3: EdgeKeepAlive(unheard=(2,))}}, Failure(Fault.PEER_LINK_DOWN, 2, 3)),
    "switch": ({"agents": [2], "bridges": [2], "reports": {1: GONE, 3: GONE}}, Failure(Fault.SWITCH, 2)),
    "agent": (
        {"agents": [2], "reports": dict.fromkeys((1, 3), EdgeKeepAlive(unheard=(2,)))},
        Failure(Fault.AGENT, 2),
    ),
    "switch under a live agent": (
        {"reports": {2: EdgeKeepAlive(switch_down=True)}},
        Failure(Fault.SWITCH, 2),
    ),
    "data path": (
        {"reports": {2: EdgeKeepAlive(detours={3: 1}), 3: EdgeKeepAlive(detours={2: 1})}},
        Failure(Fault.DATA_PATH, 2, 3),
    ),
}


@pytest.mark.parametrize(
    "groups",
    [[(1, 2, 3, 4)], [(1,), (2,), (3,), (4,)], [(2,), (1, 3, 4)]],
    ids=["four", "all alone", "one alone"],
)
@pytest.mark.parametrize("case", CASES)
def test_each_pattern_of_missing_keepalives_gets_its_one_verdict_until_it_ends(case, groups):
    symptoms, failure = CASES[case]
    network = Network(*groups)
    assert network.run(**symptoms) == {failure}
    assert network.run(ticks=1) == set()
    assert network.began == [failure]


@pytest.mark.parametrize("case", ["control link", "peer link up", "switch", "agent"])
def test_in_a_group_of_two_one_witness_is_enough(case):
    symptoms, failure = CASES[case]
    assert Network((1, 2)).run(**symptoms) == {failure}


def test_a_relay_that_is_no_neighbor_has_a_peer_link_without_a_direction():
    assert Network((1, 2, 3, 4)).run(reports={4: EdgeKeepAlive(unheard=(2,))}) == {
        Failure(Fault.PEER_LINK, 2, 4)
    }


@pytest.mark.parametrize("group", [(1,), (1, 2, 3)])
def test_with_no_witness_left_no_switch_is_declared_dead(group):
    assert Network(group).run(agents=group, bridges=group) == {Failure(Fault.SILENT, edge) for edge in group}


def test_an_edge_that_a_detour_still_reaches_is_not_declared_dead():
    reports = {1: GONE, 3: EdgeKeepAlive(unheard=(2,), unreachable=(2,), detours={2: 4})}
    failures = Network((1, 2, 3, 4)).run(agents=[2], bridges=[2], reports=reports)
    assert Fault.SWITCH not in {failure.fault for failure in failures}


def test_short_stalls_bring_no_verdict_however_often_they_come():
    network = Network((1, 2, 3))
    for _ in range(20):
        network.run(MISSES, **CASES["switch"][0])
        network.run(1)
    assert network.began == []


def test_witnesses_that_report_late_cause_no_other_verdict_first():
    network = Network((1, 2, 3))
    network.run(MISSES + 3, agents=[2], bridges=[2])
    network.run(3, agents=[2], bridges=[2], reports={1: GONE, 3: EdgeKeepAlive(unheard=(2,))})
    network.run(2, **CASES["switch"][0])
    assert network.began == [Failure(Fault.SWITCH, 2)]


def test_an_edge_that_has_warned_of_a_stall_is_given_that_long():
    network = Network((1, 2, 3, 4))
    silent, failure = CASES["switch"]
    network.run(ticks=1, reports={2: EdgeKeepAlive(stall=25)})
    assert network.run(ticks=24, **silent) == set()
    assert network.run(ticks=MISSES + 2, **silent) == {failure}
