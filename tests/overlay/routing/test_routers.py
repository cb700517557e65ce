"""Routers on real bridges."""

import re
import socket

import pytest
from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Ether

from lazyctrl.lab.waiting import slowdown, wait_for
from lazyctrl.wire.addresses import BY_ADDRESS, ROUTER_MAC, TO_GATEWAY
from support.labs import KINDS, Tap, counter, requests, rules, running
from support.networks.declaring import new_namespace, pings
from support.networks.guests import (
    apply,
    complaint,
    connected,
    connects,
    guests,
    listener,
    network,
    refused,
    repeated_segments,
    route_taken,
    socket_in,
    wire_guest,
)

NO_DISCOVERY = 0  # as IP_MTU_DISCOVER


def two_networks(lab, db=(), **router):
    apply(
        lab,
        network=[network("web", 1, tenant=71), network("db", 2, tenant=72, **dict(db))],
        router=[{"name": "r", "networks": ["web", "db"], **router}],
    )


def plain_host(lab, edge, tenant, mac, ips):
    """It has never spoken, and nothing is declared of it."""
    name = new_namespace(lab)
    lab.machines.add_port(edge, f"p{name}", name, "eth0", f"external_ids:tenant={tenant}")
    lab.await_port(edge, f"p{name}")
    lab.machines.shell(name, "ip link set eth0 addrgenmode none")
    wire_guest(lab.machines, name, mac, ips)
    return name


def test_the_first_syn_arrives_on_one_edge_in_a_group_and_across_groups(lab):
    two_networks(lab)
    web, *others = guests(lab, ("e1", "web"), ("e1", "db"), ("e2", "db"), ("e3", "db"))
    for target in others:
        asked = requests(lab)
        assert all(connects(lab, web, target, ip) for ip in target.ips)
        assert target.edge == "e3" or requests(lab) == asked
    if slowdown() == 1:  # an emulated machine can be slower than TCP's timer
        assert [repeated_segments(lab, one) for one in (web, *others)] == [0] * 4


@pytest.mark.parametrize("kind", KINDS)
def test_a_routed_flow_counts_in_the_matrix_whether_a_filter_or_central_finds_its_edge(kind):
    with running([["e1", "e2"], ["e3"]], kind) as lab:
        two_networks(lab)
        web, *others = guests(lab, ("e1", "web"), ("e2", "db"), ("e3", "db"))
        assert all(pings(lab, web.name, one.ips[0]) for one in others)

        def pairs():
            return {(one["src"], one["dst"]) for one in lab.status(route="/matrix")["pairs"]}

        wait_for(lambda: pairs() >= {("e1", "e2"), ("e1", "e3")}, "both flows")


def test_an_edge_has_no_rule_for_a_remote_port(lab):
    two_networks(lab)
    guests(lab, ("e1", "web"), ("e2", "db"))
    before = len(
        [one for one in rules(lab, "e1") if " table=57," not in one]
    )  # the screen's rows are bounded
    guests(lab, *[("e2", "db")] * 3)
    assert len([one for one in rules(lab, "e1") if " table=57," not in one]) == before


def test_a_router_answers_shows_in_a_trace_and_says_what_it_cannot_deliver(lab):
    two_networks(lab)
    web, db = guests(lab, ("e1", "web"), ("e3", "db"))
    for family, (own, far, nobody, nowhere) in enumerate(
        [
            ("10.1.0.1", "10.2.0.1", "10.2.0.99", "10.9.9.9"),
            ("fd00:1::1", "fd00:2::1", "fd00:2::99", "fd00:9::9"),
        ]
    ):
        assert pings(lab, web.name, own) and pings(lab, web.name, far)
        assert route_taken(lab, web, db.ips[family]) == [own, db.ips[family]]
        assert route_taken(lab, web, far) == [far]
        assert re.search(f"From {own} .*(Net Unreachable|No route)", complaint(lab, web, nowhere))
        assert re.search(f"From {own} .*(Host Unreachable|Address unreachable)", complaint(lab, web, nobody))
    assert pings(lab, web.name, "fe80::4c:43ff:fe00:100%eth0")


def test_path_mtu_discovery_and_fragments_work(lab):
    two_networks(lab, db={"mtu": 1300})
    web, other, db = guests(lab, ("e1", "web"), ("e2", "web"), ("e3", "db"))
    for ip in db.ips:
        assert re.search("mtu ?= ?1300", complaint(lab, web, "-M do -s 1350", ip))
        assert " 0% packet loss" in complaint(lab, web, "-s 5000", ip)
    with (
        listener(lab, db, db.ips[0], kind=socket.SOCK_DGRAM) as server,
        socket_in(lab, other, db.ips[0], socket.SOCK_DGRAM) as client,
    ):
        client.setsockopt(socket.IPPROTO_IP, 10, NO_DISCOVERY)  # so the router must cut its fragments again
        client.sendto(payload := bytes(range(250)) * 12, server.getsockname())
        assert server.recv(9000) == payload
    assert counter(lab, "e2", "fragmented") >= 2


