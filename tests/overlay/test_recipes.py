"""The manual's commands for a network namespace and for a locked port, run as they stand there."""

import functools
import os
import re

import pytest
from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Ether

from lazyctrl.lab.spec import Host
from lazyctrl.lab.waiting import wait_for
from support.labs import DATAPATH, Tap, answers, datagram, new_hosts, running
from support.manual import (
    ROOT,
    Section,
    check_detached,
    check_no_complaints,
    check_traffic,
    new_peer,
    replaced,
    type_in,
)

ECHO = "bash -c 'exec cat <>/dev/tcp/{}/{} >&0'"


def shell_in(lab, namespace):
    return functools.partial(lab.run, namespace, "sh", "-ec")


def test_a_namespace_is_attached_detached_and_attached_again(lab):
    recipe = Section("docs/install.md", "A network namespace")
    attach, detach = recipe.block(), recipe.span("ovs-vsctl del-port")
    attempts = [attach, attach]
    if lab.spec.datapath == "system":  # where the manual says to leave that line out
        attempts[1] = re.sub(r".*\bethtool\b.*\n", "", attach)
    peer = new_peer(lab, "e4")
    for commands in attempts:
        type_in(lab, "e1", commands)
        try:
            check_traffic(lab, peer, "10.7.0.1", shell_in(lab, "web"), ECHO)
            if lab.spec.datapath == "netdev":  # where the edge's own stack also gets the port's frames
                assert lab.run("e1", "ip", "-oneline", "address", "show", "dev", "web0") == ""
            check_no_complaints(lab, "e1")
        finally:
            type_in(lab, "e1", detach)
        check_detached(lab, "e1", "web0")
        assert not answers(lab, peer, "10.7.0.1", wait=0.2)


def test_a_locked_port_carries_its_own_traffic_and_no_other(lab):
    lock_mac, lock_ips = Section("docs/security.md", "Locking a port").block().splitlines()
    (peer,) = new_hosts(lab, "e4", ipv6=True)
    vm, mac = Host("vm1", "e1", 5, peer.tenant, announced=False, ipv6=True), "52:54:00:12:34:56"
    lab.add_hosts([vm])
    lab.run("vm1", "ip", "link", "set", "eth0", "address", mac)
    sender, receiver = Tap(lab, vm), Tap(lab, peer)
    frames = {
        "own": Ether(src=mac, dst=peer.mac) / IP(src="10.0.0.5", dst=peer.ip),
        "other MAC": Ether(src="52:54:00:12:34:57", dst=peer.mac) / IP(src="10.0.0.5", dst=peer.ip),
        "other IPv4": Ether(src=mac, dst=peer.mac) / IP(src="10.0.0.6", dst=peer.ip),
        "other IPv6": Ether(src=mac, dst=peer.mac) / IPv6(src="fd00::6", dst=peer.ip6),
    }

    def only_these_pass(*names):
        """Its own frame goes last, so when that is there the others have had their turn."""
        mark = os.urandom(32)
        marked = {name: frame / UDP(sport=9, dport=9) / mark for name, frame in frames.items()}
        sender.send(*reversed(marked.values()))
        receiver.expect(*(marked[name] for name in names))
        return {name for name, frame in marked.items() if receiver.count(frame)} == set(names)

    lab.settle()
    wait_for(lambda: only_these_pass(*frames), "all frames from a port with no lock")
    type_in(lab, "e1", lock_mac)
    wait_for(lambda: only_these_pass("own", "other IPv4", "other IPv6"), "the lock on the MAC address")
    type_in(lab, "e1", lock_ips)
    wait_for(lambda: only_these_pass("own"), "the lock on the IP addresses")
    for address in ("10.0.0.5", "fd00::5"):
        check_traffic(lab, peer, address, shell_in(lab, "vm1"), ECHO)
    assert only_these_pass("own")
    assert lab.status("e1")["warnings"] == []


@pytest.mark.skipif(DATAPATH != "netdev", reason="this recipe is for the userspace datapath")
def test_an_uplink_is_moved_to_a_bridge_for_the_userspace_datapath(gfib):
    with running([["e1", "e2"]], gfib) as lab:
        recipe = Section("docs/install.md", "The userspace datapath").block()
        recipe = replaced(recipe, "192.0.2.101/24", f"{lab.spec.address('e1')}/16")
        recipe = replaced(recipe, "02:00:c0:00:02:65", lab.spec.mac("e1"))
        type_in(lab, "e1", "ovs-vsctl del-br br-phy; ip link set eth0 arp on; ethtool -K eth0 tx on")
        type_in(lab, "e1", recipe)
        peer = new_peer(lab, "e2")
        (host,) = new_hosts(lab, "e1", tenant=peer.tenant)
        check_traffic(lab, peer, host.ip, shell_in(lab, host.name), ECHO)
        check_no_complaints(lab, "e1")


def test_an_agent_with_the_powers_that_its_unit_leaves_it_keeps_guests_from_the_stack(gfib):
    unit = (ROOT / "packaging/lazyctrl-edge.service").read_text()
    assert "\nCapabilityBoundingSet=\n" in unit and "\nProtectKernelTunables=yes\n" in unit
    writable = re.search(r"^ReadWritePaths=(.*)", unit, re.M)[1].replace("-/", "/").split()
    mounts = [*(f"mount --bind {path} {path}" for path in writable), "mount --rbind /proc/sys /proc/sys"]
    confine = "; ".join(
        [*mounts, "mount -o remount,bind,ro /proc/sys", "! test -w /proc/sys/net/ipv4/ip_forward"]
    )
    script = f'{confine} || exit; exec setpriv --bounding-set=-all --inh-caps=-all "$@"'
    with running([["e1"]], gfib) as lab:
        lab.sandbox.stop("e1", "agent")
        argv = ["sh", "-ec", script, "sh", *lab.commands.agent("e1")]
        lab.sandbox.start("e1", "agent", argv, lab.machines.environment("e1"))
        one, two = new_hosts(lab, "e1", "e1")
        assert answers(lab, one, two.ip)
        assert lab.status("e1")["warnings"] == []
        addresses = lab.run("e1", "ip", "-oneline", "address", "show", "dev", one.name)
        assert addresses == "" or lab.spec.datapath == "system"


@pytest.mark.skipif(DATAPATH != "netdev", reason="the kernel datapath has no such buffer")
def test_a_switch_that_stalls_under_one_tenants_traffic_loses_none_of_anothers(lab):
    noisy, its_peer = new_hosts(lab, "e1", "e2")
    quiet, peer = new_hosts(lab, "e1", "e2")
    lab.settle()
    assert answers(lab, noisy, its_peer.ip) and answers(lab, quiet, peer.ip)
    flooder, tap, frame = Tap(lab, noisy), Tap(lab, peer), datagram(quiet, peer, b"late")
    with lab.freeze("e2", "ovs-vswitchd"):
        for _ in range(20):
            flooder.send(*[datagram(noisy, its_peer, bytes(1400))] * 30)
            lab.run("e1", "ovs-appctl", "version")  # the switch has been round its loop
        Tap(lab, quiet).send(frame)
        lab.run("e1", "ovs-appctl", "version")
    tap.expect(frame)
