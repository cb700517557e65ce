from collections import Counter

import pytest

from lazyctrl.central.api.status import describe
from lazyctrl.central.failover.wheel import Failure, Fault
from lazyctrl.wire.links import messages as m
from support.centrals import Network


def network_of(edges, **options):
    return Network([range(first, min(first + 46, edges + 1)) for first in range(1, edges + 1, 46)], **options)


def test_an_edge_that_is_well_gets_a_keepalive_every_eight_seconds_and_an_old_agent_at_every_tick():
    network = network_of(12, old=[3])
    network.tick()
    counts = Counter(edge for _ in range(160) for edge, _ in network.tick())
    assert counts == dict.fromkeys(range(1, 13), 4) | {3: 160}


def test_an_edge_that_asks_is_answered_at_once_and_need_not_answer_that():
    network = network_of(4)
    network.keepalive(2, asks=True)
    assert network.sent() == [(2, m.CentralKeepAlive(is_answer=True))]


@pytest.mark.parametrize("edges", [12, 2713])
def test_a_neighbours_word_brings_the_verdict_equally_soon_in_any_network(edges):
    network, gone = network_of(edges), {"unheard": (5,), "unreachable": (5,)}
    network.tick()
    for witness in (4, 6):
        network.keepalive(witness, **gone)
    ticks = 0
    while not network.central.wheel.failures and ticks < 50:
        network.tick(silent=[5], e4=gone, e6=gone)
        ticks += 1
        assert len(network.central.wheel.watched) <= 3 + edges // 4 + 1
    assert (network.central.wheel.failures, ticks) == ({Failure(Fault.SWITCH, 5)}, 6)


def test_a_closed_link_wakes_the_edges_witnesses_for_a_while():
    network = network_of(12)
    network.tick()
    network.central.lost(5)
    urgent = [{edge for edge, one in network.tick() if one.urgent} for _ in range(30)]
    assert urgent[:15] == [{4, 6}] * 15 and urgent[-1] == set()


def test_an_edge_that_nobody_misses_is_found_by_its_next_keepalive():
    network = network_of(12)
    for _ in range(40 + 14):
        network.tick(silent=[5])
    assert network.central.wheel.failures == {Failure(Fault.CONTROL_LINK, 5)}


def test_a_failure_is_remembered_with_its_way_round_and_its_successor_after_it_has_ended():
    network, gone = network_of(6), {"unheard": (1,), "unreachable": (1,)}
    for _ in range(3):
        network.keepalive(3, detours={5: 4})
        network.tick(e3={"detours": {5: 4}})
    network.keepalive(3)
    network.tick()
    for witness in (2, 6):
        network.keepalive(witness, **gone)
    for _ in range(12):
        network.tick(silent=[1], e2=gone, e6=gone)
    path, switch = describe(network.central, "c", network.now)["incidents"]
    assert (
        path.items()
        >= {"fault": "data path", "edge": "e3", "other": "e5", "via": "e4", "successor": None}.items()
    )
    assert path["ended"] - path["began"] == pytest.approx(0.6, abs=0.01)
    assert switch.items() >= {"fault": "switch", "edge": "e1", "successor": "e2", "ended": None}.items()
    network.central.forget(1)
    assert [one["edge"] for one in describe(network.central, "c", network.now)["incidents"]] == ["e3"]
