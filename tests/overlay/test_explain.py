"""`explain` against the switch's own `ofproto/trace`."""

import contextlib
import ipaddress
import json
import random
import re

import pytest
from scapy.layers.inet6 import ICMPv6ND_NA, IPv6
from scapy.layers.l2 import Ether

from lazyctrl.cli.main import main
from lazyctrl.lab.spec import FabricSpec, Host
from lazyctrl.lab.streams import all_pairs
from lazyctrl.lab.waiting import wait_for
from lazyctrl.wire.layout import Reason, Table
from support.descriptions import check_answer
from support.labs import BROADCAST, PATIENT, PLAIN, Tap, answers, datagram, new_hosts, rules, running, who_has

POLICY = """exclude = [{tenant = 77}]
rule = [
    {action = "allow", protocol = "udp", port = 22},
    {action = "deny", protocol = "udp", port = 23},
    {action = "central", protocol = "udp", port = 24},
    {action = "deny", dst = "10.0.0.0/8", protocol = "udp", port = 22},
]"""


@pytest.fixture(scope="module")
def lab(gfib, tmp_path_factory):
    policy = tmp_path_factory.mktemp("explain") / "policy.toml"
    policy.write_text(POLICY)
    with running(
        [["e1", "e2"], ["e3"]], gfib, [*PLAIN, "--policy", str(policy), "--filter-bits", "0.1"]
    ) as lab:
        yield lab


def known_hosts(lab, *edges, **options):
    hosts = new_hosts(lab, *edges, **options)
    for host in hosts:
        Tap(lab, host).send(who_has(host, host.ip))

    def learned():
        listed = {(one["tenant"], *one["ips"]) for one in lab.status(route="/hosts")["hosts"]}
        return {(host.tenant, host.ip) for host in hosts} <= listed

    wait_for(learned, "the hosts' addresses")
    lab.settle()
    for edge in lab.spec.edges:
        lab.run(edge, "ovs-ofctl", "-O", "OpenFlow13", "del-flows", "br-int", f"table={Table.RECENT:d}")
    return hosts


def traced(lab, source, target, port, protocol="udp", family="ip"):
    """The edges that the switch sends to, why it asks a controller, and the tables that it visits."""
    kind, field = (protocol, "nw") if family == "ip" else (f"{protocol}6", "ipv6")
    packet = f"{kind},dl_src={source.mac},dl_dst={target.mac}"
    packet += f",{field}_src={getattr(source, family)},{field}_dst={getattr(target, family)}"
    packet += "" if protocol == "icmp" else f",{protocol}_dst={port}"
    trace = lab.run(source.edge, "ovs-appctl", "ofproto/trace", "br-int", f"in_port={source.name},{packet}")
    names = {int(ipaddress.ip_address(lab.spec.address(edge))): edge for edge in lab.spec.edges}
    peers = re.findall(r"NXM_NX_TUN_IPV4_DST\[\] is now ([\d.]+)", trace)
    reasons = [Reason(int(number, 16)) for number in re.findall(r"set_field:(0x\w+)->reg8", trace)]
    tables = [int(number) for number in re.findall(r"^ *(\d+)\. ", trace, re.MULTILINE)]
    return [names[int(ipaddress.ip_address(peer))] for peer in peers], reasons, tables


def explained(lab, source, target, port=9, protocol="udp", family="ip"):
    """The answer, once it has been checked against the switch. A note may come or go between the two."""
    with contextlib.suppress(AssertionError):
        return checked(lab, source, target, port, protocol, family)
    return checked(lab, source, target, port, protocol, family)


def checked(lab, source, target, port, protocol, family):
    query = f"src={getattr(source, family)}&dst={getattr(target, family)}&tenant={source.tenant}"
    query += "" if protocol == "icmp" else f"&protocol={protocol}&port={port}"
    answer = lab.status(route=f"/explain?{query}")
    check_answer(lab.status(route="/openapi.json"), "/explain", answer)
    peers, reasons, tables = traced(lab, source, target, port, protocol, family)
    tables = [table for table in tables if table != Table.ALIVE]
    if answer["cause"] == "noted":
        assert (answer["sent_to"], len(reasons)) == (peers, 1)
    elif reasons == [Reason.MISS]:  # the lookup is the agent's, where a trace cannot follow
        assert answer["table"] == "GFIB" and "the agent" in str(answer["steps"])
    else:
        assert answer["sent_to"] == peers
        asked = [Reason.ROUTE] + [Reason.REQUESTED] * (answer["cause"] == "inspected")
        assert reasons == (asked if answer["asks_central"] and not peers else [])
        assert Table[answer["table"]] in tables
        assert (answer["verdict"] == "dropped") == (Table.DISPATCH not in tables)
        assert (answer["cause"] == "local") == (tables[-1] == Table.LFIB)
    return answer


