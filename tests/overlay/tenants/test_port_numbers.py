"""A port that asks for the OpenFlow number of another gets none of that one's frames."""

import contextlib

import pytest

from lazyctrl.lab.waiting import wait_for
from support.flows import Stream, meanwhile, pass_through, port_number, raw
from support.labs import BROADCAST, Tap, answers, new_hosts, rules


def replug(lab, host, number):
    lab.run(host.edge, "ovs-vsctl", "del-port", host.name)
    lab.machines.plug(host.edge, host.name, f"external_ids:tenant={host.tenant}", f"ofport_request={number}")


def await_live(lab, host):
    condition = "Interface", host.name, "external_ids:lazyctrl-live>0"
    lab.run(host.edge, "ovs-vsctl", "--timeout=60", "wait-until", *condition)


def overheard(tap):
    return [frame for frame in tap.frames() if b"stream of" in frame]


@pytest.mark.parametrize("agent", ["running", "frozen"])
@pytest.mark.parametrize("holder", ["the tunnel", "a host"])
def test_a_number_that_is_in_use_is_not_given_to_another_tenants_port(lab, holder, agent):
    source, local, remote = new_hosts(lab, "e1", "e1", "e2")
    intruder, its_peer = new_hosts(lab, "e1", "e2")
    lab.settle()
    port = "br-int-vxlan" if holder == "the tunnel" else local.name
    await_live(lab, local)
    number, spy = port_number(lab, "e1", port), Tap(lab, intruder)
    sender, at_home = Tap(lab, source), Stream(lab, source, [local])
    secrets = [raw(source.mac, target, b"stream of secrets") for target in (remote.mac, BROADCAST)]
    pass_through(lab, source, remote)
    with meanwhile(at_home.step, lambda: sender.send(*secrets)):
        with lab.freeze("e1", "agent") if agent == "frozen" else contextlib.nullcontext():
            replug(lab, intruder, number)
            lab.run("e1", "ovs-vsctl", "set", "Bridge", "br-int", f"other_config:dp-desc={intruder.name}")
            sent = at_home.sent
            wait_for(lambda: at_home.sent > sent + 100 or overheard(spy), "more traffic", 16)
        lab.await_port("e1", intruder.name)
    assert overheard(spy) == []
    assert port_number(lab, "e1", port) == number
    assert answers(lab, intruder, its_peer.ip)


def test_a_refused_request_is_not_granted_when_the_holder_goes(lab):
    source, leaving = new_hosts(lab, "e1", "e1")
    (waiting,) = new_hosts(lab, "e1")
    await_live(lab, leaving)
    number, own = (port_number(lab, "e1", host.name) for host in (leaving, waiting))
    lab.run("e1", "ovs-vsctl", "set", "Interface", waiting.name, f"ofport_request={number}")
    lab.run(
        "e1", "ovs-vsctl", "--timeout=20", "wait-until", "Interface", waiting.name, f"ofport_request={own}"
    )
    with lab.freeze("e1", "agent"):
        lab.remove_host(leaving)
        assert port_number(lab, "e1", waiting.name) == own
    assert (
        f"port {waiting.name!r} cannot have the number {number}" in lab.sandbox.log("e1", "agent").read_text()
    )
    assert source.name in lab.status("e1")["ports"]


def test_a_deleted_tunnel_ports_number_carries_nothing_to_its_next_holder(lab):
    source, remote = new_hosts(lab, "e1", "e2")
    (intruder,) = new_hosts(lab, "e1")
    lab.settle()
    number, spy, sender = port_number(lab, "e1", "br-int-vxlan"), Tap(lab, intruder), Tap(lab, source)
    with meanwhile(lambda: sender.send(raw(source.mac, BROADCAST, b"stream of secrets"))):
        lab.run("e1", "ovs-vsctl", "del-port", "br-int-vxlan")
        replug(lab, intruder, number)
        lab.await_port("e1", intruder.name)
        wait_for(lambda: answers(lab, source, remote.ip, wait=1), "the tunnel to be back")
    assert overheard(spy) == []


def test_an_agent_with_no_state_and_no_central_still_disowns_a_reused_number(lab):
    source, old = new_hosts(lab, "e3", "e3")
    (new,) = new_hosts(lab, "e3")
    lab.settle()
    number = port_number(lab, "e3", old.name)
    with lab.freeze("central"):
        with lab.stop("e3", "agent"):
            (lab.sandbox.folder / "e3/state/edge.json").unlink()
            lab.remove_host(old)
            replug(lab, new, number)
            assert rules(lab, "e3", f"out_port={number}")
        wait_for(lambda: not rules(lab, "e3", f"out_port={number}"), "the old port's rules to go", 10)
        assert rules(lab, "e3", f"dl_dst={source.mac}")


@pytest.mark.parametrize("asks", [False, True], ids=["any number", "its number"])
def test_a_port_that_replaces_another_in_one_transaction_gets_none_of_its_frames_once_live(lab, asks):
    source, old = new_hosts(lab, "e1", "e1")
    new, its_peer = new_hosts(lab, "e1", "e1")
    await_live(lab, old)
    columns = [f"external_ids:tenant={new.tenant}", f"ofport_request={port_number(lab, 'e1', old.name)}"]
    lab.run("e1", "ovs-vsctl", "del-port", new.name)
    lab.run(new.name, "ip", "link", "set", "eth0", "down")
    spy, sender = Tap(lab, new, device=None), Tap(lab, source)
    with meanwhile(lambda: sender.send(raw(source.mac, old.mac, b"stream of secrets"))):
        adding = "add-port", "br-int", new.name, "--", "set", "Interface", new.name, *columns[: 1 + asks]
        lab.run("e1", "ovs-vsctl", "del-port", old.name, "--", *adding)
        await_live(lab, new)
        lab.run(new.name, "ip", "link", "set", "eth0", "up")
        pass_through(lab, its_peer, new)
    assert overheard(spy) == []
