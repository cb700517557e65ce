"""Ports and hosts that come, go and move, on real bridges."""

import pytest

from lazyctrl.lab.spec import Host
from lazyctrl.lab.waiting import wait_for
from support.labs import (
    BROADCAST,
    Tap,
    answers,
    counter,
    datagram,
    fresh_number,
    located,
    new_hosts,
    rarp,
    rules,
)


def holds(lab, edge, host):
    return any((one["tenant"], one["mac"]) == (host.tenant, host.mac) for one in lab.status(edge)["hosts"])


def twin_on(lab, host, edge):
    """The destination of a migration: a second port that announces the same host."""
    twin = Host(f"h{fresh_number()}", edge, host.number, host.tenant)
    lab.add_hosts([twin])
    return twin


def all_reach(lab, senders, target, note):
    """Each sender's next frame arrives: none is sent twice."""
    tap = Tap(lab, target)
    for sender in senders:
        frame = datagram(sender, target, note)
        Tap(lab, sender).send(frame)
        tap.expect(frame)


def test_an_unrelated_change_in_the_database_sends_no_rule(lab):
    (host,) = new_hosts(lab, "e1")
    lab.settle()
    before = counter(lab, "e1", "flow_mods")
    lab.run(
        "e1", "ovs-vsctl", "set", "Interface", host.name, "external_ids:description=web", "other_config:x=1"
    )
    lab.run(
        "e1",
        "ovs-vsctl",
        "set",
        "Port",
        host.name,
        "external_ids:note=x",
        "--",
        "set",
        "Bridge",
        "br-int",
        "external_ids:a=b",
    )
    lab.run(
        "e1",
        "ovs-vsctl",
        "add-port",
        "br-int",
        "idle",
        "--",
        "set",
        "Interface",
        "idle",
        "type=internal",
        "external_ids:tenant=x",
    )
    wait_for(lambda: lab.status("e1")["warnings"], "the agent to see the last change")
    lab.run("e1", "ovs-vsctl", "del-port", "idle")
    lab.settle()
    assert counter(lab, "e1", "flow_mods") == before


def test_a_port_that_is_added_before_its_device_works_when_that_appears(lab):
    (peer,) = new_hosts(lab, "e2")
    late = Host("late", "e1", fresh_number(), peer.tenant)
    lab.machines.plug("e1", "early", f"external_ids:tenant={peer.tenant}")
    assert lab.run("e1", "ovs-vsctl", "get", "Interface", "early", "ofport").strip() == "-1"
    lab.machines.add_namespace(late.name)
    lab.run(
        "e1", "ip", "link", "add", "early", "up", "type", "veth", "peer", "name", "eth0", "netns", late.name
    )
    lab.run(late.name, "sh", "-ec", f"ip address add {late.ip}/8 dev eth0; ip link set eth0 up")
    lab.await_port("e1", "early")
    lab.settle()
    assert answers(lab, late, peer.ip)
    lab.run("e1", "sh", "-ec", "ovs-vsctl del-port early; ip link del early; ip netns del late")


def test_a_reused_port_number_carries_nothing_of_its_old_tenant(lab):
    old, old_peer, old_witness = new_hosts(lab, "e1", "e2", "e1", announced=False)
    new, new_peer = new_hosts(lab, "e1", "e2", announced=False)
    lab.settle()
    assert answers(lab, old_peer, old.ip)
    number = lab.run("e1", "ovs-vsctl", "get", "Interface", old.name, "ofport").strip()
    lab.spec.hosts.remove(old)
    lab.run(
        "e1",
        "ovs-vsctl",
        "del-port",
        old.name,
        "--",
        "set",
        "Interface",
        new.name,
        f"ofport_request={number}",
    )
    wait_for(lambda: not holds(lab, "e1", old), "the old host to go")
    lab.settle()
    taps = {host: Tap(lab, host) for host in (new, new_peer, old_peer, old_witness)}
    to_old = [datagram(old_peer, old, b"private"), datagram(old_peer, old, b"private", dst=BROADCAST)]
    as_old = datagram(old, old_peer, b"forged", dst=BROADCAST)
    taps[old_peer].send(*to_old)
    taps[new].send(as_old)
    taps[old_witness].expect(*to_old)
    taps[new_peer].expect(as_old)
    assert lab.run("e1", "ovs-vsctl", "get", "Interface", new.name, "ofport").strip() == number
    assert not any(b"private" in frame for frame in taps[new].frames())
    assert taps[old_peer].count(as_old) == taps[old_witness].count(as_old) == 0


