"""The stated limits, and the switch under strain, on real bridges."""

import json
import re
import socket

import msgspec
import pytest

from lazyctrl.lab.spec import UNDERLAY_NETWORK, spread_hosts
from lazyctrl.lab.waiting import slowdown, wait_for
from lazyctrl.wire.addresses import pack_addresses
from lazyctrl.wire.links import messages as m
from support.flows import OFCTL, raw, verdicts
from support.labs import BROADCAST, Tap, new_hosts, rules, running

STATED = {"netdev": 761, "system": 999}  # edges, for a tenant with two local ports


def spread_over(lab, tenant, addresses):
    """Has e1 restart from a state file in which the tenant is on these edges too."""
    path = lab.sandbox.folder / "e1/state/edge.json"
    wait_for(lambda: f'"{tenant}"' in path.read_text(), "the state file")
    with lab.stop("e1", "agent"):
        tenants = msgspec.json.encode(m.Tenants({tenant: pack_addresses(map(int, addresses))}))
        path.write_text(json.dumps(json.loads(path.read_text()) | {"tenants": json.loads(tenants)}))
    wait_for(
        lambda: (
            lab.status("e1")["settled"] and len(lab.status("e1")["tenants"][str(tenant)]) == len(addresses)
        ),
        "e1",
    )


def test_a_broadcast_reaches_as_many_edges_as_is_stated_and_more_are_reported(gfib):
    with running([["e1"]], gfib) as lab:
        sender, local = new_hosts(lab, "e1", "e1")
        lab.settle()
        lab.sandbox.stop("central", "central")
        most = STATED[lab.spec.datapath]
        # All the other edges are behind a router, for which central's machine stands in and forwards nothing.
        beyond = [UNDERLAY_NETWORK[0] + 2**16 + number for number in range(1, 1401)]
        lab.run("e1", "ip", "route", "add", "198.19.0.0/16", "via", lab.spec.address("central"))
        lab.run("e1", "ping", "-c", 1, "-W", 10, lab.spec.address("central"))
        for count in (most, 1400):
            spread_over(lab, sender.tenant, beyond[:count])
            router, neighbour, frame = (
                Tap(lab, "central"),
                Tap(lab, local),
                raw(sender.mac, BROADCAST, b"%d" % count),
            )

            def reached(router=router, frame=frame):
                return {socket.inet_ntoa(one[30:34]) for one in router.frames() if one.endswith(frame)}

            wait_for(
                lambda frame=frame: len(reached()) >= most or Tap(lab, sender).send(frame),
                "the copies",
                pause=0.5,
            )
            assert reached() == set(map(str, beyond[:most]))
            neighbour.expect(frame)
            warning = (
                f"tenant {sender.tenant}'s broadcast from here reaches only {most} of its 1,400 other edges"
            )
            wait_for(
                lambda count=count, warning=warning: (
                    lab.status("e1")["warnings"] == [warning] * (count > most)
                ),
                "the warning",
                10,
            )
        assert "over 64 kB" not in lab.sandbox.log("e1", "ovs-vswitchd").read_text()


@pytest.fixture(scope="module")
def watchful_lab(gfib):
    """With the default timers."""
    edges, flags = ["e1", "e2", "e3"], ["--keepalive", str(0.2 * slowdown())]
    with running([edges], gfib, flags, hosts=spread_hosts(edges, 1), managed=["e3"]) as lab:
        yield lab


@pytest.mark.parametrize("edge", ["e2", "e3"], ids=["in band", "with a management port"])
def test_a_switch_that_deletes_200_ports_at_once_is_not_taken_for_dead(watchful_lab, edge):
    lab, ports = watchful_lab, [f"p{number}" for number in range(200)]
    lab.run(
        edge,
        "ip",
        "-batch",
        "-",
        feed="".join(f"link add {p} group 7 up type veth peer name q{p}\n" for p in ports),
    )
    for first in range(0, 200, 20):
        words = (
            f"-- add-port br-int {p} -- set Interface {p} external_ids:tenant=7"
            for p in ports[first : first + 20]
        )
        lab.run(edge, "ovs-vsctl", *" ".join(words).split())
        lab.await_port(edge, ports[first + 19])
    lab.settle()
    before = verdicts(lab)
    lab.run(edge, "ovs-vsctl", *(word for port in ports for word in ("--", "del-port", port)))
    lab.settle()
    assert verdicts(lab) == before
    lab.run(edge, "ip", "link", "del", "group", 7)


def test_a_switch_that_hangs_is_still_found(watchful_lab):
    lab = watchful_lab
    lab.settle()
    with lab.freeze("e1", "ovs-vswitchd"):
        wait_for(lambda: not lab.status("e1")["switch"], "the agent to notice", 10)
        wait_for(
            lambda: {"fault": "switch", "edge": "e1", "other": None} in lab.status()["failures"],
            "the verdict",
            10,
        )


def test_the_audit_removes_a_copy_of_a_rule_that_differs_only_in_its_match(lab):
    (host,) = new_hosts(lab, "e3")
    lab.settle()
    (original,) = rules(lab, "e3", f"table=30,dl_dst={host.mac}")
    copy = original.replace(f"reg0={host.tenant:#x}", "reg0=0x63")
    with lab.stop("e3", "agent"):
        lab.run("e3", *OFCTL, "del-flows", "br-int", f"table=30,dl_dst={host.mac}")
        lab.run("e3", *OFCTL, "add-flow", "br-int", copy)
    wait_for(lambda: rules(lab, "e3", f"table=30,dl_dst={host.mac}") == [original], "the original alone", 15)
    lab.run("e3", *OFCTL, "add-flow", "br-int", copy)
    wait_for(
        lambda: rules(lab, "e3", f"table=30,dl_dst={host.mac}") == [original], "the second copy to go", 15
    )


def test_the_audit_removes_what_central_cannot_have_put_in_its_tables_and_mends_meters(lab):
    (host,) = new_hosts(lab, "e3")
    lab.settle()
    meters = lab.run("e3", *OFCTL, "dump-meters", "br-int")
    for rule in (
        "cookie=0xc6120104,idle_timeout=600,reg0=99,actions=set_field:0xc6120104->reg1",
        f"cookie=0xc6120104,idle_timeout=600,reg0=99,dl_dst={host.mac},actions=output:{host.name}",
    ):
        lab.run("e3", *OFCTL, "add-flow", "br-int", f"table=40,{rule}")
    lab.run(
        "e3",
        *OFCTL,
        "mod-meter",
        "br-int",
        re.search(r"meter=\d+", meters)[0] + ",pktps,band=type=drop,rate=1",
    )
    wait_for(lambda: not rules(lab, "e3", "table=40,reg0=99"), "the rules to go", 15)
    wait_for(
        lambda: (
            sorted(lab.run("e3", *OFCTL, "dump-meters", "br-int").splitlines()[1:])
            == sorted(meters.splitlines()[1:])
        ),
        "the meter",
        15,
    )
