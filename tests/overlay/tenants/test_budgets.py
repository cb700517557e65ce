"""Budgets hold, and no tenant spends another's."""

import re
import socket
import struct
import time

import pytest
from scapy.layers.inet import IP, TCP
from scapy.layers.l2 import ARP, Ether

from lazyctrl.lab.drills.frame import perform
from lazyctrl.lab.spec import FabricSpec
from lazyctrl.lab.waiting import slowdown, wait_for
from support.flows import OFCTL, Stream, allow_any_size, pass_through, raw
from support.labs import BROADCAST, Tap, counter, new_hosts, requests, running, tidy

PORT_MISSES, TENANT_MISSES = 40, 100
NOBODY = "02:99:00:00:00:01"


@pytest.fixture(scope="module")
def frugal_lab(gfib):
    flags = ["--port-misses", str(PORT_MISSES), "--tenant-misses", str(TENANT_MISSES)]
    with running([["e1", "e2"], ["e3"]], gfib, edge_flags=flags) as lab:
        yield lab


@pytest.fixture
def lab(frugal_lab):
    yield frugal_lab
    tidy(frugal_lab)


class Allowance:
    """What a budget of so many a second lets through from now on, with its burst of two seconds' worth."""

    def __init__(self, rate):
        self._rate, self._started = rate, time.monotonic()

    def so_far(self):
        return self._rate * (2 + time.monotonic() - self._started)


def reply(source, target):
    return bytes(
        Ether(src=source.mac, dst=target) / ARP(op=2, hwsrc=source.mac, psrc=source.ip, pdst="10.9.9.9")
    )


def test_an_offloaded_frame_costs_its_port_each_of_its_segments(lab):
    guest, peer = new_hosts(lab, "e1", "e1")
    lab.settle()
    pass_through(lab, guest, peer)
    with lab.sandbox.inside(guest.name):
        sender = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
    sender.setsockopt(263, 15, 1)  # PACKET_VNET_HDR: the header by which a virtual machine asks for offloads
    sender.bind(("eth0", 0))
    in_300_segments = struct.pack("BBHHHH", 1, 1, 54, 4, 34, 16)
    frame = Ether(src=guest.mac, dst=NOBODY) / IP(src=guest.ip, dst="10.9.9.9") / TCP(flags="A") / bytes(1200)
    at_central, at_agent, allowance = requests(lab), counter(lab, "e1", "packets"), Allowance(PORT_MISSES)
    with sender:
        for _ in range(12):
            sender.send(in_300_segments + bytes(frame))
            pass_through(lab, guest, peer)
    lab.settle()
    spent = requests(lab) - at_central, counter(lab, "e1", "packets") - at_agent
    assert spent[0] > 0 and max(spent) <= 1.25 * allowance.so_far() + 12


def test_a_burst_of_misses_takes_only_a_part_of_the_switchs_queue_to_central(shared_lab):
    peer, *guests = new_hosts(shared_lab, *["e1"] * 13)
    shared_lab.settle()
    for guest in guests:
        pass_through(shared_lab, guest, peer)
    before, receiver = requests(shared_lab), Tap(shared_lab, peer)
    last = [raw(guest.mac, peer.mac, b"the last") for guest in guests]
    with shared_lab.freeze("e1", "ovs-vswitchd"):
        for guest, frame in zip(guests, last, strict=True):
            Tap(shared_lab, guest).send(*[raw(guest.mac, NOBODY, b"")] * 100, frame)
        started = time.monotonic()
    for frame in last:
        receiver.expect(frame)
    wait_for(lambda: shared_lab.status("e1")["settled"], "the agent to have passed them on")
    passed = requests(shared_lab) - before
    assert passed <= 313 + 626 * (time.monotonic() - started)
    wait_for(lambda: requests(shared_lab) - before > 100, "some to reach central")
    tidy(shared_lab)


def test_large_frames_cost_a_port_more_than_small_ones(lab):
    guest, peer = new_hosts(lab, "e1", "e1")
    allow_any_size(lab, guest)
    lab.settle()
    pass_through(lab, guest, peer)
    before, allowance, tap = requests(lab), Allowance(PORT_MISSES), Tap(lab, guest)
    for _ in range(20):
        tap.send(*[raw(guest.mac, NOBODY, bytes(9000))] * 8)
        pass_through(lab, guest, peer)
    lab.settle()
    assert 0 < (requests(lab) - before) * 9000 <= allowance.so_far() * 1522


def test_a_tenants_arp_replies_cost_another_edge_no_more_than_a_ports_budget(lab):
    noisy, its_peer = new_hosts(lab, "e1", "e3")
    lab.settle()
    pass_through(lab, noisy, its_peer)
    before, allowance = counter(lab, "e3", "packets"), Allowance(PORT_MISSES / 2 + 1)
    frame = reply(noisy, BROADCAST)
    Stream(lab, noisy, [its_peer], lambda payload: frame + payload, window=100).run(20)
    lab.settle()
    assert 0 < counter(lab, "e3", "packets") - before <= allowance.so_far() + 5


