"""Unicast between tenants' hosts, on real bridges."""

import hashlib
import os
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest
from scapy.layers.inet import IP, UDP, fragment
from scapy.layers.inet6 import IPv6, IPv6ExtHdrFragment, fragment6
from scapy.layers.l2 import Dot1Q, Ether
from scapy.layers.vxlan import VXLAN

from lazyctrl.lab.spec import Host
from lazyctrl.lab.waiting import wait_for
from support.labs import BROADCAST, Tap, answers, datagram, fresh_number, new_hosts, requests, rules, running

PLACES = {"on one edge": "e1", "inside a group": "e2", "across groups": "e4"}


@pytest.mark.parametrize("announced", [True, False], ids=["announced", "learned"])
@pytest.mark.parametrize("family", ["ip", "ip6"])
def test_the_first_ping_between_new_hosts_is_answered(lab, family, announced):
    for edge in PLACES.values():
        one, two = new_hosts(lab, "e1", edge, announced=announced, ipv6=family == "ip6")
        lab.settle()
        # With a single ARP request or solicitation allowed, a lost one cannot be made up for.
        version = "ipv4" if family == "ip" else "ipv6"
        for host in (one, two):
            lab.run(
                host.name,
                "sysctl",
                f"net.{version}.neigh.eth0.mcast_solicit=1",
                f"net.{version}.neigh.eth0.retrans_time_ms=5000",
            )
        assert answers(lab, one, getattr(two, family)), edge


def test_central_sees_only_what_crosses_groups(gfib):
    with running([["e1", "e2"], ["e3", "e4"]], gfib) as lab:
        one, peer, stranger = new_hosts(lab, "e1", "e2", "e4")
        lab.settle()
        taps = {host: Tap(lab, host) for host in (one, peer, stranger)}
        before = requests(lab)
        for target, asked in ((peer, 0), (stranger, 1)):
            frame = datagram(one, target, b"first")
            with ignoring_replies(lab, target):
                taps[one].send(frame)
                taps[target].expect(frame)
            assert requests(lab) - before == asked
        (rule,) = rules(lab, "e1", f"table=40,reg0={one.tenant}")
        assert f"dl_dst={stranger.mac} actions=set_field:0xc6120104->reg1" in rule


def ignoring_replies(lab, host):
    """A socket on the discard port, so that the host sends no ICMP error."""
    with lab.sandbox.inside(host.name):
        sink = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    sink.bind(("0.0.0.0", 9))
    return sink


@pytest.mark.parametrize("edge", ["e2", "e4"])
def test_bulk_tcp_and_udp_arrive_whole_over_ipv4_and_ipv6(lab, edge):
    one, two = new_hosts(lab, "e1", edge, ipv6=True)
    lab.settle()
    data = os.urandom(8 << 20)
    for family, address in ((socket.AF_INET, two.ip), (socket.AF_INET6, two.ip6)):
        made = {}
        for host in (one, two):
            with lab.sandbox.inside(host.name):
                made[host] = socket.socket(family), socket.socket(family, socket.SOCK_DGRAM)
            for each in made[host]:
                each.settimeout(30)
        with made[one][0] as client, made[two][0] as server, ThreadPoolExecutor() as pool:
            server.bind((address, 5001))
            server.listen()
            client.connect((address, 5001))
            with server.accept()[0] as accepted, accepted.makefile("rb") as stream:
                received = pool.submit(stream.read, len(data))
                client.sendall(data)
                assert hashlib.sha256(received.result(60)).digest() == hashlib.sha256(data).digest()
        with made[one][1] as sender, made[two][1] as receiver:
            receiver.bind((address, 5001))
            for start in range(0, 1 << 20, 16 * 4096):  # in fragments, and in windows that buffers can hold
                window = [data[at : at + 4096] for at in range(start, start + 16 * 4096, 4096)]
                for piece in window:
                    sender.sendto(piece, (address, 5001))
                assert sorted(receiver.recv(9000) for _ in window) == sorted(window)


def test_a_packet_of_the_tenant_mtu_arrives_and_one_byte_more_is_refused(lab):
    one, two = new_hosts(lab, "e1", "e4")
    lab.settle()
    assert answers(lab, one, two.ip, "-M", "do", "-s", 1450 - 28)
    assert not answers(lab, one, two.ip, "-M", "do", "-s", 1450 - 27, wait=0.1)


def test_tenants_with_the_same_addresses_never_see_each_others_frames(lab):
    numbers = [fresh_number() for _ in range(4)]
    tenants = [fresh_number(), 2**24 - 1]
    hosts = {
        tenant: [Host(f"h{fresh_number()}", edge, n, tenant) for edge, n in zip(edges, numbers, strict=True)]
        for tenant, edges in zip(tenants, (("e1", "e1", "e2", "e4"), ("e1", "e2", "e4", "e1")), strict=True)
    }
    lab.add_hosts([*hosts[tenants[0]], *hosts[tenants[1]]])
    lab.settle()
    taps = {host: Tap(lab, host) for twins in hosts.values() for host in twins}
    for tenant, (first, *others) in hosts.items():
        secret = b"secret of %d" % tenant
        for target in others:
            frames = [
                datagram(first, target, secret),
                datagram(first, target, secret + target.mac.encode(), dst=BROADCAST),
                datagram(first, target, secret + target.mac.encode(), dst="02:99:00:00:00:01"),
            ]
            taps[first].send(*frames)
            taps[target].expect(*frames)
            assert answers(lab, first, target.ip)
    for host, tap in taps.items():
        other = b"secret of %d" % tenants[host.tenant == tenants[0]]
        assert not any(other in frame for frame in tap.frames())


