"""Forwarding while central does not answer, on real bridges and with the default timers."""

import pytest

from lazyctrl.lab.drills.frame import perform
from lazyctrl.lab.drills.headless import DRILLS
from lazyctrl.lab.waiting import slowdown, wait_for
from support.labs import (
    DATAPATH,
    Tap,
    answers,
    counter,
    datagram,
    new_hosts,
    rarp,
    requests,
    running,
    running_spec,
    tidy,
)
from support.patched_ovs import patched_prefix

GROUPS = [["e1"], ["e2"], ["e3"]]
POLICY = '[[rule]]\naction = "central"\nprotocol = "udp"\nport = 7\n'
TIMERS = ["--keepalive", str(min(0.2 * slowdown(), 60))]


@pytest.fixture(scope="module")
def plain_lab(gfib, tmp_path_factory):
    (policy := tmp_path_factory.mktemp("policy") / "policy.toml").write_text(POLICY)
    with running(GROUPS, gfib, [*TIMERS, "--no-guests", "--policy", str(policy)]) as lab:
        yield lab


@pytest.fixture
def lab(plain_lab):
    yield plain_lab
    tidy(plain_lab)


def quiet(source, target, payload, **ethernet):
    """The target answers nothing to it."""
    frame = datagram(source, target, payload, **ethernet)
    frame.payload.dst = "10.254.0.1"
    return frame


def await_headless(lab):
    wait_for(lambda: all(lab.status(edge)["headless"] for edge in lab.spec.edges), "headless edges")


@pytest.mark.parametrize(
    ("name", "flags"),
    [("headless", []), ("headless", ["--no-guests"]), ("central-freeze", [])],
    ids=["headless", "headless without guests", "central-freeze"],
)
def test_the_drill_ends_as_it_should(gfib, name, flags):
    spec = DRILLS[name].spec()
    spec.central_flags += [*TIMERS, "--idle-timeout", "2", *flags]
    spec.gfib, spec.ovs, spec.datapath = gfib, str(patched_prefix()) if gfib == "native" else None, DATAPATH
    with running_spec(spec) as lab:
        result = perform(name, DRILLS[name], lab)
    assert (result.faults, result.sent > 0) == ([], True)


def test_an_edge_returns_to_central_and_drops_the_rules_that_it_made_without_it(lab):
    one, two, three = new_hosts(lab, "e1", "e2", "e3")
    lab.settle()
    sender, taps = Tap(lab, one), [Tap(lab, two), Tap(lab, three)]
    early, late = quiet(one, two, b"round it"), quiet(one, three, b"through it")
    with lab.freeze("central"):
        sender.send(early)
        taps[0].expect(early)
        assert counter(lab, "e1", "corrections") == 1
    lab.settle()
    before = requests(lab)
    sender.send(late)
    taps[1].expect(late)
    wait_for(lambda: requests(lab) > before, "the request")
    lab.settle()
    assert counter(lab, "e1", "corrections") == 0
    assert (taps[0].count(early), taps[1].count(early)) == (1, 0)


def test_a_host_that_nobody_knows_is_tried_on_all_of_its_tenants_ports_and_no_others(lab):
    sender, *listeners = new_hosts(lab, "e1", "e1", "e2", "e3")
    strangers = [Tap(lab, host) for host in new_hosts(lab, "e1", "e2")]
    lab.settle()
    taps, frame = (
        [Tap(lab, host) for host in listeners],
        quiet(sender, sender, b"who", dst="02:55:00:00:00:01"),
    )
    with lab.stop("central"):
        await_headless(lab)
        Tap(lab, sender).send(frame)
        for tap in taps:
            tap.expect(frame)
    lab.settle()
    assert [tap.count(frame) for tap in taps + strangers] == [1, 1, 1, 0, 0]


def test_a_host_whose_agent_is_down_is_reached_too(lab):
    one, two = new_hosts(lab, "e1", "e2")
    neighbour = Tap(lab, *new_hosts(lab, "e2", tenant=one.tenant))
    lab.settle()
    tap, frame = Tap(lab, two), quiet(one, two, b"sought")
    with lab.stop("central"), lab.stop("e2", "agent"):
        Tap(lab, one).send(frame)
        tap.expect(frame)
    assert (tap.count(frame), neighbour.count(frame)) == (1, 0)


def test_a_host_that_leaves_its_port_behind_is_followed(lab):
    sender, old, new = new_hosts(lab, "e1", "e2", "e3", announced=False)
    lab.settle()
    with lab.stop("central"):
        await_headless(lab)
        for host in (old, new):
            tap = Tap(lab, host)
            tap.send(rarp(old))
            wait_for(lambda host=host: holders(lab, old.mac) == [host.edge], "the claim")
            frame = quiet(sender, old, host.edge.encode())
            Tap(lab, sender).send(frame)
            tap.expect(frame)


def holders(lab, mac):
    statuses = map(lab.status, lab.spec.edges)
    return [one["name"] for one in statuses if mac in str(one["hosts"]) or not one["settled"]]


def test_a_connection_that_the_policy_sends_through_central_stays_blocked(lab):
    one, two = new_hosts(lab, "e1", "e2")
    lab.settle()
    tap, inspected = Tap(lab, two), quiet(one, two, b"inspected")
    inspected.payload.payload.dport = 7
    with lab.stop("central"):
        await_headless(lab)
        for _ in range(2):  # before the host is found, and after
            Tap(lab, one).send(inspected)
            assert answers(lab, one, two.ip)
        assert tap.count(inspected) == 0
    lab.settle()
    Tap(lab, one).send(inspected)
    tap.expect(inspected)
