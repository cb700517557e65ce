"""Broadcast, and the ARP and ND cascade, on real bridges."""

import re

import pytest
from scapy.layers.inet6 import ICMPv6ND_NA, ICMPv6ND_NS, ICMPv6NDOptSrcLLAddr, IPv6
from scapy.layers.l2 import ARP, Ether

from lazyctrl.edge.headless import lease
from lazyctrl.lab.waiting import wait_for
from lazyctrl.wire.layout import Table
from support.labs import (
    BROADCAST,
    PATIENT,
    PLAIN,
    Tap,
    answers,
    datagram,
    new_hosts,
    requests,
    rules,
    running,
    who_has,
)

EVERYWHERE = ("e1", "e1", "e2", "e3", "e4", "e5", "e5")


def reaches_each_once(lab, hosts, *frames):
    """The first host sends. A later broadcast shows that no second copy is still on its way."""
    sender, *taps = (Tap(lab, host) for host in hosts)
    last = datagram(hosts[0], hosts[0], b"the end", dst=BROADCAST)
    sender.send(*frames)
    for tap in taps:
        tap.expect(*frames)
    lab.settle()
    sender.send(last)
    for tap in taps:
        tap.expect(last)
    assert [tap.count(frame) for tap in taps for frame in frames] == [1] * len(taps) * len(frames)
    assert not any(sender.count(frame) for frame in frames)


def test_broadcast_and_multicast_reach_each_port_once_without_central(lab):
    hosts = new_hosts(lab, *EVERYWHERE)
    lab.settle()
    before = requests(lab)
    groups = (BROADCAST, "01:00:5e:00:00:12", "33:33:00:00:00:fb")
    reaches_each_once(lab, hosts, *(datagram(hosts[0], hosts[0], b"hello", dst=group) for group in groups))
    assert requests(lab) == before


def test_gratuitous_arp_and_unsolicited_advertisements_reach_each_host_once(lab):
    hosts = new_hosts(lab, *EVERYWHERE)
    first = hosts[0]
    lab.run(hosts[2].name, "ip", "address", "add", "10.9.9.9/8", "dev", "eth0")  # so that a filter has it
    lab.settle()
    assert answers(lab, first, "10.9.9.9")
    lab.settle()
    head = Ether(src=first.mac, dst=BROADCAST)
    advertisement = IPv6(src=first.ip6, dst="ff02::1") / ICMPv6ND_NA(tgt=first.ip6)
    reaches_each_once(
        lab,
        hosts,
        *(
            head / ARP(op=op, hwsrc=first.mac, psrc=ip, pdst=ip)
            for op in (1, 2)
            for ip in (first.ip, "10.9.9.9")
        ),
        Ether(src=first.mac, dst="33:33:00:00:00:01") / advertisement,
    )


def test_a_request_for_nobody_reaches_each_port_once_without_central(lab):
    hosts = new_hosts(lab, *EVERYWHERE)
    lab.settle()
    before = lab.status()["requests"]["resolved"]
    reaches_each_once(lab, hosts, who_has(hosts[0], "10.250.0.1"))
    assert lab.status()["requests"]["resolved"] == before


@pytest.mark.parametrize("owner", [1, 2, 4], ids=["local", "group", "guest"])
def test_a_request_for_a_known_address_is_steered_to_its_owner(lab, owner):
    hosts = new_hosts(lab, *EVERYWHERE)
    Tap(lab, hosts[0]).send(datagram(hosts[0], hosts[4], b"brings the guest", type=0x88B6))
    taps = [Tap(lab, host) for host in hosts]
    for host, tap in zip(hosts, taps, strict=True):
        tap.send(who_has(host, host.ip))
    wait_for(lambda: sum(bool(one["ips"]) for one in lab.status(route="/hosts")["hosts"]) == 7, "the C-LIB")
    lab.settle()
    before = requests(lab)
    request = who_has(hosts[0], hosts[owner].ip)
    taps[0].send(request)
    wait_for(
        lambda: any(Ether(frame).src == hosts[owner].mac and frame[0] == 2 for frame in taps[0].frames()),
        "the reply",
    )
    lab.settle()
    assert requests(lab) == before
    asked = [host.edge in ("e1", hosts[owner].edge) for host in hosts[1:]]
    assert [tap.count(request) for tap in taps[1:]] == asked


def test_in_normal_mode_central_steers_a_request_and_the_edge_widens_the_search_for_a_silent_owner(gfib):
    with running([["e1", "e2", "e3"]], gfib, [*PATIENT, "--mode", "normal"]) as lab:
        asker, owner, other = new_hosts(lab, "e1", "e2", "e3")
        taps = [Tap(lab, host) for host in (asker, owner, other)]
        taps[1].send(who_has(owner, owner.ip))
        wait_for(lambda: any(one["ips"] for one in lab.status(route="/hosts")["hosts"]), "the C-LIB")
        assert answers(lab, asker, owner.ip)
        assert taps[2].count(who_has(asker, owner.ip)) == 0
        lab.run(owner.name, "ip", "address", "flush", "dev", "eth0")
        taps[0].send(who_has(asker, owner.ip))
        taps[2].expect(who_has(asker, owner.ip))