def test_with_central_frozen_a_group_carries_on_and_broadcast_reaches_all(lab):
    one, two, far = new_hosts(lab, "e1", "e2", "e4", announced=False)
    lab.settle()
    with lab.freeze("central"):
        assert answers(lab, one, two.ip)
        (new,) = new_hosts(lab, "e3", tenant=one.tenant, announced=False)  # its edge lacked the tenant
        for edge in ("e1", "e2", "e4"):
            wait_for(
                lambda edge=edge: "198.18.1.3" in lab.status(edge)["tenants"][str(one.tenant)], "the news"
            )
        wait_for(lambda: len(lab.status("e3")["tenants"][str(one.tenant)]) == 3, "the answers")
        assert answers(lab, new, one.ip)
        assert answers(lab, two, new.ip)
        taps = {host: Tap(lab, host) for host in (one, two, far, new)}
        for sender in (new, far):
            frame = datagram(sender, sender, b"to all", dst=BROADCAST)
            taps[sender].send(frame)
            for host in taps.keys() - {sender}:
                taps[host].expect(frame)


def test_a_silent_host_is_found_by_flooding(lab):
    one, *silent = new_hosts(lab, "e1", "e1", "e2", "e4", announced=False)
    lab.settle()
    sender = Tap(lab, one)
    for target in silent:
        tap, frame = Tap(lab, target), datagram(one, target, b"anybody there?")
        sender.send(frame)
        tap.expect(frame)


@pytest.mark.parametrize("edge", ["e2", "e4"])
def test_a_tenants_own_vlans_and_vxlan_stay_in_the_tenant(lab, edge):
    one, two = new_hosts(lab, "e1", edge)
    (outsider,) = new_hosts(lab, edge, tenant=77)
    lab.settle()
    sender, receiver, spy = (Tap(lab, host) for host in (one, two, outsider))
    inner = Ether(src=one.mac, dst=outsider.mac) / IP(dst=outsider.ip, src=one.ip) / b"smuggled"
    tunnelled = (
        IP(src=lab.spec.address("e1"), dst=lab.spec.address(edge))
        / UDP(dport=4789)
        / VXLAN(flags=8, vni=77)
        / inner
    )
    frames = [
        Ether(src=one.mac, dst=target) / body
        for target in (two.mac, BROADCAST)
        for body in (
            Dot1Q(vlan=77) / inner.payload,
            Dot1Q(vlan=77) / Dot1Q(vlan=5) / inner.payload,
            tunnelled,
        )
    ]
    frames.append(Ether(src=one.mac, dst=lab.spec.mac(edge)) / tunnelled)
    sender.send(*frames)
    receiver.expect(*frames)
    assert spy.frames() == []


def odd_frames(source, target):
    head = bytes(Ether(src=source.mac, dst=target.mac))[:12]
    whole = bytes(datagram(source, target, b"x" * 40))
    six = IPv6(src=source.ip6, dst=target.ip6) / IPv6ExtHdrFragment() / UDP() / bytes(3000)
    pieces = [*fragment(IP(src=source.ip, dst=target.ip) / UDP() / bytes(3000), 1000), *fragment6(six, 1280)]
    return [
        *(bytes(Ether(src=source.mac, dst=target.mac) / piece) for piece in pieces),
        *(whole[:length] for length in (14, 15, 30, 34, 36, 41)),
        *(
            head + kind + body
            for kind in (b"\x08\x06", b"\x86\xdd", b"\x12\x34", b"\x00\x20", b"\x88\xb5")
            for body in (b"", b"\xff" * 70)
        ),
    ]


def test_odd_frames_are_forwarded_and_crash_nothing(lab):
    one, *targets = new_hosts(lab, "e1", "e2", "e4", announced=False)
    lab.settle()
    sender = Tap(lab, one)
    for target in targets:
        tap, frames = Tap(lab, target), odd_frames(one, target)
        sender.send(*frames, *(b"\xff" * 6 + frame[6:] for frame in frames))
        tap.expect(*frames)


def test_a_port_joins_by_its_vlan_tag_and_carries_nothing_without_a_tenant(lab):
    one, two, witness = new_hosts(lab, "e1", "e2", "e1", tenant=42)
    lab.run("e2", "ovs-vsctl", "remove", "Interface", two.name, "external_ids", "tenant")
    wait_for(
        lambda: two.name not in lab.status("e2")["ports"] and lab.status("e2")["settled"], "the port to go"
    )
    assert not answers(lab, two, one.ip, wait=0.3)
    lab.run("e2", "ovs-vsctl", "set", "Port", two.name, "tag=42")
    lab.run(
        "e2",
        "ovs-vsctl",
        "--timeout=20",
        "wait-until",
        "Interface",
        two.name,
        'external_ids:lazyctrl-live="42"',
    )
    lab.settle()
    assert answers(lab, two, witness.ip)


def test_a_wrong_tenant_is_named_and_never_replaced_by_the_tag(lab):
    (host,) = new_hosts(lab, "e1")
    lab.run(
        "e1",
        "ovs-vsctl",
        "set",
        "Port",
        host.name,
        "tag=5",
        "--",
        "set",
        "Interface",
        host.name,
        "external_ids:tenant=16777216",
    )
    (warning,) = wait_for(lambda: lab.status("e1")["warnings"], "the warning")
    assert "tenant '16777216' is not 1 to 16777215" in warning
    assert lab.status("e1")["ports"] == {}
