"""What the G-FIB inside the switch adds, on real bridges."""

import contextlib

import pytest

from lazyctrl.lab.waiting import wait_for
from support.labs import (
    BROADCAST,
    PATIENT,
    Tap,
    answers,
    counter,
    datagram,
    new_hosts,
    rules,
    running,
    who_has,
)
from support.patched_ovs import patched_prefix


@pytest.fixture(scope="module")
def lab():
    """One group. The agents probe, and e3 has the system's Open vSwitch."""
    flags = [*PATIENT, "--rules", "flow"]
    with running([["e1", "e2", "e3"]], "auto", flags, ovs=str(patched_prefix()), stock_edges=["e3"]) as lab:
        yield lab


def test_one_group_may_mix_both_kinds(lab):
    assert [edge["gfib"] for edge in lab.status()["edges"]] == ["native", "native", "agent"]
    one, two = new_hosts(lab, "e1", "e3", announced=False)
    lab.settle()
    assert answers(lab, one, two.ip)
    assert lab.status()["requests"]["total"] == 0


def test_insisting_on_the_native_gfib_fails_clearly_without_it(lab):
    lab.sandbox.stop("e3", "agent")
    with pytest.raises(OSError, match="this Open vSwitch has no Bloom action"):
        lab.run("e3", *lab.commands.agent("e3"), "--gfib", "native")
    lab.start("e3", "agent")
    lab.settle()


def test_a_member_that_was_never_addressed_is_reached_with_all_of_python_frozen(lab):
    one, two = new_hosts(lab, "e1", "e2")
    for host in (one, two):
        Tap(lab, host).send(who_has(host, host.ip))
    wait_for(
        lambda: all(one["ips"] for edge in ("e1", "e2") for one in lab.status(edge)["hosts"]), "the addresses"
    )
    lab.settle()
    with contextlib.ExitStack() as stack:
        for node, process in (("central", "central"), *((edge, "agent") for edge in lab.spec.edges)):
            stack.enter_context(lab.freeze(node, process))
        assert answers(lab, one, two.ip)


def test_the_rules_do_not_grow_with_the_peers_hosts(lab):
    one, two = new_hosts(lab, "e1", "e2")
    sender, crowd = Tap(lab, one), Tap(lab, two)
    lab.settle()
    before, filter_bytes, hosts = (
        len(rules(lab, "e1")),
        lab.status("e1")["filter_bytes"],
        lab.status()["hosts"],
    )
    macs = [f"02:66:00:00:00:{number:02x}" for number in range(200)]
    crowd.send(*(datagram(two, two, b"", src=mac, dst=BROADCAST) for mac in macs))
    wait_for(lambda: lab.status()["hosts"] == hosts + 200, "the crowd")
    lab.settle()
    counted = flows(lab).get("e1 e2", 0)
    for first in range(0, 200, 50):
        frames = [datagram(one, two, b"hello", dst=mac) for mac in macs[first : first + 50]]
        sender.send(*frames)
        crowd.expect(*frames)
    assert len(rules(lab, "e1")) == before
    assert lab.status("e1")["filter_bytes"] > filter_bytes + 600
    assert counter(lab, "e1", "cached_rules") == 0
    wait_for(
        lambda: flows(lab).get("e1 e2", 0) >= counted + 200, "the report, which the next test would count"
    )


@pytest.mark.parametrize("edge", ["e1", "e3"], ids=["native", "agent"])
def test_both_kinds_count_each_new_connection_for_the_matrix(lab, edge):
    one, two = new_hosts(lab, edge, "e2")
    lab.settle()
    sender, receiver = Tap(lab, one), Tap(lab, two)
    frames = [datagram(one, two, b"counted", port) for port in range(1000, 1060)]
    for frame in frames:
        frame.payload.dst = "10.254.0.1"  # not the host's own, so it sends nothing back
    pair = f"{edge} e2"
    before = flows(lab).get(pair, 0)
    for copies in (1, 2, 3):
        sender.send(*frames)
        wait_for(lambda copies=copies: receiver.count(frames[-1]) == copies, "the frames")
    wait_for(lambda: flows(lab).get(pair, 0) >= before + 60, "the report")
    assert flows(lab)[pair] <= before + 66


def flows(lab):
    return {f"{one['src']} {one['dst']}": one["flows"] for one in lab.status(route="/matrix")["pairs"]}
