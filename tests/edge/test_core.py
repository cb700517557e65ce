import itertools

from lazyctrl.bloom import BloomFilter, ip_key
from lazyctrl.edge import signals
from lazyctrl.edge.core import Edge
from lazyctrl.edge.hosts.ports import Limits, Port
from lazyctrl.wire.addresses import BY_ADDRESS, ROUTER_MAC, pack_addresses
from lazyctrl.wire.layout import Context, Reason, Table
from lazyctrl.wire.links import messages as m
from lazyctrl.wire.links.networks import Network
from lazyctrl.wire.links.routers import Router, RouterPlan, RouterPlans
from support.overlay_parts import advert, drain, mac


def seated(address, *adverts):
    edge = Edge(address, Limits(), 100)
    edge.configure(m.Assignment(m.Settings(), (1, 2, 3), adverts=adverts), 0)
    edge.configure(m.Roster(pack_addresses((1, 2, 3)), complete=True), 0)
    edge.switch.set_up(True, 0)
    edge.member.linked(1)
    edge.settle(0)
    edge.outbox.clear()
    return edge


def test_an_agent_that_has_lost_its_versions_gets_past_them_without_central():
    peer, restarted = seated(1, advert(2, version=9000)), seated(2)
    for now in range(2):
        peer.tick(now)
    (reminder,) = [one.signal for one in peer.outbox.datagrams if isinstance(one.signal, signals.Holds)]
    restarted.signal(99, reminder, 0)
    assert restarted.outbox.up == []
    restarted.signal(1, reminder, 0)
    assert dict(restarted.outbox.up)[1].advert.version > 9000


def test_central_is_told_of_a_detour_only_from_when_probes_are_missed_until_its_far_edge_stops_answering():
    edge = seated(1)
    edge.signal(3, signals.Offer(2), 0)
    for now in range(20):
        edge.tick(now)
    told = [one.detours for one in edge.outbox.central if isinstance(one, m.EdgeKeepAlive)]
    assert [detours for detours, _ in itertools.groupby(told)] == [{}, {2: 3}, {}]


def speak(edge, port, number, now):
    """Returns whether the new host is then in a report."""
    edge.packet(Context(port.number, port.tenant, Reason.NEW_SOURCE), mac(9) + mac(number) + bytes(50), now)
    edge.settle(now)
    edge.committed(edge.switch.generation)
    return (port.tenant, mac(number)) not in edge.lfib.changed


def test_a_tenant_whose_hosts_keep_changing_is_paced_and_another_is_not():
    edge, restless, calm = seated(1), Port("a", 1, 1), Port("b", 2, 2)
    edge.set_ports([restless, calm], 0)
    assert sum(speak(edge, restless, number, number / 200) for number in range(1, 401)) < 120
    assert speak(edge, calm, 1, 2.0)
    assert not all([speak(edge, restless, number, 2.0) for number in (401, 402)])  # noqa: C419
    while (deadline := edge.timers.deadline()) is not None:
        edge.timers.expire(deadline)
        edge.settle(deadline)
        edge.committed(edge.switch.generation)
    assert edge.settled


def test_while_the_switch_is_slow_a_tenant_queues_few_new_hosts_ahead_of_anothers():
    edge = seated(1)
    edge.set_ports([Port("a", 1, 1), Port("b", 2, 2)], 0)

    def learns(port, number, now):
        edge.packet(Context(port, port, Reason.NEW_SOURCE), mac(9) + mac(number) + bytes(50), now)
        return (port, mac(number)) in edge.lfib.hosts

    assert all(learns(1, number, 0) for number in range(100, 300))
    assert (learns(1, 300, 1), learns(2, 300, 1)) == (False, True)
    edge.committed(edge.switch.generation)
    assert learns(1, 300, 1)


def test_a_frame_for_a_new_local_host_waits_until_the_switch_has_its_rule():
    edge, frame = seated(1), mac(1) + mac(2) + bytes(50)
    edge.set_ports([Port("a", 1, 1), Port("b", 2, 1)], 0)
    edge.packet(Context(1, 1, Reason.NEW_SOURCE), mac(9) + mac(1) + bytes(50), 0)
    edge.settle(0)
    edge.packet(Context(2, 1, Reason.MISS), frame, 0)
    edge.from_central(m.Flood(tenant=1, frame=frame, in_port=2), 0)
    assert edge.outbox.injects == []
    edge.committed(edge.switch.generation)
    assert [(one.frame.data, one.table) for one in edge.outbox.injects] == [(frame, Table.LFIB)] * 2


