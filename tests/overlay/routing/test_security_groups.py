"""Security groups on real bridges."""

import contextlib
import itertools
import json
import re
import socket

import pytest
from scapy.layers.inet import IP, TCP, UDP
from scapy.layers.l2 import Dot1Q, Ether

from lazyctrl.lab.waiting import wait_for
from support.labs import BROADCAST, DATAPATH, Tap, counter, rules, running
from support.networks.declaring import attach, new_namespace, pings
from support.networks.guests import (
    apply,
    carries,
    complaint,
    connected,
    connects,
    guests,
    in_force,
    listener,
    network,
    refused,
    socket_in,
)

FROM_WEB = {"direction": "in", "protocol": "tcp", "port": 5432, "remote": "web"}
WEB, DB = {"security_groups": ["web"]}, {"security_groups": ["db"]}


def declare(lab, *db_rules, web_rules=()):
    apply(
        lab,
        network=[network("web", 1), network("db", 2)],
        router=[{"name": "r", "networks": ["web", "db"]}],
        security_group=[{"name": "web", "rules": web_rules}, {"name": "db", "rules": db_rules}],
    )


def test_a_port_takes_in_only_replies_and_what_its_rules_allow(lab):
    ranged = {"direction": "in", "protocol": "tcp", "port": "8001-8006", "remote": "10.1.0.0/24"}
    declare(lab, FROM_WEB, ranged, {"direction": "in", "protocol": "icmp", "remote": "db"})
    db, web, beside, stranger, twin = guests(
        lab, ("e1", "db", DB), ("e3", "web", WEB), ("e1", "db", WEB), ("e2", "web"), ("e2", "db", DB)
    )
    for ip, its in zip(db.ips, stranger.ips, strict=True):
        assert connects(lab, web, db, ip, 5432) and connects(lab, beside, db, ip, 5432)
        assert refused(lab, web, db, ip, 5433) and refused(lab, stranger, db, ip, 5432)
        assert pings(lab, twin.name, ip) and not pings(lab, web.name, ip, wait=0.3)
        assert connects(lab, db, stranger, its)
    assert [port for port in (8000, 8007) if not refused(lab, stranger, db, db.ips[0], port)] == []
    assert all(connects(lab, stranger, db, db.ips[0], port) for port in (8001, 8004, 8006))
    assert refused(lab, stranger, db, db.ips[1], 8001) and refused(lab, db, web, web.ips[0])
    wait_for(lambda: counter(lab, "e1", "denied") >= 6, "the drops to be counted")


def test_an_out_rule_closes_all_other_ways_out_but_not_that_of_replies(lab):
    declare(lab, {"direction": "in"}, {"direction": "out", "protocol": "tcp", "port": 443, "remote": "web"})
    db, web, other = guests(
        lab, ("e1", "db", DB), ("e1", "db", {"security_groups": ["web", "db"]}), ("e2", "web")
    )
    assert connects(lab, db, web, web.ips[1], 443) and connects(lab, other, db, db.ips[0])
    assert refused(lab, db, web, web.ips[1], 444) and refused(lab, db, other, other.ips[0], 443)
    assert pings(lab, other.name, db.ips[1]) and not pings(lab, db.name, "10.2.0.1", wait=0.3)


def test_a_change_of_rules_or_of_members_applies_to_open_connections(lab):
    declare(lab, FROM_WEB)
    db, web = guests(lab, ("e1", "db", DB), ("e3", "web", WEB))
    changes = (
        ("/ports/set", web.port, "security_groups", ["web"]),
        ("/security-groups/set", "db", "rules", [FROM_WEB]),
    )
    for route, name, key, value in changes:
        with connected(lab, web, db, db.ips[0], 5432) as (client, server):
            assert carries(client, server)
            with in_force(lab, "e1"):
                lab.ask(route, name=name, **{key: []})
            assert not carries(client, server, wait=0.3) and not carries(server, client, wait=0.3)
            with in_force(lab, "e1"):
                lab.ask(route, name=name, **{key: value})
            assert (server.recv(1), client.recv(1)) == (b"x", b"x")


def test_a_members_address_on_a_network_of_another_router_is_no_member(lab):
    declare(lab, FROM_WEB)
    apply(lab, network=[network("elsewhere", 1)])
    same = {"ips": ["10.1.0.7"]}
    db, twin, _ = guests(lab, ("e1", "db", DB), ("e2", "web", same), ("e1", "elsewhere", same | WEB))
    assert refused(lab, twin, db, db.ips[0], 5432)


def test_broadcasts_tags_and_other_protocols_get_no_further_than_plain_packets(lab):
    declare(lab, {"direction": "in", "protocol": "udp", "port": 9})
    db, other, sender = guests(lab, ("e1", "db", DB), ("e1", "db"), ("e2", "db", {"locked": False}))
    taps, ip = [Tap(lab, one) for one in (db, other)], IP(src=sender.ips[0], dst=db.ips[0])
    ether = Ether(src=sender.mac, dst=BROADCAST)
    barred = [
        ether / ip / UDP(dport=10),
        ether / ip / UDP(sport=67, dport=68),
        ether / Dot1Q(vlan=5) / ip / UDP(dport=10),
        ether / Dot1Q(vlan=5) / Dot1Q(vlan=6) / ip / UDP(dport=9),
        ether / ip / TCP(flags="A"),
        Ether(src=sender.mac, dst=BROADCAST, type=0x88B6) / bytes(50),
    ]
    Tap(lab, sender).send(*barred, allowed := ether / ip / UDP(dport=9))
    taps[1].expect(*barred)
    taps[0].expect(allowed)
    assert [frame for frame in barred if taps[0].count(frame)] == []


