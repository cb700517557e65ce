"""Interfaces that name a declared port, on real bridges."""

import pytest

from lazyctrl.lab.waiting import wait_for
from support.labs import answers, new_hosts, rules
from support.networks.declaring import (
    await_live,
    give_addresses,
    new_network,
    new_port,
    pings,
    plug_in,
    ports_of,
)


def guest_on(lab, edge, network, key="name", **keys):
    port = new_port(lab, network, **keys)
    give_addresses(lab, guest := plug_in(lab, edge, port, key=key), port["ips"])
    return guest, port


def test_declared_ports_reach_each_other_and_a_plain_one_but_not_their_twins_on_another_network(lab):
    web, twin = (new_network(lab, ["10.0.0.0/24", "fd00:1::/64"]) for _ in range(2))
    one, _ = guest_on(lab, "e1", web, name='a "b" <c>; é')
    others = [guest_on(lab, "e2", web, key="id")[1], guest_on(lab, "e3", web)[1]]
    (plain,) = new_hosts(lab, "e3", tenant=web["tenant"], number=200)
    lonely, _ = guest_on(lab, "e2", twin)
    lab.settle()
    assert all(pings(lab, one, ip) for port in others for ip in port["ips"])
    assert answers(lab, plain, others[0]["ips"][0])
    assert not pings(lab, lonely, others[1]["ips"][0], wait=0.3)
    assert sorted(port["bound"] for port in ports_of(lab, web)) == ["e1", "e2", "e3"]
    with pytest.raises(ValueError, match="in use on e3"):
        lab.ask("/ports/delete", name=others[1]["name"])


def test_a_port_is_locked_to_its_addresses_and_follows_its_record(lab):
    network = new_network(lab, ["10.1.0.0/24"])
    (guest, port), (_, peer) = guest_on(lab, "e1", network), guest_on(lab, "e3", network)
    lab.machines.shell(guest, "ip address flush dev eth0", "ip address add 10.1.0.99/24 dev eth0")
    lab.settle()
    assert not pings(lab, guest, peer["ips"][0], wait=0.3)
    for change in ({"ips": ["10.1.0.99"]}, {"ips": ["10.1.0.98"], "locked": False}):
        lab.ask("/ports/set", name=port["name"], **change)
        wait_for(lambda: change["ips"][0] in str(lab.status("e1")["hosts"]), "the record")  # noqa: B023
        lab.settle()
        lab.machines.shell(guest, "ip neighbour flush dev eth0")
        assert pings(lab, guest, peer["ips"][0])
    lab.ask("/ports/delete", name=port["name"], force=True)
    wait_for(lambda: "no port is declared" in str(lab.status("e1")["warnings"]), "the warning")
    lab.settle()
    assert not pings(lab, guest, peer["ips"][0], wait=0.3)


def test_an_interface_that_comes_before_its_port_waits_for_it(lab):
    network, port = new_network(lab), {"name": f"early-{lab.sandbox.name}", "mac": "02:00:00:00:07:01"}
    guest = plug_in(lab, "e1", port, live=False)
    wait_for(lambda: "no port is declared" in str(lab.status("e1")["warnings"]), "the warning")
    new_port(lab, network, **port)
    await_live(lab, "e1", guest)
    assert lab.status("e1")["warnings"] == []


def test_records_outlast_the_agent_and_its_state_file_and_central_keeps_its_own(lab):
    def own_rules():
        return [one for one in rules(lab, "e1") if "in_port=" in one and "tun_src" not in one]

    network = new_network(lab)
    (guest, _), (_, peer) = guest_on(lab, "e1", network), guest_on(lab, "e2", network)
    lab.settle()
    assert pings(lab, guest, peer["ips"][0])
    lab.settle()
    before, declared = own_rules(), lab.status(route="/export")
    with lab.stop("central"):
        with lab.stop("e1", "agent"):
            (lab.sandbox.folder / "e1/state/edge.json").unlink()
        wait_for(lambda: lab.status("e1")["switch"] and lab.status("e1")["ports"], "the agent")
        assert own_rules() == before and pings(lab, guest, peer["ips"][0])
    lab.settle()
    assert lab.status(route="/export") == declared and pings(lab, guest, peer["ips"][1])
