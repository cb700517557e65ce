"""A router's way out, on real bridges."""

import re
import socket

import pytest
from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Ether

from lazyctrl.lab.outside import BEYOND, ROUTER
from lazyctrl.lab.spec import OUTSIDE
from lazyctrl.lab.waiting import wait_for
from support.labs import Tap, rules
from support.networks.declaring import attach, new_namespace, pings
from support.networks.guests import (
    PUBLIC,
    apply,
    await_gateway,
    carries,
    complaint,
    connected,
    connects,
    guests,
    in_force,
    listener,
    network,
    refused,
    route_taken,
    socket_in,
)

OWN, FLOATING = ["203.0.113.10", "2001:db8:e::10"], ["203.0.113.20", "2001:db8:e::20"]


def declare(lab, gateways=("e2", "e3"), **router):
    entry = {"name": "r", "networks": ["web", "db"], "external": "public", "ips": OWN, "gateways": gateways}
    apply(lab, network=[PUBLIC, network("web", 1), network("db", 2)], router=[entry | router])
    await_gateway(lab, "r", gateways[0])
    lab.machines.shell(OUTSIDE, "ip route flush cache", "ip -6 route flush cache", "ip neighbour flush all")


def float_to(lab, guest, gateway="e2"):
    with in_force(lab, gateway):
        apply(
            lab,
            floating_ip=[{"name": ip, "network": "public", "ip": ip, "port": guest.port} for ip in FLOATING],
        )


def seen_as(lab, source, target, address, dial=None):
    with connected(lab, source, target, address, dial=dial) as (client, server):
        assert carries(client, server) and carries(server, client)
        return server.getpeername()[0]


def test_guests_reach_the_outside_with_their_routers_address_and_cannot_be_reached_from_it(lab):
    declare(lab)
    far, near = guests(lab, ("e1", "web"), ("e2", "db"))
    attach(lab, "e3", container := new_namespace(lab), "--network", "web")
    for family, own in enumerate(OWN):
        for source in (far, near, container):
            assert [seen_as(lab, source, OUTSIDE, one[family]) for one in (BEYOND, ROUTER)] == [own, own]
        assert route_taken(lab, far, BEYOND[family]) == [("10.1.0.1", "fd00:1::1")[family], BEYOND[family]]
        assert pings(lab, OUTSIDE, own) and pings(lab, far.name, own)
    assert "Host Unreachable" in complaint(lab, far, "203.0.113.99")
    lab.machines.shell(OUTSIDE, f"ip route replace 10.1.0.0/24 via {OWN[0]}")
    assert refused(lab, OUTSIDE, far, far.ips[0])
    wait_for(lambda: lab.status(route="/routers")["routers"][0]["active"] == ["e2"], "central to hear")


@pytest.mark.parametrize("nat", [True, False])
def test_a_floating_ip_is_reached_from_outside_from_its_own_network_and_from_itself(lab, nat):
    declare(lab, nat=nat)
    web, beside, db = guests(lab, ("e1", "web"), ("e1", "web"), ("e2", "db"))
    float_to(lab, web)
    for family, floating in enumerate(FLOATING):
        assert seen_as(lab, OUTSIDE, web, web.ips[family], floating) == ROUTER[family]
        assert seen_as(lab, web, OUTSIDE, BEYOND[family]) == floating
        sources = [seen_as(lab, one, web, web.ips[family], floating) for one in (beside, db, web)]
        assert sources == [OWN[family], OWN[family], floating]
    with connected(lab, OUTSIDE, web, web.ips[0], dial=FLOATING[0]) as ends:
        float_to(lab, db)
        assert not carries(*ends, wait=0.3) and not carries(*reversed(ends), wait=0.3)
    assert connects(lab, OUTSIDE, db, db.ips[0], dial=FLOATING[0])


def test_without_nat_addresses_stay_as_they_are_and_none_can_be_forged(lab):
    declare(lab, nat=False)
    web, floated = guests(lab, ("e1", "web", {"locked": False}), ("e3", "web"))
    float_to(lab, floated)
    lab.machines.shell(
        OUTSIDE, f"ip route replace 10.1.0.0/24 via {OWN[0]}", f"ip route replace fd00:1::/64 via {OWN[1]}"
    )
    for family, ip in enumerate(web.ips):
        assert seen_as(lab, web, OUTSIDE, BEYOND[family]) == ip
        assert connects(lab, OUTSIDE, web, ip) and connects(lab, OUTSIDE, floated, floated.ips[family])
    inner, outer, mac = (
        Tap(lab, web),
        Tap(lab, OUTSIDE, "lan"),
        lab.status(route="/routers")["routers"][0]["mac"],
    )
    ways = (
        (inner, outer, web.mac, "02:4c:43:00:01:00", BEYOND[0]),
        (outer, inner, "02:00:00:00:0e:01", mac, web.ips[0]),
    )
    for (sender, receiver, *macs, target), forged, true in zip(
        ways, ("10.7.0.1", "10.2.0.9"), (web.ips[0], BEYOND[0]), strict=True
    ):
        sender.send(
            *(
                Ether(src=macs[0], dst=macs[1]) / IP(src=one, dst=target) / UDP() / f"<{one}>"
                for one in (forged, true)
            )
        )
        wait_for(lambda: f"<{true}>".encode() in b"".join(receiver.frames()), "the packet")  # noqa: B023
        assert f"<{forged}>".encode() not in b"".join(receiver.frames())