def send(lab, source, target):
    tap, frame = Tap(lab, target), datagram(source, target, bytes(30))
    Tap(lab, source).send(frame)
    tap.expect(frame)


def test_the_local_and_the_groups_way_need_no_central(lab, gfib):
    source, local, peer = known_hosts(lab, "e1", "e1", "e2")
    assert explained(lab, source, local)["edges"] == ["e1"]
    first = explained(lab, source, peer)
    assert (first["cause"], first["edges"], first["asks_central"]) == ("matched", ["e1", "e2"], False)
    assert first["filters"] == [{"edge": "e2", "false_positive": False}]
    send(lab, source, peer)
    assert explained(lab, source, peer)["cause"] == {"agent": "cached", "native": "matched"}[gfib]


def test_the_way_to_another_group_asks_central_once(lab):
    source, target = known_hosts(lab, "e3", "e1")
    first = explained(lab, source, target)
    assert (first["cause"], first["asks_central"], first["edges"]) == ("unmatched", True, ["e3", "e1"])
    send(lab, source, target)
    wait_for(lambda: rules(lab, "e3", f"table={Table.CENTRAL},dl_dst={target.mac}"), "central's rule")
    later = explained(lab, source, target)
    assert (later["cause"], later["asks_central"], later["sent_to"]) == ("ruled", False, ["e1"])


def test_a_frame_follows_the_note_of_an_arp_request_that_has_just_come(lab):
    source, target = known_hosts(lab, "e3", "e1")
    asker = Tap(lab, target)

    def follows():
        asker.send(who_has(target, source.ip))
        answer = explained(lab, source, target)
        return (answer["cause"], answer["sent_to"], answer["asks_central"]) == ("noted", ["e1"], False)

    wait_for(follows, "the note")


def test_the_first_entry_of_the_policy_that_matches_decides(lab):
    source, target = known_hosts(lab, "e1", "e2")
    found = [explained(lab, source, target, port) for port in (22, 23, 24)]
    assert [(one["policy"]["entry"], one["cause"]) for one in found] == [
        (1, "matched"),
        (2, "denied"),
        (3, "inspected"),
    ]


def test_an_excluded_source_goes_by_central(lab):
    answer = explained(lab, *known_hosts(lab, "e1", "e2", tenant=77))
    assert (answer["cause"], answer["asks_central"]) == ("excluded", True)


def test_a_port_that_is_locked_to_another_address_drops_the_packet(lab):
    source, target = known_hosts(lab, "e1", "e2")
    lab.run("e1", "ovs-vsctl", "set", "Interface", source.name, "external_ids:locked-ips=10.9.9.9")
    wait_for(lambda: rules(lab, "e1", f"table={Table.GUARD}"), "the lock")
    assert explained(lab, source, target)["cause"] == "locked"


def test_a_false_positive_is_named_and_so_is_its_correction(lab):
    source, filler, target = known_hosts(lab, "e1", "e2", "e3")
    strangers = (f"02:77:00:{number:02x}{target.mac[-6:]}" for number in range(60))  # ending as it does
    Tap(lab, filler).send(*(datagram(filler, filler, b"", src=mac, dst=BROADCAST) for mac in strangers))
    wait_for(lambda: len(lab.status("e2")["hosts"]) > 60, "a full filter")
    lab.settle()
    first = explained(lab, source, target)
    assert (first["filters"], first["asks_central"]) == ([{"edge": "e2", "false_positive": True}], True)
    send(lab, source, target)
    wait_for(lambda: rules(lab, "e1", f"table={Table.CENTRAL},dl_dst={target.mac}"), "central's rule")
    later = explained(lab, source, target)
    assert (later["cause"], later["sent_to"]) == ("outside", ["e3"])


