"""Flow-sets on a real fat-tree of shaped links. `lazyctrl drill` times it; these check the outcomes."""

import hashlib
import os
import re
import socket
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from lazyctrl.flowsets import SubnetPolicy
from lazyctrl.lab.drills.fabric import (
    DRILLS,
    at_rest,
    carried,
    cores,
    fabric_spec,
    filling,
    is_dark,
    packet_rate,
)
from lazyctrl.lab.drills.frame import Result, Run, perform
from lazyctrl.lab.spec import FabricSpec, spread_hosts
from lazyctrl.lab.streams import Streams
from lazyctrl.lab.waiting import wait_for
from support.fabrics import settled_switches
from support.labs import BROADCAST, PATIENT, Tap, answers, datagram, rules, running, running_spec
from support.patched_ovs import best_prefix

SIZE = 1000  # of a datagram: far more than a probe


@pytest.fixture(scope="module")
def fat_tree():
    spec = fabric_spec()
    spec.central_flags += PATIENT
    spec.ovs, spec.stock_edges = best_prefix(), ["e2", "e7"]
    spec.fabric.settings["idle_timeout"] = 2
    with running_spec(spec) as lab:
        yield lab


@pytest.fixture
def lab(fat_tree):
    at_rest(Run(fat_tree, Result("")))
    wait_for(lambda: not flow_sets(fat_tree), "the flow-sets to expire")
    fat_tree.settle()
    return fat_tree


def flow_sets(lab):
    return lab.status("e1")["fabric"]["flow_sets"]


@pytest.mark.parametrize(("target", "table"), [(1, "to:e2"), (7, "to:e8")])
def test_traffic_takes_only_the_chosen_routes(lab, target, table):
    hosts, switches = lab.spec.hosts, lab.spec.fabric.build(lab.spec.edges).core_switches
    before = {switch: carried(lab, switch) for switch in (*switches, "a0-0", "a0-1")}
    with Streams(lab, [(hosts[0], hosts[target])], rate=150, connections=100, size=SIZE) as streams:
        streams.await_flow(packets=300)
        chosen = {one["route"] for one in flow_sets(lab) if one["table"] == table and one["bytes"]}
        tally = streams.finish()
    assert tally.lost == 0
    busy = {
        switch for switch, count in before.items() if carried(lab, switch) - count > tally.sent * SIZE / 5
    }
    assert chosen == ({"a0-0", "a0-1"} if target == 1 else cores(lab, "on"))
    assert busy == chosen | {"a0-0", "a0-1"}
    assert len(cores(lab, "off")) == 2
    assert all(is_dark(lab, core) for core in cores(lab, "off"))


def test_10000_connections_make_few_rules_and_datapath_flows_even_with_central_frozen(lab):
    source, target = lab.spec.hosts[0], lab.spec.hosts[7]
    assert answers(lab, source, target.ip)
    sender, receiver = Tap(lab, source), Tap(lab, target)
    template = datagram(source, target, b"connection")
    template.payload.dst, template.payload.payload.chksum = "10.254.0.1", 0
    head, tail = bytes(template)[:34], bytes(template)[36:]
    with lab.freeze("central"):
        for first in range(1000, 11_000, 100):
            frames = [head + port.to_bytes(2) + tail for port in range(first, first + 100)]
            sender.send(*frames)
            receiver.expect(*frames)
        held = [rule for rule in rules(lab, "e1", "table=75") if re.search(r"priority=1\d\d", rule)]
        assert 4 <= len(held) <= 64
        cached = lab.run("e1", "ovs-appctl", "dpctl/dump-flows")
        # Open vSwitch 3.5 caches four values of the hash for each bucket, where 3.1 has one.
        values = int(re.search(r"dp_hash\(\w+/(\w+)\)", cached)[1], 16) + 1
        assert values in (64, 256)
        assert len(cached.splitlines()) - (values - 64) < 300


def test_broadcast_crosses_the_fabric_once(lab):
    first = lab.spec.hosts[0]
    sender, *taps = (Tap(lab, host) for host in lab.spec.hosts)
    frames = [datagram(first, first, b"to all", port, dst=BROADCAST) for port in range(20)]
    for frame in frames:
        sender.send(frame)
        for tap in taps:
            tap.expect(frame)
    assert {tap.count(frame) for tap in taps for frame in frames} == {1}


