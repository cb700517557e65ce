from lazyctrl.edge import signals
from lazyctrl.edge.core import Edge
from lazyctrl.edge.filters import REMIND_TICKS
from lazyctrl.edge.lfib import Limits
from lazyctrl.wire import messages as m
from lazyctrl.wire.addresses import pack_addresses
from support.overlay_parts import advert


def seated(address, *adverts):
    edge = Edge(address, Limits(), 100)
    edge.configure(m.Assignment(m.Settings(), (1, 2, 3), adverts=adverts), 0)
    edge.configure(m.Roster(pack_addresses((1, 2, 3)), complete=True), 0)
    edge.set_switch(True, 0)
    edge.member.linked(1)
    edge.settle(0)
    edge.outbox.clear()
    return edge


def test_an_agent_that_has_lost_its_versions_gets_past_them_without_central():
    peer, restarted = seated(1, advert(2, version=9000)), seated(2)
    for now in range(REMIND_TICKS):
        peer.tick(now)
    (reminder,) = [one.signal for one in peer.outbox.datagrams if isinstance(one.signal, signals.Holds)]
    restarted.signal(99, reminder, 0)
    assert restarted.outbox.up == []
    restarted.signal(1, reminder, 0)
    assert dict(restarted.outbox.up)[1].advert.version > 9000


def test_central_is_not_told_of_a_detour_whose_far_edge_has_stopped_answering():
    edge = seated(1)
    edge.signal(3, signals.Offer(2), 0)
    for now in range(20):
        edge.tick(now)
    told = [one.detours for one in edge.outbox.central if isinstance(one, m.Health)]
    assert (told[0], told[-1]) == ({2: 3}, {})