def test_large_packets_from_outside_are_refused_or_cut_to_size(lab):
    declare(lab)
    (web,) = guests(lab, ("e1", "web"))
    float_to(lab, web)
    with (
        listener(lab, web, web.ips[0], 9, socket.SOCK_DGRAM) as server,
        socket_in(lab, OUTSIDE, BEYOND[0], socket.SOCK_DGRAM) as client,
    ):
        client.setsockopt(socket.IPPROTO_IP, 10, 0)  # no discovery of the path's MTU
        for payload in (b"x", bytes(range(250)) * 16):
            client.sendto(payload, (FLOATING[0], 9))
            data, sender = server.recvfrom(9000)
            server.sendto(data, sender)
            assert client.recv(9000) == payload
    for floating in FLOATING:
        assert re.search("mtu ?= ?1450", complaint(lab, OUTSIDE, "-M do -s 1440", floating))
        assert " 0% packet loss" in complaint(lab, OUTSIDE, "-s 4000", floating)


def test_two_routers_with_the_same_subnets_share_a_gateway_and_reach_each_others_floating_ips(lab):
    declare(lab)
    twin = {
        "name": "r2",
        "networks": ["web2"],
        "external": "public",
        "ips": ["203.0.113.11"],
        "gateways": ["e2"],
    }
    apply(lab, network=[network("web2", 1)], router=[twin])
    one, two = guests(lab, ("e1", "web", {"ips": ["10.1.0.7"]}), ("e1", "web2", {"ips": ["10.1.0.7"]}))
    with listener(lab, OUTSIDE, BEYOND[0], 9, socket.SOCK_DGRAM) as server:
        for guest, own in ((one, OWN[0]), (two, "203.0.113.11")):
            with listener(lab, guest, "10.1.0.7", 5000, socket.SOCK_DGRAM) as client:
                client.sendto(b"x", (BEYOND[0], 9))
                server.sendto(own.encode(), server.recvfrom(1)[1])
                assert client.recv(99) == own.encode()
    with in_force(lab, "e2"):
        lab.ask("/floating-ips/create", name="f", network="public", ip=FLOATING[0], port=one.port)
    for gateway in ("e2", "e3"):
        lab.ask("/routers/set", name="r2", gateways=[gateway])
        await_gateway(lab, "r2", gateway)
        assert seen_as(lab, two, one, "10.1.0.7", FLOATING[0]) == "203.0.113.11"


def test_connections_outlast_a_restart_of_the_gateways_agent_without_central(lab):
    declare(lab)
    (web,) = guests(lab, ("e1", "web"))
    state = lab.sandbox.folder / "e2/state/edge.json"
    with connected(lab, web, OUTSIDE, BEYOND[0]) as ends:
        wait_for(lambda: '"neighbors"' in state.read_text(), "the state file")
        with lab.stop("central"):
            before = rules(lab, "e2", "table=120")
            with lab.stop("e2", "agent"):
                assert carries(*ends) and connects(lab, web, OUTSIDE, BEYOND[0])
            await_gateway(lab, "r", "e2")
            assert rules(lab, "e2", "table=120") == before and carries(*ends) and carries(*reversed(ends))


def test_an_edge_that_has_missed_a_takeover_is_told_by_the_standby_that_it_sends_to(lab):
    declare(lab)
    (web,) = guests(lab, ("e1", "web"))
    with lab.cut("e1", ["e2", "e3"], "tunnels"):
        lab.run(OUTSIDE, "ip", "link", "set", lab.spec.uplink("e2"), "down")
        await_gateway(lab, "r", "e3")
        lab.run(OUTSIDE, "ip", "link", "set", lab.spec.uplink("e2"), "up")
        assert lab.status("e1")["gateways"] == {"r": "e2"}
    assert connects(lab, web, OUTSIDE, BEYOND[0]) and lab.status("e1")["gateways"] == {"r": "e3"}