@pytest.mark.parametrize("version", [4, 6])
def test_an_answer_across_groups_needs_no_central(gfib, version):
    """The edges are too patient to go round it."""
    with running([["e1"], ["e2"]], gfib, [*PLAIN, "--misses", "1000"]) as lab:
        asker, owner = new_hosts(lab, "e1", "e2", ipv6=version == 6)
        lab.settle()
        tap, before, request = Tap(lab, asker), requests(lab), who_has(asker, owner.ip)
        if version == 6:
            request = Ether(src=asker.mac, dst="33:33:00:00:00:01") / IPv6(src=asker.ip6, dst="ff02::1")
            request /= ICMPv6ND_NS(tgt=owner.ip6) / ICMPv6NDOptSrcLLAddr(lladdr=asker.mac)
        with lab.freeze("central"):
            tap.send(request)
            wait_for(
                lambda: (owner.mac, asker.mac) in {(Ether(one).src, Ether(one).dst) for one in tap.frames()},
                "it",
            )
        assert not any(lab.status(edge)["headless"] for edge in lab.spec.edges)
        assert requests(lab) == before


def test_gratuitous_arp_is_limited_by_no_budget_and_needs_no_agent(gfib):
    with running([["e1"], ["e2"]], gfib, edge_flags=["--port-misses", "2"]) as lab:
        one, two = new_hosts(lab, "e1", "e2")
        lab.settle()
        sender, receiver = Tap(lab, one), Tap(lab, two)
        addresses = [f"10.{1 << bit % 8}.{bit}.{255 - bit}" for bit in range(60)]
        frames = [
            Ether(src=one.mac, dst=BROADCAST) / ARP(hwsrc=one.mac, psrc=ip, pdst=ip) for ip in addresses
        ]
        sender.send(*frames[:30])
        with lab.freeze("e1", "agent"):
            sender.send(*frames[30:])
            receiver.expect(*frames)
        assert {receiver.count(frame) for frame in frames} == {1}


@pytest.mark.parametrize("edge", ["e2", "e4"])
def test_a_host_whose_agent_is_down_resolves_and_reaches_others(lab, edge):
    one, two = new_hosts(lab, "e1", edge, ipv6=True)
    lab.settle()
    with lab.stop("e1", "agent"):
        wait_for(lambda: not any(rules(lab, "e1", f"table={Table.LEASE:d}")), "the lease to end")
        assert answers(lab, one, two.ip)
        wait_for(lambda: answers(lab, one, two.ip6, wait=1), "an answer by IPv6")
        lab.run(two.name, "ip", "neigh", "flush", "all")
        assert answers(lab, two, one.ip)


def test_the_lease_is_renewed_without_a_revalidation(lab):
    def age():
        dump = lab.run(
            "e3", "ovs-ofctl", "-O", "OpenFlow13", "dump-flows", "br-int", f"table={Table.LEASE:d}"
        )
        return float(re.search(r"duration=([\d.]+)", dump)[1])

    def revalidations():
        return lab.run("e3", "ovs-appctl", "coverage/read-counter", "rev_flow_table")

    def outlasts_its_timeout_quietly():
        start, before = age(), revalidations()
        wait_for(lambda: not start <= age() < start + lease.SECONDS + 1, "time to pass", pause=0.5)
        return age() > start and revalidations() == before

    wait_for(outlasts_its_timeout_quietly, "a quiet spell, once the rules of earlier tests have gone", 90)


def test_nobody_answers_for_a_dead_host(lab):
    one, dead, alive = new_hosts(lab, "e1", "e2", "e2")
    lab.settle()
    assert answers(lab, one, dead.ip)
    lab.run(dead.name, "ip", "address", "flush", "dev", "eth0")
    asker, listener = Tap(lab, one), Tap(lab, dead)
    probes = [who_has(one, dead.ip, dst=dead.mac), who_has(one, dead.ip)]
    asker.send(*probes)
    listener.expect(*probes)
    assert answers(lab, one, alive.ip)
    assert not any(ARP in (frame := Ether(data)) and frame[ARP].psrc == dead.ip for data in asker.frames())


@pytest.mark.parametrize("edge", ["e2", "e4"])
def test_duplicate_address_detection_finds_just_the_duplicates(lab, edge):
    one, two = new_hosts(lab, "e1", edge, ipv6=True)
    lab.settle()
    for address in (two.ip6, "fd00::ffff:1"):
        lab.run(one.name, "ip", "address", "add", f"{address}/64", "dev", "eth0")

    def outcomes():
        lines = lab.run(one.name, "ip", "-6", "-oneline", "address", "show", "dev", "eth0").splitlines()
        if not any("tentative" in line and "dadfailed" not in line for line in lines):
            return {line.split()[3]: "dadfailed" in line for line in lines}
        return None

    assert wait_for(outcomes, "detection") == {
        f"{two.ip6}/64": True,
        "fd00::ffff:1/64": False,
        f"{one.ip6}/64": False,
    }


@pytest.mark.parametrize("announce", [True, False], ids=["announced", "silently"])
@pytest.mark.parametrize("vrrp_mac", [None, "00:00:5e:00:01:07"])
def test_peers_reach_the_new_holder_of_a_virtual_ip(lab, vrrp_mac, announce):
    *peers, first, second, third = new_hosts(lab, "e1", "e5", "e2", "e3", "e4")
    lab.settle()
    vip, previous = "10.200.0.1", None
    for holder in (first, second, third):
        if previous:
            lab.run(
                previous.name,
                "sh",
                "-ec",
                f"ip address del {vip}/8 dev eth0; ip link set eth0 address {previous.mac}",
            )
        mac, previous = vrrp_mac or holder.mac, holder
        lab.run(holder.name, "sh", "-ec", f"ip link set eth0 address {mac}; ip address add {vip}/8 dev eth0")
        if announce:
            Tap(lab, holder).send(Ether(src=mac, dst=BROADCAST) / ARP(hwsrc=mac, psrc=vip, pdst=vip))
        for peer in peers:
            if not announce:
                lab.run(peer.name, "ip", "neigh", "flush", "all")
            wait_for(lambda peer=peer: answers(lab, peer, vip, wait=2), "the new holder", timeout=10)
