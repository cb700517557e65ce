"""Flow-sets on a real fat-tree of shaped links. `lazyctrl drill` times it; these check the outcomes."""

import contextlib
import hashlib
import itertools
import os
import re
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from lazyctrl.lab.drills.fabric import DRILLS, at_rest, cores, fabric_spec, is_dark, ports
from lazyctrl.lab.drills.frame import Result, Run, perform
from lazyctrl.lab.spec import FabricSpec, spread_hosts
from lazyctrl.lab.streams import Streams
from lazyctrl.lab.waiting import wait_for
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


def carried(lab, switch):
    return sum(port["stats64"]["tx"]["bytes"] for port in ports(lab, switch))


@pytest.mark.parametrize(("target", "table"), [(1, "pod"), (7, "core")])
def test_traffic_takes_only_the_chosen_routes(lab, target, table):
    hosts, switches = lab.spec.hosts, lab.spec.fabric.build(lab.spec.edges).core_switches
    before = {switch: carried(lab, switch) for switch in (*switches, "a0-0", "a0-1")}
    with Streams(lab, [(hosts[0], hosts[target])], rate=300, connections=200, size=SIZE) as streams:
        streams.await_flow(packets=600)
        chosen = {one["route"] for one in flow_sets(lab) if one["table"] == table}
        tally = streams.finish()
    assert tally.lost == 0
    busy = {
        switch for switch, count in before.items() if carried(lab, switch) - count > tally.sent * SIZE / 5
    }
    assert chosen == ({"a0-0", "a0-1"} if table == "pod" else cores(lab, "on"))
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
        assert 60 <= len([rule for rule in rules(lab, "e1", "table=75") if "priority=100" in rule]) <= 64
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
    assert (result.faults, result.verdict) == ([], "woke c0-1, c1-1")


def test_central_parts_two_heavy_flow_sets_that_share_a_route(lab):
    source, target = lab.spec.hosts[0], lab.spec.hosts[7]
    assert answers(lab, source, target.ip)
    sender, frames, done = Tap(lab, source), {}, threading.Event()

    def send():
        for _ in range(6000):
            sender.send(*list(frames.values()))
            if done.wait(0.02):
                return

    def routes():
        return {one["index"]: one["route"] for one in flow_sets(lab) if one["table"] == "core"}

    def connection(port, size):
        return bytes(datagram(source, target, bytes(size), port))

    wait_for(lambda: not routes(), "the ping's flow-set to expire")
    with ThreadPoolExecutor() as pool:
        sending, index_of = pool.submit(send), {}
        try:
            for port in range(1000, 1020):
                frames[port] = connection(port, 0)
                with contextlib.suppress(TimeoutError):  # it has been hashed to an earlier one's flow-set
                    (index_of[port],) = wait_for(lambda: routes().keys() - index_of.values(), "it", 2)
                if len(index_of) == 3:
                    break
            pairs = itertools.combinations(index_of, 2)
            heavy = next(two for two in pairs if len({routes()[index_of[port]] for port in two}) == 1)
            frames.update({port: connection(port, 1400) for port in heavy})
            wait_for(lambda: len({routes()[index_of[port]] for port in heavy}) == 2, "one of them to move")
        finally:
            done.set()
        sending.result()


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
