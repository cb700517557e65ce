"""Filters made tiny on purpose, so that nearly every lookup matches a wrong peer."""

import itertools

import pytest

from lazyctrl.lab.waiting import wait_for
from support.labs import (
    BROADCAST,
    PATIENT,
    Tap,
    answers,
    counter,
    datagram,
    located,
    new_hosts,
    rarp,
    running,
)

EDGES = ("e1", "e2", "e3", "e4", "e5")


def fill_filters(lab, *edges):
    """Their one byte."""
    for edge in edges:
        (filler,) = new_hosts(lab, edge)
        sources = (f"02:77:00:00:{edge[1]}0:{n:02x}" for n in range(60))
        Tap(lab, filler).send(*(datagram(filler, filler, b"", src=one, dst=BROADCAST) for one in sources))
    wait_for(lambda: lab.status()["hosts"] == 61 * len(edges), "the filler hosts")
    lab.settle()


@pytest.fixture(scope="module", params=["host", "flow"])
def lab(request, gfib):
    flags = [*PATIENT, "--filter-bits", "0.1", "--rules", request.param]
    with running([EDGES[:3], EDGES[3:]], gfib, flags) as lab:
        fill_filters(lab, *EDGES)
        yield lab
        lab.settle()
        lab.check_tables()


def test_every_packet_arrives_once(lab):
    hosts = new_hosts(lab, *EDGES, "e1")
    lab.settle()
    assert lab.status("e1")["false_positive_rate"] > 0.9
    taps = {host: Tap(lab, host) for host in hosts}
    sent = {host: [] for host in hosts}
    for burst in range(3):  # before, during and after the correction; some frames are alike to the byte
        for source, target in itertools.permutations(hosts, 2):
            frames = [bytes(datagram(source, target, b"numbered", 100 * burst + n // 2)) for n in range(6)]
            taps[source].send(*frames)
            sent[target] += frames
    for host in hosts:
        wait_for(
            lambda host=host: (
                sum(b"numbered" in f and f[23] == 17 for f in taps[host].frames()) >= len(sent[host])
            ),
            "all",
        )
    lab.settle()
    for host in hosts:
        assert sorted(f for f in taps[host].frames() if b"numbered" in f and f[23] == 17) == sorted(
            sent[host]
        )
    assert all(counter(lab, edge, "bounces") and counter(lab, edge, "corrections") for edge in EDGES)


def test_the_first_ping_is_answered(lab):
    one, *others = new_hosts(lab, "e1", "e2", "e4", announced=False)
    lab.settle()
    assert [answers(lab, one, other.ip) for other in others] == [True, True]


def test_a_group_corrects_its_own_false_positives_without_central(lab):
    one, two, _ = new_hosts(lab, "e1", "e2", "e3")  # only the filters of the tenant's edges are tested
    lab.settle()
    before = counter(lab, "e1", "corrections")
    with lab.freeze("central"):
        assert answers(lab, one, two.ip)
        wait_for(lambda: counter(lab, "e1", "corrections") > before, "the correction")


def test_a_correction_follows_a_host_into_the_group_and_out_again(lab):
    sender, host = new_hosts(lab, "e1", "e4")
    lab.settle()
    for step, edge in enumerate(("e4", "e2", "e3", "e5")):
        if edge != host.edge:
            host = lab.move_host(host, edge, announced=False)
        tap = Tap(lab, host)
        tap.send(rarp(host))
        wait_for(lambda host=host: located(lab, host) == [host.edge], "the move")
        lab.settle()
        frame = datagram(sender, host, b"step %d" % step)
        Tap(lab, sender).send(frame)
        tap.expect(frame)


def test_a_frame_arrives_once_if_its_owners_filter_comes_before_its_bounce(gfib):
    with running([EDGES[:2], EDGES[2:3]], gfib, [*PATIENT, "--filter-bits", "0.1"]) as lab:
        fill_filters(lab, "e2")
        source, _, target = new_hosts(lab, "e1", "e2", "e3")
        other, far = new_hosts(lab, "e1", "e3")
        lab.settle()
        tap, sender = Tap(lab, target), Tap(lab, source)
        early, late = (datagram(source, target, payload) for payload in (b"before", b"after"))
        with lab.freeze("e2", "ovs-vswitchd"):
            sender.send(early)
            Tap(lab, other).send(datagram(other, far, b"asks central"))
            wait_for(lambda: "e3" in (own := lab.status("e1"))["filters"] and own["settled"], "the guest")
            sender.send(late)
        tap.expect(early)
        tap.expect(late)
        lab.settle()
        assert (tap.count(early), tap.count(late)) == (1, 1)