@pytest.mark.parametrize("to", ["e3", "e5"], ids=["within the group", "across groups"])
def test_traffic_follows_a_migration_that_sends_only_rarp(lab, to):
    vm, *senders = new_hosts(lab, "e2", "e1", "e2", "e3", "e4", "e5")
    lab.settle()
    Tap(lab, vm).send(rarp(vm))
    all_reach(lab, senders, vm, b"so that rules are cached")
    twin = twin_on(lab, vm, to)
    wait_for(lambda: not holds(lab, to, vm), "the silent port to stand by")
    lab.settle()
    all_reach(lab, senders, vm, b"while both ports exist")
    Tap(lab, twin).send(rarp(twin))
    wait_for(lambda: located(lab, vm) == [to] and not holds(lab, "e2", vm), "the move")
    lab.settle()
    all_reach(lab, senders, twin, b"after the move")


def test_a_stale_port_never_wins_back_the_host_that_sends(lab):
    stale, sender = new_hosts(lab, "e2", "e1")
    real = twin_on(lab, stale, "e4")
    tap = Tap(lab, real)
    tap.send(rarp(real))
    wait_for(lambda: not holds(lab, "e2", stale), "the stale port to stand by")
    assert answers(lab, real, sender.ip)  # so that no address is learned later
    lab.settle()
    versions = [lab.status(edge)["version"] for edge in ("e2", "e4")]
    for round_number in range(20):
        lab.run("e2", "ovs-vsctl", "set", "Interface", stale.name, f"external_ids:round={round_number}")
        tap.send(rarp(real))
        all_reach(lab, [sender], real, b"%d" % round_number)
    assert located(lab, real) == ["e4"]
    assert [lab.status(edge)["version"] for edge in ("e2", "e4")] == versions


def test_a_move_inside_a_group_needs_no_central(lab):
    vm, *senders = new_hosts(lab, "e2", "e1", "e2", "e3")
    twin = twin_on(lab, vm, "e3")
    lab.settle()
    Tap(lab, vm).send(rarp(vm))
    wait_for(lambda: not holds(lab, "e3", vm), "the silent port to stand by")
    lab.settle()
    all_reach(lab, senders, vm, b"before")
    with lab.freeze("central"):
        Tap(lab, twin).send(rarp(twin))
        wait_for(lambda: not holds(lab, "e2", vm), "the old edge to give way")
        tap, taps = Tap(lab, twin), {sender: Tap(lab, sender) for sender in senders}
        for sender in senders:
            frame = datagram(sender, twin, b"after")
            wait_for(lambda s=sender, f=frame: taps[s].send(f) or tap.count(f), "traffic to follow")


def test_all_state_of_a_vanished_host_goes_with_it(lab):
    gone, near, far = new_hosts(lab, "e2", "e1", "e4")
    lab.settle()
    assert answers(lab, near, gone.ip)
    assert answers(lab, far, gone.ip)
    lab.remove_host(gone)
    for edge in lab.spec.edges:
        wait_for(lambda edge=edge: not rules(lab, edge, f"dl_dst={gone.mac}"), f"the rules of {edge} to go")
    assert located(lab, gone) == []


def test_broadcast_reaches_500_ports_of_one_edge(lab):
    local, remote = new_hosts(lab, "e1", "e4")
    ports = [f"p{number}" for number in range(500)]
    lab.machines.add_namespace("crowd")
    # The userspace datapath polls every port for every packet, so the crowd leaves again at once.
    lab.run(
        "e1",
        "ip",
        "-batch",
        "-",
        feed="".join(f"link add {p} group 7 up type veth peer name {p} netns crowd\n" for p in ports),
    )
    lab.run("crowd", "ip", "-batch", "-", feed="".join(f"link set {p} up\n" for p in ports))
    tenant = f"external_ids:tenant={local.tenant}"
    try:
        lab.run(
            "e1",
            "ovs-vsctl",
            *(
                word
                for p in ports
                for word in ("--", "add-port", "br-int", p, "--", "set", "Interface", p, tenant)
            ),
        )
        wait_for(lambda: len(lab.status("e1")["ports"]) == 501, "the ports")
        lab.settle()
        for sender in (local, remote):
            crowd = Tap(lab, "crowd", device=None)
            Tap(lab, sender).send(datagram(sender, sender, b"all", dst=BROADCAST))
            wait_for(lambda crowd=crowd: len(crowd.frames()) >= 500, "500 copies")
            assert crowd.devices == dict.fromkeys(ports, 1)
        assert len("".join(rules(lab, "e1"))) > 65_536  # so the audits read a reply of several parts
        lab.check_tables()
        assert "repairing" not in lab.sandbox.log("e1", "agent").read_text()
    finally:
        lab.run("e1", "ovs-vsctl", *(word for p in ports for word in ("--", "--if-exists", "del-port", p)))
        lab.run("e1", "sh", "-ec", "ip link del group 7; ip netns del crowd")
