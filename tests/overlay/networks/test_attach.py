"""`lazyctrl attach`, `detach` and `lazyctrl-cni`, on real bridges."""

import json
import random
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from lazyctrl.lab.sandbox import UNDERLAY
from lazyctrl.lab.waiting import wait_for
from support.labs import new_hosts
from support.manual import check_no_complaints, check_traffic
from support.networks.declaring import attach, new_namespace, new_network, new_port, pings, ports_of

PLUGIN = Path(sys.executable).with_name("lazyctrl-cni")


def start_cni(lab, command, namespace, network, version="1.0.0", args="", within=(), **config):
    variables = {"CNI_COMMAND": command, "CNI_CONTAINERID": namespace, "CNI_IFNAME": "eth0", "CNI_ARGS": args}
    line = lab.sandbox.command("e1", [*within, PLUGIN], variables | {"CNI_NETNS": f"/run/netns/{namespace}"})
    config |= {"cniVersion": version, "name": "x", "type": "lazyctrl-cni", "network": network["name"]}
    process = subprocess.Popen(line, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    process.stdin.write(json.dumps(config | {"state_dir": str(lab.sandbox.folder / "e1/state")}))
    process.stdin.flush()
    return process


def cni(*arguments, **options):
    printed, _ = (process := start_cni(*arguments, **options)).communicate()
    answer = json.loads(printed) if printed else {}
    assert bool(process.returncode) == ("code" in answer) or options.get("within"), printed
    return answer


def traces(lab, network):
    """Of attachments on e1: devices, ports of the bridge, and ports at central."""
    listed = lab.run("e1", "ip", "-brief", "link") + lab.run("e1", "ovs-vsctl", "list-ports", "br-int")
    return [line for line in listed.splitlines() if line.startswith("lz")] + ports_of(lab, network)


def await_no_traces(lab, network):
    wait_for(lambda: not traces(lab, network), "no trace to be left")


def test_a_namespace_is_attached_ready_for_tcp_and_detached_without_a_trace(lab):
    network, guest = new_network(lab, ["10.0.0.0/8", "fd00::/64"]), new_namespace(lab)
    (peer,) = new_hosts(lab, "e3", tenant=network["tenant"], ipv6=True)
    attached = attach(lab, "e1", guest, "--network", network["name"])
    for one in attached["addresses"]:
        echo = "bash -c 'exec cat <>/dev/tcp/{}/{} >&0'"
        check_traffic(
            lab, peer, one["address"].partition("/")[0], lambda line: lab.run(guest, "sh", "-ec", line), echo
        )
    check_no_complaints(lab, "e1")
    assert [(one["owner"], one["hostname"], one["bound"]) for one in ports_of(lab, network)] == [
        ("e1", guest, "e1")
    ]
    with pytest.raises(ValueError, match="detach it there"):
        lab.ask("/ports/delete", name=attached["port"], force=True)
    second = new_port(lab, new_network(lab, ["192.168.0.0/24"]))
    attached = attach(lab, "e1", f"/run/netns/{guest}", "--port", second["name"])
    assert (attached["interface"], attached["mac"], attached["routes"]) == ("eth1", second["mac"], [])
    lab.run("e1", *lab.lazyctrl, "detach", guest)
    await_no_traces(lab, network)
    assert "eth" not in lab.run(guest, "ip", "-brief", "link")
    assert lab.status(route=f"/ports?name={second['name']}")["total"] == 1


def test_an_attachment_that_is_refused_names_the_cause_and_leaves_nothing(lab):
    network, guest = new_network(lab, edges=["e2"]), new_namespace(lab)
    for flags, cause in (
        (["--network", network["name"]], "does not allow the edge e1"),
        (["--network", "nowhere"], "there is no network 'nowhere'"),
        (["--port", "nobody"], "no port is declared"),
    ):
        with pytest.raises(OSError, match=cause):
            attach(lab, "e1", guest, *flags)
        assert traces(lab, network) == [] and "eth" not in lab.run(guest, "ip", "-brief", "link")


@pytest.mark.parametrize("version", ["0.4.0", "1.0.0"])
def test_add_check_and_del_keep_to_the_specification(lab, version):
    network, guest = new_network(lab, dns=["10.1.0.53"]), new_namespace(lab)
    result = cni(lab, "ADD", guest, network, version, "IgnoreUnknown=1;IP=10.1.0.77;K8S_POD_NAME=my_pod")
    family = {"version": "4"} if version == "0.4.0" else {}
    assert result["ips"] == [{"address": "10.1.0.77/24", "gateway": "10.1.0.1", "interface": 1, **family}]
    assert (result["cniVersion"], result["routes"]) == (version, [{"dst": "0.0.0.0/0", "gw": "10.1.0.1"}])
    (port,) = ports_of(lab, network)
    assert result["interfaces"][1] == {"name": "eth0", "mac": port["mac"], "sandbox": f"/run/netns/{guest}"}
    assert (result["dns"], port["hostname"]) == ({"nameservers": ["10.1.0.53"]}, "my-pod")
    assert "already has a device" in cni(lab, "ADD", guest, network, version)["msg"]
    assert cni(lab, "CHECK", guest, network, version, prevResult=result) == {}
    lab.machines.shell(guest, "ip address flush dev eth0")
    assert "lacks 10.1.0.77/24" in cni(lab, "CHECK", guest, network, version, prevResult=result)["msg"]
    assert [cni(lab, "DEL", guest, network, version) for _ in range(2)] == [{}, {}]
    await_no_traces(lab, network)


def test_a_plugin_that_is_killed_at_any_moment_leaks_nothing(lab):
    network, first, chance, started = new_network(lab), new_namespace(lab), random.Random(1), time.monotonic()
    assert "ips" in cni(lab, "ADD", first, network)
    whole, guests = time.monotonic() - started, [new_namespace(lab) for _ in range(8)]
    for guest in guests:
        cni(
            lab,
            "ADD",
            guest,
            network,
            within=["timeout", "-s", "KILL", f"{whole * chance.uniform(0.6, 1):.3f}"],
        )
    for guest in (first, *guests[::2]):  # a runtime deletes the container, or has itself been killed
        assert cni(lab, "DEL", guest, network) == {}
    for guest in guests[1::2]:
        lab.run(UNDERLAY, "ip", "netns", "delete", guest)
    await_no_traces(lab, network)


def test_an_add_that_was_killed_while_it_waited_for_central_can_be_repeated(lab):
    network, guest = new_network(lab), new_namespace(lab)
    pid = lab.sandbox.folder / "plugin.pid"
    with lab.freeze("central"):
        process = start_cni(lab, "ADD", guest, network, within=["sh", "-c", f'echo $$ >{pid}; exec "$0"'])
        with ThreadPoolExecutor() as pool:
            ending = pool.submit(process.communicate)
            wait_for(lambda: lab.status("e1")["declared"], "the interface")
            lab.run(UNDERLAY, "sh", "-c", f"kill -KILL $(cat {pid})")
            ending.result()
    wait_for(lambda: ports_of(lab, network), "its port")
    assert "ips" in cni(lab, "ADD", guest, network)
    assert len(ports_of(lab, network)) == 1


def test_addresses_are_freed_after_a_restart_of_the_machine_and_after_a_del_without_the_daemons(lab):
    network, guests = new_network(lab), [new_namespace(lab) for _ in range(4)]
    with ThreadPoolExecutor() as pool:
        results = list(pool.map(lambda guest: cni(lab, "ADD", guest, network), guests))
    assert len({result["ips"][0]["address"] for result in results}) == 4
    with lab.stop("central"):
        assert cni(lab, "DEL", guests[0], network) == {}
        with lab.stop("e1", "agent"):
            assert cni(lab, "ADD", guests[0], network)["code"] == 11
            assert cni(lab, "DEL", guests[1], network) == {}
            lab.run(UNDERLAY, "ip", "netns", "delete", guests[2])  # as a restart ends it, with no DEL
    lab.settle()
    wait_for(lambda: len(traces(lab, network)) == 3, "only one container's traces to be left")
    assert cni(lab, "CHECK", guests[3], network, prevResult=results[3]) == {}
    attach(lab, "e3", other := new_namespace(lab), "--network", network["name"])
    assert pings(lab, other, results[3]["ips"][0]["address"].partition("/")[0])


def test_the_plug_in_gives_a_new_port_its_groups_and_refuses_to_pretend_so_for_a_declared_one(lab):
    network, guest = new_network(lab), new_namespace(lab)
    group, port = lab.ask("/security-groups/create", name=guest)["name"], new_port(lab, network)["name"]
    assert (
        "its own security groups"
        in cni(lab, "ADD", guest, network, args=f"PORT={port}", security_groups=[group])["msg"]
    )
    assert "no security group 'nope'" in cni(lab, "ADD", guest, network, security_groups=["nope"])["msg"]
    cni(lab, "ADD", guest, network, security_groups=[group])
    assert list(lab.status("e1")["security_groups"].values()) == [[group]]