def test_the_command_names_the_edges_and_asks_which_of_two_tenants(lab, capsys):
    for _ in range(2):
        (source,) = known_hosts(lab, "e1", number=1)
        known_hosts(lab, "e2", number=2, tenant=source.tenant)
    words = ["explain", source.ip, "02:00:00:00:00:02", "--api", lab.api()]
    assert main(words) == 1
    assert "choose one with --tenant" in capsys.readouterr().err
    assert main([*words, "--tenant", str(source.tenant)]) == 0
    assert capsys.readouterr().out.endswith("delivered without asking central: e1 > e2\n")
    assert main([*words, "--tenant", str(source.tenant), "--port", "80", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["protocol"] == 6


def test_the_flow_sets_and_routes_are_those_in_the_switch():
    with running([["e1", "e2"]], fabric=FabricSpec("leaf-spine", 2)) as lab:
        source, target = known_hosts(lab, "e1", "e2")
        assert answers(lab, source, target.ip)

        def agreed():
            answer = lab.status(route=f"/explain?src={source.ip}&dst={target.ip}")
            check_answer(lab.status(route="/openapi.json"), "/explain", answer)
            dump = "\n".join(rules(lab, "e1", f"table={Table.FLOW_SET}"))
            held = {int(number, 0) & 255 for number in re.findall(r"priority=100,reg9=(\w+)", dump)}
            routes = answer["fabric"]["routes"]
            return held and held == {index for route in routes for index in route["flow_sets"]} and routes

        routes = wait_for(agreed, "explain and the switch to have the same flow-sets")
        assert all(route["path"] == ["e1", route["route"], "e2"] for route in routes)


PROTOCOLS, PORTS = ("udp", "tcp", "sctp", "icmp"), (9, 22, 80)


def generated_policy(rng, hosts):
    def entry():
        family, keys = rng.choice(("ip", "ip6")), {"action": rng.choice(("allow", "deny", "central"))}
        for end in rng.sample(("src", "dst"), rng.randint(1, 2)):
            address = ipaddress.ip_address(getattr(rng.choice(hosts), family))
            keys[end] = str(ipaddress.ip_network((address, address.max_prefixlen - rng.randint(0, 2)), False))
        if rng.random() < 0.7:
            keys["protocol"] = rng.choice(PROTOCOLS).replace("icmp", "icmp" if family == "ip" else "icmpv6")
            keys |= (
                {"port": rng.choice(PORTS)} if "icmp" not in keys["protocol"] and rng.random() < 0.5 else {}
            )
        keys |= {"tenant": rng.randint(1, 2)} if rng.random() < 0.5 else {}
        return "[[rule]]\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items())

    return "".join(entry() for _ in range(24)) + f'[[exclude]]\ntenant = 1\nmac = "{hosts[1].mac}"\n'


@pytest.mark.parametrize(("seed", "by"), [(1, "host"), (2, "flow")])
def test_it_agrees_with_the_switch_on_generated_packets_policies_and_histories(gfib, tmp_path, seed, by):
    rng, edges = random.Random(seed), ["e1", "e2", "e3"]
    hosts = [
        Host(f"t{tenant}h{number}", edges[number % 3], number, tenant, announced=number < 5, ipv6=True)
        for tenant in (1, 2)
        for number in range(1, 7)
    ]
    (tmp_path / "policy.toml").write_text(generated_policy(rng, hosts))
    flags = [*PATIENT, "--policy", str(tmp_path / "policy.toml"), "--rules", by, "--idle-timeout", "600"]
    with running([edges[:2], edges[2:]], gfib, flags, hosts=hosts) as lab:
        for host in hosts:
            claim = IPv6(src=host.ip6, dst="ff02::1") / ICMPv6ND_NA(tgt=host.ip6)
            Tap(lab, host).send(who_has(host, host.ip), Ether(src=host.mac, dst="33:33:00:00:00:01") / claim)
        wait_for(
            lambda: sum(len(one["ips"]) for one in lab.status(route="/hosts")["hosts"]) == 24, "the hosts"
        )
        lock = f"external_ids:locked-ips={hosts[2].ip6}"
        lab.run(hosts[2].edge, "ovs-vsctl", "set", "Interface", hosts[2].name, lock)
        wait_for(lambda: rules(lab, hosts[2].edge, f"table={Table.GUARD}"), "the lock")
        pairs, causes = all_pairs(hosts), set()
        for _ in range(2):
            lab.settle()
            lab.check_tables()
            for _ in range(100):
                packet = rng.choice(PORTS), rng.choice(PROTOCOLS), rng.choice(("ip", "ip6"))
                causes.add(explained(lab, *rng.choice(pairs), *packet)["cause"])
            leaving_rules = [
                one for one in rng.sample(pairs, 20) if explained(lab, *one)["verdict"] != "dropped"
            ]
            for pair in leaving_rules:
                send(lab, *pair)
    assert causes >= {"locked", "denied", "inspected", "excluded", "local", "matched", "unmatched"}
