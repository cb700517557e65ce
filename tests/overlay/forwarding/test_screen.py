"""The stock switch's screen, which sends a miss that no filter can match straight to central."""

import random

import pytest

from lazyctrl.lab.waiting import wait_for
from support.labs import BROADCAST, PATIENT, PLAIN, Tap, counter, datagram, new_hosts, requests, running

GROUPS = [["e1", "e2"], ["e3"]]


def frames_to(source, macs):
    return [datagram(source, source, b"screened", dst=mac, type=0x88B6) for mac in macs]


def test_only_the_misses_for_the_groups_own_hosts_come_to_the_agent():
    with running(GROUPS, flags=PLAIN) as lab:
        sender, near, far = new_hosts(lab, "e1", "e2", "e3")
        endings = random.Random(1).sample(range(2048, 8192), 120)
        macs = [(b"\x02\x66\0\0" + ending.to_bytes(2)).hex(":") for ending in endings]
        taps = {host: Tap(lab, host) for host in (sender, near, far)}
        for host, own in ((near, macs[:60]), (far, macs[60:])):
            taps[host].send(*(datagram(host, host, b"", src=mac, dst=BROADCAST) for mac in own))
        taps[sender].send(datagram(sender, sender, b"", dst=BROADCAST, type=0x88B6))
        wait_for(lambda: lab.status()["hosts"] == 123, "the hosts")
        lab.settle()
        costs = []
        for host, own in ((near, macs[:60]), (far, macs[60:])):
            before = counter(lab, "e1", "packets"), requests(lab)
            taps[sender].send(*frames_to(sender, own))
            taps[host].expect(*frames_to(sender, own))
            costs.append((counter(lab, "e1", "packets") - before[0], requests(lab) - before[1]))
        assert costs == [(60, 0), (0, 60)]


@pytest.mark.parametrize("flags", [PATIENT, PLAIN], ids=["guests", "plain"])
def test_a_tenant_that_no_peer_has_never_troubles_the_agent(flags):
    with running(GROUPS, flags=flags) as lab:
        sender, far = new_hosts(lab, "e1", "e3")
        tap, receiver = Tap(lab, sender), Tap(lab, far)
        tap.send(datagram(sender, sender, b"", dst=BROADCAST, type=0x88B6))
        wait_for(lambda: lab.status("e1")["hosts"][0]["heard"], "the host")
        lab.settle()
        before, frames = counter(lab, "e1", "packets"), frames_to(sender, [far.mac])
        tap.send(*frames)
        receiver.expect(*frames)
        assert counter(lab, "e1", "packets") == before
