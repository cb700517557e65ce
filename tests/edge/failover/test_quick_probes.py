import pytest

from lazyctrl.edge import signals
from lazyctrl.edge.core import Edge
from lazyctrl.edge.hosts.ports import Limits
from lazyctrl.wire.addresses import pack_addresses
from lazyctrl.wire.links import messages as m
from support.overlay_parts import drain

STEP = 0.005


def play(seconds, *, busy, cut_at=99.0, mended_at=99.0, pause=0.0, silent_at=99.0, cached=False):
    """Edge 1 has sent to edge 2 alone. Returns the times of its probes and `Carry`s, and the edge.

    Once edge 2's agent is silent, its switch may have only `cached` flows.
    """
    edge, probes, carries = Edge(1, Limits(), 1), {2: [], 3: []}, []
    edge.switch.set_up(True, 0)
    edge.configure(m.Assignment(m.Settings(), (1, 2, 3)), 0)
    edge.configure(m.Roster(pack_addresses((1, 2, 3)), complete=True), 0)
    edge.peering.filters_changed.notify([])
    edge.paths.set_busy(False)
    edge.paths.set_busy(busy)
    edge.paths.use([2])
    for step in range(round(seconds / STEP)):
        now = step * STEP
        edge.timers.expire(now + 1e-9)
        edge.paths.set_busy(busy and not 0 < now < pause)
        if step % 40 == 0:
            for peer in (2, 3) if now < silent_at else (3,):
                edge.member.heard(peer, m.PeerKeepAlive())
            edge.tick(now)
        edge.committed(edge.switch.generation)
        edge.settle(now)
        for signal, peers, _ in drain(edge.outbox.datagrams):
            carries += [now] * isinstance(signal, signals.Carry)
            for peer in peers if isinstance(signal, signals.Probe) else ():
                probes[peer] += [now] * (now >= pause + 1)
                is_lost = cut_at <= now < mended_at or (cached and signal.serial and now >= silent_at)
                if peer == 3 or not is_lost:
                    edge.signal(peer, signal, now)
    return probes, carries, edge


def test_only_the_paths_in_use_are_probed_twice_in_a_tick_and_only_under_traffic():
    counts = [[len(times) for times in play(3, busy=busy)[0].values()] for busy in (True, False)]
    assert counts == [[20, 10], [1, 1]]


def test_a_path_stays_in_use_over_a_pause_that_the_datapaths_cache_outlasts():
    counts = [len(play(pause + 3, busy=True, pause=pause)[0][2]) for pause in (5, 20)]
    assert counts == [20, 10]


def test_a_cut_at_the_worst_time_asks_for_a_detour_within_a_fifth_of_a_second():
    _, carries, _ = play(2, busy=True, cut_at=1.001)
    assert 1.001 < carries[0] < 1.201


@pytest.mark.parametrize("is_dead", [True, False])
def test_a_kernels_cache_does_not_vouch_for_the_switch_of_a_silent_agent(is_dead):
    *_, edge = play(3, busy=True, silent_at=1, cached=is_dead)
    last = [one for one in edge.outbox.central if isinstance(one, m.EdgeKeepAlive)][-1]
    assert (last.unheard, last.unreachable) == ((2,), (2,) * is_dead)


def test_central_hears_nothing_of_a_path_that_was_only_slow():
    _, carries, edge = play(3, busy=True, cut_at=1.001, mended_at=1.3)
    told = [one for one in edge.outbox.central if isinstance(one, m.EdgeKeepAlive)]
    assert carries and told
    assert not any(one.unreachable or one.detours for one in told)