def test_links_come_up_and_go_down_under_tcp_and_udp_that_lose_nothing(lab):
    one, two = lab.spec.hosts[2], lab.spec.hosts[4]
    with lab.sandbox.inside(two.name):
        server = socket.create_server((two.ip, 5001))
    with lab.sandbox.inside(one.name):
        client = socket.create_connection((two.ip, 5001), timeout=30)
    done, sent = threading.Event(), hashlib.sha256()

    def send():
        with client:
            while not done.wait(0.02):
                sent.update(data := os.urandom(1000))
                client.sendall(data)

    with (
        server,
        server.accept()[0] as accepted,
        accepted.makefile("rb") as stream,
        ThreadPoolExecutor() as pool,
    ):
        sending, received = pool.submit(send), pool.submit(stream.read)
        try:
            result = perform("surge", DRILLS["surge"], lab)
        finally:
            done.set()
        sending.result()
        assert hashlib.sha256(received.result()).digest() == sent.digest()
    assert result.faults == []
    # The totals need one core. While the readings still climb, central may wake the other as well.
    assert result.verdict in ("woke c0-1", "woke c0-1, c1-1")


def test_one_hot_link_wakes_a_core_and_is_relieved(lab):
    result = perform("hot-link", DRILLS["hot-link"], lab)
    assert result.faults == []
    assert re.fullmatch(r"woke c\d-1", result.verdict)


def test_as_many_switches_are_on_as_in_the_simulator_under_the_same_load(lab):
    hosts, fabric = lab.spec.hosts, lab.spec.fabric.build(lab.spec.edges)
    # Pairs of edges, the links that each fills, and its connections.
    loads = [([(0, 6), (1, 7)], 0.5, 256), ([(0, 6), (1, 7)], 1.35, 256), ([(0, 6), (1, 7), (0, 7)], 0.48, 1)]
    simulated = settled_switches(fabric, SubnetPolicy(hold=2), loads)
    assert simulated == [10, 12, 11]

    def awake():
        return Counter(one["state"] for one in lab.status()["fabric"]["switches"] if one["layer"] != "edge")

    for (pairs, links, connections), count in zip(loads, simulated, strict=True):
        with filling(lab, [(hosts[one], hosts[two]) for one, two in pairs], links, connections) as load:

            def stays(load=load, links=links, wanted=Counter(on=count, off=12 - count)):  # noqa: B006
                if awake() != wanted:
                    return False
                load.await_flow(packets=int(3 * packet_rate(lab, links)))  # longer than the hold
                return awake() == wanted

            wait_for(stays, f"{count} switches to be on, and stay so", 60)


def test_central_parts_two_heavy_flow_sets_that_share_only_a_link_down(lab):
    """Each edge by itself takes its first route, and knows nothing of the other's."""
    hosts = lab.spec.hosts

    def routes():
        held = (lab.status(edge)["fabric"]["flow_sets"] for edge in ("e1", "e3"))
        return [one["route"] for its in held for one in its if one["rate"] > 0.3e6 * lab.spec.fabric.mbps]

    wait_for(lambda: not lab.status("e3")["fabric"]["flow_sets"], "the flow-sets to expire")
    with filling(lab, [(hosts[0], hosts[7]), (hosts[2], hosts[7])], 0.48, connections=1):
        wait_for(lambda: sorted(routes()) == ["c0-0", "c1-0"], "one of them to move")


def test_a_failed_core_link_is_named_routed_around_and_replaced(lab):
    result = perform("core-failure", DRILLS["core-failure"], lab)
    assert result.faults == []
    assert result.lost > 0
    assert "woke c" in result.verdict


def test_leaf_spine_sleeps_down_to_its_redundancy():
    edges = ["e1", "e2"]
    fabric = FabricSpec("leaf-spine", 3, settings={"hold": 0, "redundancy": 1})
    with running([edges], hosts=spread_hosts(edges, 1), fabric=fabric) as lab:
        wait_for(
            lambda: [is_dark(lab, spine) for spine in ("s0", "s1", "s2")] == [False, True, True], "the spines"
        )
        assert answers(lab, lab.spec.hosts[0], lab.spec.hosts[1].ip)
        wait_for(lambda: {one["route"] for one in flow_sets(lab)} == {"s0"}, "a flow-set")
