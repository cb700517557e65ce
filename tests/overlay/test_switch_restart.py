"""The ways to restart ovs-vswitchd that docs/runbook.md gives."""

import json
import re
import shutil

import pytest

from lazyctrl.lab.spec import FabricSpec
from lazyctrl.lab.waiting import wait_for
from lazyctrl.wire.layout import Table
from support.flows import OFCTL, pass_through, port_number
from support.labs import new_hosts, rules, running
from support.manual import ROOT
from support.patched_ovs import patched_prefix

OVS_SAVE = "/usr/share/openvswitch/scripts/ovs-save"


def restart(lab, edge, *command, flags=()):
    command = command or lab.machines.restart_command(edge)
    return json.loads(lab.run(edge, *lab.lazyctrl, "restart-switch", "--json", *flags, "--", *command))


def tables(lab, edge):
    meters = lab.run(edge, *OFCTL, "dump-meters", "br-int").splitlines()[1:]
    groups = lab.run(edge, "ovs-ofctl", "-O", "OpenFlow15", "dump-groups", "br-int").splitlines()[1:]
    lasting = [rule for rule in rules(lab, edge) if f"table={Table.LEASE:d}," not in rule]
    return lasting, sorted(meters), groups


def holds_forwarding(lab, edge):
    return "flow-restore-wait" in lab.run(edge, "ovs-vsctl", "get", "Open_vSwitch", ".", "other_config")


def test_the_rules_outlive_a_restart_with_neither_agent_nor_central(lab):
    one, *others = new_hosts(lab, "e3", "e3", "e2", "e4")
    lab.settle()
    for other in others:
        pass_through(lab, one, other)
    wait_for(lambda: rules(lab, "e3", "table=40"), "central's rule")
    lab.settle()
    lab.check_tables()
    with lab.freeze("central"), lab.stop("e3", "agent"):
        before, process = tables(lab, "e3"), lab.sandbox.proc("e3", "ovs-vswitchd")
        report = restart(lab, "e3")
        assert lab.sandbox.proc("e3", "ovs-vswitchd") != process
        assert tables(lab, "e3") == before
        assert (report["rules"], report["refused"]) == (len(before[0]), 0)
        for other in others:
            pass_through(lab, one, other)
    assert not holds_forwarding(lab, "e3")


def test_a_running_agent_goes_on_with_the_restored_rules(lab):
    one, two = new_hosts(lab, "e3", "e2")
    restart(lab, "e3")
    lab.settle()
    lab.check_tables()
    pass_through(lab, one, two)


def test_no_rule_is_restored_for_a_number_that_another_port_has_taken(lab):
    source, old = new_hosts(lab, "e3", "e3")
    (new,) = new_hosts(lab, "e3")
    lab.settle()
    number, command = port_number(lab, "e3", old.name), lab.machines.restart_command("e3")
    swap = f"ovs-vsctl --no-wait del-port {old.name} -- set Interface {new.name} ofport_request={number}"
    command[2] = command[2].replace("\n", f"; {swap}\n")  # between the stop and the start
    with lab.stop("e3", "agent"):
        restart(lab, "e3", *command)
        assert port_number(lab, "e3", new.name) == number
        assert rules(lab, "e3", f"out_port={number}") == []
        assert rules(lab, "e3", f"dl_dst={source.mac}")
    lab.remove_host(old)


@pytest.mark.parametrize(
    ("command", "cause"),
    [("false", "ended with status 1, and has not stopped the switch"), ("no-such-command", "No such file")],
)
def test_a_command_that_restarts_nothing_is_named_and_leaves_the_switch_as_it_was(lab, command, cause):
    with pytest.raises(OSError, match=cause):
        restart(lab, "e3", command)
    assert not holds_forwarding(lab, "e3")


def test_nothing_is_restarted_unless_the_rules_can_be_saved(lab):
    process = lab.sandbox.proc("e3", "ovs-vswitchd")
    with pytest.raises(OSError, match=r"br-none\.mgmt, so nothing was restarted"):
        restart(lab, "e3", flags=["--bridge", "br-none"])
    assert lab.sandbox.proc("e3", "ovs-vswitchd") == process


def test_the_agent_makes_good_what_open_vswitchs_own_restore_loses(lab):
    one, two = new_hosts(lab, "e3", "e2")
    lab.settle()
    restore = lab.run("e3", OVS_SAVE, "save-flows", "br-int")  # these are the steps of `ovs-ctl restart`
    lab.run("e3", "ovs-vsctl", "set", "Open_vSwitch", ".", "other_config:flow-restore-wait=true")
    lab.run("e3", *lab.machines.restart_command("e3"))
    wait_for(lambda: rules(lab, "e3"), "the agent's rules")
    lab.run("e3", "sh", "-c", restore)
    lab.run("e3", "ovs-vsctl", "remove", "Open_vSwitch", ".", "other_config", "flow-restore-wait")
    lab.settle()
    lab.check_tables()
    pass_through(lab, one, two)


def test_flow_sets_and_a_change_to_the_stock_switch_keep_traffic_flowing():
    patched_prefix()
    with running([["e1", "e2"]], "auto", fabric=FabricSpec("leaf-spine", 2)) as lab:
        one, two, local = new_hosts(lab, "e1", "e2", "e1")
        lab.settle()
        with lab.stop("e1", "agent"):
            groups = tables(lab, "e1")[2]
            command = lab.machines.restart_command("e1")
            command[command.index("ovs-vswitchd")] = shutil.which("ovs-vswitchd", path="/usr/sbin:/sbin")
            assert restart(lab, "e1", *command)["refused"] == 3  # e2's filter, its own, and the quiet notes
            assert tables(lab, "e1")[2] == groups and "dp_hash" in groups[0]
            pass_through(lab, one, local)
            pass_through(lab, one, two)
        lab.settle()
        assert lab.status("e1")["gfib"] == "agent"
        lab.check_tables()


def test_a_bridge_that_has_never_connected_waits_no_longer_than_the_runbook_says():
    def log():
        return lab.sandbox.log("e1", "ovs-vswitchd").read_text()

    def has_reached_its_longest_wait():
        """Open vSwitch 3.5 keeps to the agent's one second from the start, and so never says so."""
        text = log()[before:]
        return "continuing to retry" in text or len(re.findall(r"ssl:\S+ entering BACKOFF", text)) > 4

    # Any change that the agent made to the bridge's controller would shorten the waits.
    with running([["e1"]]) as lab, lab.freeze("e1", "agent"), lab.stop("central"):
        with lab.stop("e1", "ovs-vswitchd"):
            before = len(log())
        wait_for(lambda: lab.run("e1", "ovs-appctl", "vlog/set", "rconn:console:dbg") == "", "the switch")
        wait_for(has_reached_its_longest_wait, "its longest wait")
        text = log()[before:]
    longest = max(map(int, re.findall(r"ssl:\S+ waiting (\d+) seconds", text)), default=1)
    longest *= 2 if longest > 1 and "continuing to retry" in text else 1  # that wait is twice the last
    stated = re.search(r"may wait up to (\d+) s between tries", (ROOT / "docs/runbook.md").read_text())
    assert longest in (1, int(stated[1]))