def test_that_frame_also_waits_for_the_turn_in_which_the_rule_is_made():
    """As when a busy agent reads it in one batch with the host's first frame."""
    edge, frame = seated(1), mac(1) + mac(2) + bytes(50)
    edge.set_ports([Port("a", 1, 1), Port("b", 2, 1)], 0)
    edge.settle(0)
    edge.committed(edge.switch.generation)
    edge.packet(Context(1, 1, Reason.NEW_SOURCE), mac(9) + mac(1) + bytes(50), 0)
    edge.packet(Context(2, 1, Reason.MISS), frame, 0)
    edge.committed(edge.switch.generation)
    edge.settle(1)
    assert edge.outbox.injects == []
    edge.committed(edge.switch.generation)
    assert [(one.frame.data, one.table) for one in edge.outbox.injects] == [(frame, Table.LFIB)]


def test_a_routed_address_that_is_heard_during_a_commit_gets_its_rule_and_then_its_frames():
    edge, network = seated(1), Network("n", ("10.0.0.0/24",), 1)
    edge.configure(RouterPlans((RouterPlan(Router("r", ("n",), number=1), (network,)),)), 0)
    edge.set_ports([Port("a", 1, 1, mac(1)), Port("b", 2, 1)], 0)
    edge.settle(0)
    under_way, rules = edge.switch.generation, set(edge.rules())
    edge.lfib.bind((1, mac(1)), address := bytes((10, 0, 0, 9)))
    frame = BY_ADDRESS + ROUTER_MAC + bytes.fromhex("0800 45") + bytes(15) + address + bytes(30)
    edge.from_central(m.Flood(tenant=1, frame=frame, in_port=0), 0)
    edge.settle(0)
    edge.committed(under_way)
    edge.settle(0)
    assert set(edge.rules()) > rules
    assert not edge.switch.is_current
    assert edge.outbox.injects == []
    edge.committed(edge.switch.generation)
    assert [one.frame.data for one in edge.outbox.injects] == [frame]


def test_on_the_kernel_datapath_the_agent_counts_each_segment_against_the_ports_budget():
    edge = seated(1)
    edge.switch.set_datapath(False, 2, 0)
    edge.set_ports([Port("a", 1, 1), Port("b", 2, 1)], 0)
    for number in (*[1] * 3000, 2):
        edge.packet(Context(number, 1, Reason.MISS), mac(9) + mac(1) + bytes(50), 0)
    assert (len(edge.outbox.injects), edge.counts["over_budget"]) == (2001, 1000)


def test_central_is_warned_of_a_stall_until_well_after_the_ports_have_gone():
    edge = seated(1)
    stalls = []
    for now, interfaces in ((0, 200), (100, 0), (110, 0), (200, 0)):
        edge.switch.set_datapath(True, interfaces, now)
        edge.from_central(m.CentralKeepAlive(), now)
        stalls.append(edge.outbox.central[-1].stall)
    assert stalls == [8, 8, 8, 0]


def test_an_arp_request_reaches_a_peer_whose_filter_the_switch_does_not_have_yet():
    edge, target = seated(1), bytes((10, 0, 0, 9))
    edge.switch.set_native(True)
    edge.set_ports([Port("p", 1, 1)], 0)
    news = m.Advert(2, 5, BloomFilter.of([ip_key(1, target)]).encode(), (1,))
    edge.from_central(m.Adverts((news,)), 0)

    def asked(source, now):
        arp = bytes.fromhex("0806 0001 0800 0604 0001") + mac(source) + bytes((10, 0, 0, source))
        edge.packet(Context(1, 1, Reason.SOLICIT), b"\xff" * 6 + mac(source) + arp + bytes(6) + target, now)
        edge.timers.expire(now + 1)
        return [peer for inject in drain(edge.outbox.injects) for peer in inject.peers]

    assert asked(1, 10) == [2]
    edge.committed(edge.switch.generation)
    edge.settle(20)
    assert (asked(2, 20), asked(3, 30)) == ([2], [])
