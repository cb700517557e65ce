"""Gateways' elections, over a model of the underlay and of the external network."""

import itertools

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lazyctrl.edge import signals
from lazyctrl.edge.gateway.election import Election
from lazyctrl.edge.hosts.ports import Limits
from lazyctrl.edge.network_config import NetworkConfig
from lazyctrl.edge.part import Common
from lazyctrl.edge.routing.topology import Team
from lazyctrl.edge.switch_state import SwitchState
from lazyctrl.wire.addresses import pack_addresses
from lazyctrl.wire.links import messages as m
from support.overlay_parts import drain

STEP = 0.02


class Site:
    """The first edges are the gateways."""

    def __init__(self, gateways=2, edges=4):
        self.team, self.now = Team(9, tuple(range(1, gateways + 1))), 0.0
        self.dead, self.unplugged, self.cuts, self._beacons = set(), set(), set(), []
        self.edges = dict.fromkeys(range(1, edges + 1))
        for edge in self.edges:
            self.start(edge)
        self.run(1)

    def start(self, edge):
        """With no memory."""
        common = Common(edge, Limits(), SwitchState(), NetworkConfig())
        common.config.take(m.Assignment(m.Settings(), (edge,)))
        common.config.take(m.Roster(pack_addresses(self.edges)))
        common.switch.set_up(True, self.now)
        election = Election(common, lambda _: edge not in self.unplugged, lambda _: self.edges)
        election.beacon.listen(lambda view: self._beacons.extend([view] * (edge not in self.unplugged)))
        election.follow([self.team], self.now)
        self.edges[edge] = common, election
        self.dead.discard(edge)

    def isolate(self, edge):
        self.cuts |= {frozenset((edge, other)) for other in self.edges}

    def run(self, seconds):
        for _ in range(round(seconds / STEP)):
            self.now += STEP
            for edge, (common, election) in self._alive().items():
                common.timers.expire(self.now)
                common.switch.confirm(common.switch.generation)
                election.settle(self.now)
                for signal, targets, _ in drain(common.outbox.datagrams):
                    for target in self._alive().keys() & targets:
                        ends = (target, edge) if isinstance(signal, signals.Probe) else (edge, target)
                        if frozenset(ends) not in self.cuts:
                            self.edges[ends[1]][1].signal(
                                ends[0], signals.decode(signals.encode(signal)), self.now
                            )
            for view, edge in itertools.product(drain(self._beacons), self.team.gateways):
                if edge not in {view.edge, *self.dead, *self.unplugged}:
                    self.edges[edge][1].heard_outside(view, self.now)

    def views(self):
        return [election.views[self.team].edge for _, election in self._alive().values()]

    def terms(self):
        return {election.views[self.team].term for _, election in self._alive().values()}

    def _alive(self):
        return {edge: one for edge, one in self.edges.items() if edge not in self.dead}


def test_a_standby_takes_over_in_time_and_the_old_gateway_does_not_take_its_place_back():
    site = Site()
    site.dead.add(1)
    site.run(0.6)
    assert site.views() == [2, 2, 2]
    for edge in (1, 4):
        site.start(edge)
    site.run(5)
    assert (site.views(), site.terms()) == ([2] * 4, {1})


def test_answers_from_the_cache_of_a_dead_switch_keep_no_gateway_in_its_place():
    site = Site()
    site.dead.add(1)
    for _ in range(6):
        site.edges[2][1].signal(1, signals.Probe(), site.now)
        site.run(0.1)
    assert site.views() == [2, 2, 2]


def test_a_gateway_whose_first_word_is_lost_when_it_comes_back_still_stands_by_at_once():
    site = Site()
    site.dead.add(1)
    site.run(3)
    site.start(1)
    site.edges[1][0].outbox.clear()
    site.run(0.3)
    assert site.views() == [2] * 4


def test_of_several_standbys_the_first_that_is_well_takes_over_alone():
    site = Site(4, 5)
    site.unplugged.add(2)
    site.run(0.5)
    site.dead.add(1)
    site.run(3)
    assert (site.views(), site.terms()) == ([3] * 4, {1})


@pytest.mark.parametrize("edges", [2, 4, 40])
def test_a_standby_that_is_cut_off_takes_nothing_from_a_gateway_that_is_well(edges):
    site = Site(2, edges)
    site.isolate(2)
    site.run(10)
    assert site.terms() == {0}


def test_a_gateway_that_is_cut_off_is_replaced_and_hears_of_it_outside():
    site = Site()
    site.isolate(1)
    site.run(1)
    assert site.views() == [2] * 4
    site.run(10)
    assert site.terms() == {1}


def test_only_gateways_probe_and_a_beacon_counts_for_nothing_while_the_underlay_works():
    site = Site()
    site.edges[1][1].heard_outside(signals.Serves(*site.team, 1, 2), site.now)
    assert site.views() == [1] * 4
    assert [common.timers.deadline() is not None for common, _ in site.edges.values()] == [
        True,
        True,
        False,
        False,
    ]


EDGE = st.integers(1, 5)
FAULTS = st.tuples(
    st.sampled_from(["kill", "start", "unplug", "plug", "isolate", "cut", "mend"]),
    EDGE,
    EDGE,
    st.floats(0, 1),
)


@settings(max_examples=40)
@given(st.lists(FAULTS, max_size=8))
def test_once_the_underlay_is_whole_all_agree_on_one_gateway_that_is_well_and_stay_with_it(faults):
    site = Site(3, 5)
    for fault, edge, other, pause in faults:
        {
            "kill": lambda one, _: site.dead.add(one),
            "start": lambda one, _: site.start(one),
            "unplug": lambda one, _: site.unplugged.add(one),
            "plug": lambda one, _: site.unplugged.discard(one),
            "isolate": lambda one, _: site.isolate(one),
            "cut": lambda *ends: site.cuts.add(frozenset(ends)),
            "mend": lambda *_: site.cuts.clear(),
        }[fault](edge, other)
        site.run(pause)
    site.cuts.clear()
    site.unplugged.discard(3)
    if 3 in site.dead:
        site.start(3)
    site.run(5)
    terms = site.terms()
    site.run(2)
    (active,) = set(site.views())
    assert active not in site.dead | site.unplugged and site.terms() == terms