def test_errors_keep_to_their_budget_and_leave_another_port_its_own(lab):
    two_networks(lab)
    noisy, quiet = guests(lab, ("e1", "web"), ("e1", "web"))
    before, tap = counter(lab, "e1", "router_over_budget"), Tap(lab, noisy)
    frame = bytes(
        Ether(src=noisy.mac, dst=ROUTER_MAC.hex(":")) / IP(src=noisy.ips[0], dst="10.2.0.5", ttl=1) / UDP()
    )
    wait_for(
        lambda: tap.send(*[frame] * 100) or counter(lab, "e1", "router_over_budget") > before, "the limit"
    )
    assert "Time to live exceeded" in complaint(lab, quiet, "-t 1 10.2.0.5")


def test_two_routers_with_the_same_subnets_stay_apart_and_a_guest_cannot_pose_as_one(lab):
    two_networks(lab)
    apply(
        lab,
        network=[network("web2", 1), network("db2", 2)],
        router=[{"name": "r2", "networks": ["web2", "db2"]}],
    )
    same = {"ips": ["10.2.0.7"]}
    web, web2, db, db2, lone = guests(
        lab,
        ("e1", "web", {"locked": False}),
        ("e1", "web2"),
        ("e2", "db", same),
        ("e3", "db2", same),
        ("e2", "db"),
    )
    assert connects(lab, web, db, "10.2.0.7") and connects(lab, web2, db2, "10.2.0.7")
    assert refused(lab, web, db2, "10.2.0.7") and refused(lab, web2, db, "10.2.0.7")
    assert refused(lab, web2, lone, lone.ips[0])
    Tap(lab, web).send(
        *(Ether(src=one.hex(":"), dst="ff:ff:ff:ff:ff:ff") / IP() for one in (BY_ADDRESS, TO_GATEWAY))
    )
    assert connects(lab, db, web, web.ips[0])
    assert not [one for one in lab.status("e1")["hosts"] if one["mac"].startswith("02:4c:43")]


@pytest.mark.parametrize("edge", ["e1", "e2", "e3"])
def test_a_host_that_is_not_declared_and_has_never_spoken_is_routed_to_and_followed_when_it_moves(lab, edge):
    two_networks(lab)
    (web,), ips = guests(lab, ("e1", "web")), ["10.2.0.50", "fd00:2::50"]
    host = plain_host(lab, edge, 72, "02:00:00:00:02:50", ips)
    lab.settle()
    assert all(pings(lab, web.name, ip) for ip in ips)
    lab.run(edge, "ovs-vsctl", "del-port", f"p{host}")
    heir = plain_host(lab, other := "e3" if edge != "e3" else "e2", 72, "02:00:00:00:02:51", ips)
    lab.settle()
    assert all(pings(lab, web.name, ip) for ip in ips)
    lab.run(other, "ovs-vsctl", "del-port", f"p{heir}")


@pytest.mark.parametrize("edge", ["e1", "e2", "e3"])
def test_a_static_route_leads_to_whoever_has_its_next_hop(lab, edge):
    beyond = ["192.168.7.7", "fd07::7"]
    routes = [{"to": "192.168.0.0/16", "via": "10.2.0.9"}, {"to": "::/0", "via": "fd00:2::9"}]
    two_networks(lab)
    web, hop = guests(lab, ("e1", "web"), (edge, "db", {"ips": ["10.2.0.9", "fd00:2::9"], "locked": False}))
    lab.machines.shell(hop.name, *(f"ip address add {ip} dev lo" for ip in beyond))
    lab.ask("/routers/set", name="r", routes=routes)
    wait_for(lambda: any("192.168.0.0/16" in one for one in rules(lab, "e1")), "the route")
    assert all(connects(lab, web, hop, ip) for ip in beyond)


def test_routing_goes_on_without_central_and_across_a_restart_of_the_agent(lab):
    two_networks(lab)
    web, near, far, later = guests(lab, ("e1", "web"), ("e2", "db"), ("e3", "db"), ("e3", "db"))
    with connected(lab, web, near, near.ips[0]) as (client, server), lab.stop("central"):
        assert all(connects(lab, web, far, ip) for ip in far.ips)
        before = rules(lab, "e1", "table=110")
        with lab.stop("e1", "agent"):
            lab.run(web.name, "ip", "-4", "neighbour", "flush", "all")
            client.sendall(b"x")
            assert server.recv(1) == b"x"
        wait_for(lambda: lab.status("e1")["settled"], "the agent")
        assert rules(lab, "e1", "table=110") == before
        assert all(connects(lab, web, later, ip) for ip in later.ips)