def test_a_tenants_ports_share_one_budget_for_arp(lab):
    *senders, peer = new_hosts(lab, *["e1"] * 9)
    lab.settle()
    for sender in senders:
        pass_through(lab, sender, peer)
    lab.settle()
    streams = [Stream(lab, one, [peer], reply(one, peer.mac).__add__, window=40) for one in senders]
    before, allowance = counter(lab, "e1", "packets"), Allowance(TENANT_MISSES / 2 + 1)
    for stream in streams * 3:
        stream.step()
    lab.settle()
    assert 0 < counter(lab, "e1", "packets") - before <= allowance.so_far() + 20


def test_a_tenant_that_fills_the_switchs_queue_to_the_agent_costs_another_no_packet(gfib):
    with running([["e1"]], gfib) as lab:
        noisy, its_peer = new_hosts(lab, "e1", "e1")
        quiet, peer = new_hosts(lab, "e1", "e1", announced=False)
        lab.settle()
        pass_through(lab, noisy, its_peer)
        lab.settle()
        tap, frame, flooder = Tap(lab, peer), raw(quiet.mac, BROADCAST), Tap(lab, noisy)
        with lab.freeze("e1", "agent"):
            for _ in range(15):
                flooder.send(*[raw(NOBODY, its_peer.mac)] * 100)
                pass_through(lab, noisy, its_peer)
            Tap(lab, quiet).send(frame)
            pass_through(lab, noisy, its_peer)
        tap.expect(frame)


def test_in_a_fabric_a_spent_budget_costs_a_broadcast_none_of_its_copies(gfib):
    edges = ["e1", "e2", "e3", "e4"]
    with running([edges], gfib, fabric=FabricSpec("leaf-spine", 2)) as lab:
        sender, *others = new_hosts(lab, *edges)
        lab.settle()
        stream = Stream(lab, sender, others, lambda payload: raw(sender.mac, BROADCAST, payload), window=30)
        # With its agent away no flow-set is made, so each copy would tell the agent that one is needed.
        with lab.freeze("e1", "agent"):
            for meter in re.findall(r"meter=(\d+)", lab.run("e1", *OFCTL, "dump-meters", "br-int")):
                lab.run("e1", *OFCTL, "mod-meter", "br-int", f"meter={meter},pktps,band=type=drop,rate=1")
            stream.run(2)


def test_a_noisy_neighbour_costs_another_tenant_no_first_ping(gfib):
    from lazyctrl.lab.drills.tenants import DRILLS

    # The noise follows the budgets. At the default ones it takes both cores, which other tests need too.
    defaults = {"port-misses": 1000, "tenant-misses": 2500, "port-addresses": 512, "tenant-addresses": 8192}
    share = 0.25 if slowdown() == 1 else 0.04
    flags = [f"--{name}={share * value:.0f}" for name, value in defaults.items()]
    with running([["e1", "e2", "e3"], ["e4"]], gfib, edge_flags=flags) as lab:
        result = perform("noisy-neighbour", DRILLS["noisy-neighbour"], lab)
        assert (result.faults, result.sent) == ([], 21), result.notes


def test_central_keeps_no_more_rules_than_its_tables_limit_and_takes_them_from_the_largest_tenant(lab):
    from lazyctrl.wire.layout import MAX_CENTRAL_RULES

    def add(tenant, count):
        lines = (
            f"table=41,cookie=7,idle_timeout=600,reg0={tenant},dl_dst=06:00:{number.to_bytes(4).hex(':')},"
            "actions=set_field:7->reg1\n"
            for number in range(count)
        )
        lab.run("e3", *OFCTL, "--bundle", "add-flows", "br-int", "-", feed="".join(lines))

    def count(tenant):
        return int(
            re.search(
                r"flow_count=(\d+)",
                lab.run("e3", *OFCTL, "dump-aggregate", "br-int", f"table=41,reg0={tenant}"),
            )[1]
        )

    wait_for(
        lambda: str(MAX_CENTRAL_RULES) in lab.run("e3", "ovs-vsctl", "list", "Flow_Table"), "the limit", 5
    )
    with lab.freeze("e3", "agent"):
        add(1, 100)
        add(2, MAX_CENTRAL_RULES)
        counts = count(1), count(2)
        lab.run("e3", *OFCTL, "del-flows", "br-int", "table=41")
    assert counts == (100, MAX_CENTRAL_RULES - 100)


def test_hosts_that_come_faster_than_they_are_learned_still_lose_no_frame(gfib):
    with running([["e1"]], gfib, edge_flags=["--port-addresses", "5000"]) as lab:
        router, peer = new_hosts(lab, "e1", "e1")
        lab.settle()
        sources = (f"06:00:00:00:{number.to_bytes(2).hex(':')}" for number in range(1500))
        allowance = Allowance(2500 / 8)
        Stream(lab, router, [peer], lambda payload: raw(next(sources), peer.mac, payload), 100).run(15)
        assert 500 < len(lab.status("e1")["hosts"]) <= allowance.so_far() + 2
