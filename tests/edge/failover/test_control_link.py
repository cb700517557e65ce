import pytest

from lazyctrl.edge.core import Edge
from lazyctrl.edge.hosts.ports import Limits
from lazyctrl.wire.layout import Context, Reason
from lazyctrl.wire.links import messages as m
from support.overlay_parts import drain

MISSES = m.Settings().misses


def linked(quiet=5.0):
    edge = Edge(1, Limits(), 100)
    edge.from_central(m.Welcome(quiet=quiet), 0)
    edge.from_central(m.Assignment(m.Settings(), (1, 2), (2,)), 0)
    edge.peering.from_relay(2, m.PeerKeepAlive(), 0)
    return edge


def ticks_until_lost(edge, start=0.0):
    """And how often it asked meanwhile."""
    for tick in range(1, 100):
        edge.tick(start + 0.2 * tick)
        if not edge.control.hears_central:
            return tick, sum(getattr(one, "asks", False) for one in drain(edge.outbox.central))
    return None


@pytest.mark.parametrize(
    "suspicion",
    [
        lambda edge: edge.packet(Context(1, 1, Reason.REQUESTED), bytes(60), 0),
        lambda edge: edge.peering.from_relay(2, m.PeerKeepAlive(central=False), 0),
        lambda edge: edge.peering.report(m.State((edge.announcer._publisher.complete_report(),))),
    ],
    ids=["a request", "a neighbour's word", "a report"],
)
def test_on_suspicion_a_silent_central_is_asked_and_given_up_after_its_misses(suspicion):
    edge = linked()
    assert not edge.control.is_alert(0)
    suspicion(edge)
    assert edge.control.is_alert(0) and ticks_until_lost(edge) == (MISSES + 1, MISSES + 1)


def test_without_suspicion_it_is_asked_once_its_keepalive_is_overdue():
    assert ticks_until_lost(linked()) == (31 + MISSES + 1, MISSES + 1)


def test_any_word_from_central_answers_a_request():
    edge = linked()
    edge.packet(Context(1, 1, Reason.REQUESTED), bytes(60), 0)
    edge.from_central(m.GuestFilters(), 0)
    edge.tick(0.2)
    assert not edge.control.asks and not edge.control.is_alert(0.2)


def test_a_central_of_an_earlier_release_is_always_expected_and_never_asked():
    assert ticks_until_lost(linked(quiet=0)) == (MISSES + 1, 0)