def test_fragments_and_related_errors_pass_with_their_connection(lab):
    declare(lab, {"direction": "in", "protocol": "udp", "port": 9})
    lab.ask("/networks/set", name="web", mtu=1280)  # whose fragments of IPv6 the switch's default would drop
    db, *senders = guests(lab, ("e1", "db", DB), ("e2", "web", WEB), ("e3", "web", WEB))
    for web, ip in itertools.product(senders, db.ips):
        with (
            listener(lab, db, ip, 9, socket.SOCK_DGRAM) as server,
            socket_in(lab, web, ip, socket.SOCK_DGRAM) as client,
        ):
            for payload in (bytes(range(250)) * 16, b"x", bytes(range(250)) * 15):
                client.sendto(payload, (ip, 9))
                assert server.recv(9000) == payload
        with (
            socket_in(lab, web, ip, socket.SOCK_DGRAM) as client,
            contextlib.suppress(ConnectionRefusedError),
        ):
            client.connect((ip, 9))
            client.send(b"x")
            raise AssertionError(client.recv(1))


def test_a_routers_errors_reach_a_port_that_takes_in_nothing(lab):
    declare(lab)
    (web,) = guests(lab, ("e1", "web", WEB))
    assert "Host Unreachable" in complaint(lab, web, "10.2.0.99")
    assert "Time exceeded" in complaint(lab, web, "-t 1 fd00:2::99")


def test_a_namespace_can_be_attached_with_groups(lab):
    declare(lab, FROM_WEB)
    db, web, stranger = (new_namespace(lab) for _ in range(3))
    ip = attach(lab, "e1", db, "--network", "db", "--security-groups", "db")["addresses"][0]["address"][:-3]
    attach(lab, "e3", stranger, "--network", "web")
    with in_force(lab, "e1"):
        attach(lab, "e2", web, "--network", "web", "--security-groups", "web")
    assert connects(lab, web, db, ip, 5432) and refused(lab, stranger, db, ip, 5432)


def test_groups_hold_without_central_and_an_edge_that_has_lost_them_denies(lab):
    declare(lab, FROM_WEB)
    db, web, stranger = guests(lab, ("e1", "db", DB), ("e2", "web", WEB), ("e2", "web"))
    state = lab.sandbox.folder / "e1/state/edge.json"
    wait_for(lambda: json.loads(state.read_text()).get("facts", {}).get("members"), "the state file")
    with lab.stop("central"):
        with connected(lab, web, db, db.ips[0], 5432) as ends:
            before = rules(lab, "e1", "table=104")
            with lab.stop("e1", "agent"):
                assert carries(*ends)
            wait_for(lambda: lab.status("e1")["settled"], "the agent")
            assert rules(lab, "e1", "table=104") == before != [] and carries(*ends)
        assert connects(lab, web, db, db.ips[1], 5432) and refused(lab, stranger, db, db.ips[0], 5432)
        with lab.stop("e1", "agent"):
            saved = json.loads(state.read_text())
            state.write_text(json.dumps(saved | {"facts": saved["facts"] | {"groups": []}}))
        wait_for(lambda: lab.status("e1")["settled"], "the agent")
        assert "lacks the rules of security group 'db'" in str(lab.status("e1")["warnings"])
        assert refused(lab, web, db, db.ips[0], 5432) and refused(lab, db, stranger, stranger.ips[0])
    lab.settle()
    wait_for(lambda: connects(lab, web, db, db.ips[0], 5432, wait=1), "the rules to be back")


def test_a_port_that_fills_its_zone_leaves_others_theirs():
    with running([["e1"]], edge_flags=["--port-connections", "20"]) as lab:
        declare(lab)
        greedy, modest, server = guests(lab, ("e1", "web", WEB), ("e1", "web", WEB), ("e1", "web"))
        with connected(lab, greedy, server, server.ips[0]) as ends:
            with socket_in(lab, greedy, "0.0.0.0", socket.SOCK_DGRAM) as sender:

                def is_full():
                    for port in range(1000, 1040):
                        sender.sendto(b"x", (server.ips[0], port))
                    return "used its budget of 20 connections" in str(lab.status("e1")["warnings"])

                wait_for(is_full, "the warning", pause=0.2)
            assert lab.status("e1")["connections"][f"port {greedy.port!r}"] == 20
            assert refused(lab, greedy, server, server.ips[0]) and carries(*ends)
        assert connects(lab, modest, server, server.ips[0])


def test_fragments_that_expire_go_to_nobody(lab):
    """The userspace datapath lets them go, after 15 s, with the next packets that it tracks for any zone."""
    if DATAPATH != "netdev":
        pytest.skip("the kernel keeps its fragments to itself")
    declare(lab, {"direction": "in"})
    apply(lab, network=[network("elsewhere", 1)])
    sender, db, peer = guests(lab, ("e1", "elsewhere", WEB), ("e1", "db", DB), ("e1", "db"))
    tap, head = Tap(lab, db), Ether(src=sender.mac, dst=db.mac)
    Tap(lab, sender).send(
        *(
            head / IP(src=sender.ips[0], dst=db.ips[0], id=n, flags="MF") / UDP() / (b"leak" * 200)
            for n in range(8)
        )
    )

    def held():
        return int(re.search(r"num frag: (\d+)", lab.run("e1", "ovs-appctl", "dpctl/ipf-get-status"))[1])

    wait_for(lambda: held() >= 8, "the fragments to be held")
    with socket_in(lab, peer, db.ips[0], socket.SOCK_DGRAM) as client:
        ports = itertools.count(1000)
        wait_for(lambda: client.sendto(b"x", (db.ips[0], next(ports))) and held() == 0, "them to expire", 60)
    assert len(tap.frames()) > 8 and b"leak" not in b"".join(tap.frames())
