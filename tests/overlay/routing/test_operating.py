"""The manual's recipes, `explain`, `doctor`, the drills and a container, with routers and groups."""

import json
import shlex
from urllib.parse import urlencode

import pytest

from lazyctrl.cli.main import main
from lazyctrl.edge.api.metrics import agent_families
from lazyctrl.lab.drills.frame import perform
from lazyctrl.lab.drills.gateways import DRILLS, gateway_spec
from lazyctrl.lab.outside import BEYOND, DEVICE
from lazyctrl.lab.spec import OUTSIDE
from lazyctrl.lab.waiting import slowdown, wait_for
from lazyctrl.wire.http.metrics import exposition
from support.descriptions import check_answer, read_metrics
from support.labs import DATAPATH, KINDS, counter, running_spec
from support.manual import Section, check_no_complaints, type_in
from support.networks.declaring import attach, new_namespace
from support.networks.guests import apply, await_gateway, connects, guests, in_force, network, refused
from support.patched_ovs import patched_prefix

PAGE = "docs/routing.md"
TOP = "Routers, a way out, and security groups"


@pytest.fixture
def shop(lab, tmp_path):
    """The manual's file and commands, with web1 on e1, and a database on e3."""
    (file := tmp_path / "shop.toml").write_text(Section(PAGE, TOP).block("toml"))
    assert main(["apply", str(file), "--api", lab.api()]) == 0
    attach(lab, "e1", web := new_namespace(lab), "--port", "web1")
    (db,) = guests(lab, ("e3", "db", {"security_groups": ["db"]}))
    gateway = await_gateway(lab, "r")
    lab.run(OUTSIDE, "ip", "neighbour", "flush", "all")  # of an earlier test's router
    wait_for(lambda: lab.status(route="/routers")["routers"][0]["active"] == [gateway], "central to hear")
    return web, db, gateway


def explained(lab, src, dst, **query):
    answer = lab.status(route=f"/explain?{urlencode({'src': src, 'dst': dst, **query})}")
    check_answer(lab.status(route="/openapi.json"), "/explain", answer)
    return answer | {"text": " ".join(step["text"] for step in answer["steps"])}


def test_the_manuals_commands_work_and_the_api_answers_as_it_is_described(lab, shop, capsys):
    web, db, gateway = shop
    with in_force(lab, "e1"):
        for line in Section(PAGE, TOP).block().splitlines():
            assert main([*shlex.split(line)[1:], "--api", lab.api()]) == 0
    assert "so port web1 denies it" in capsys.readouterr().out
    assert connects(lab, OUTSIDE, web, "10.1.0.2", 80, "203.0.113.3") and connects(
        lab, web, db, db.ips[0], 5432
    )
    for route in (
        "/routers",
        "/security-groups",
        "/floating-ips",
        "/networks",
        "/ports",
        "/export",
        "/status",
    ):
        check_answer(lab.status(route="/openapi.json"), route, lab.status(route=route))
    metrics = read_metrics(exposition(agent_families(lab.status(gateway))).body.decode())
    assert metrics["agent_routers_served"] == 1 and ("agent_connections", "router 'r'") in metrics
    recipe = Section(PAGE, "Gateways").block().replace("lazyctrl", shlex.join(lab.lazyctrl))
    assert f"br-ex leads to public by {DEVICE}" in type_in(lab, gateway, recipe)
    if DATAPATH == "netdev":  # a small machine's kernel tracks fewer connections than the zones may take
        check_no_complaints(lab, gateway)


def test_explain_agrees_with_real_packets_and_names_the_rule(lab, shop):
    web, db, gateway = shop
    ends = {"10.1.0.2": web, db.ips[0]: db, BEYOND[0]: OUTSIDE, "203.0.113.1": OUTSIDE}
    for source, dial, port, verdict, words in [
        ("10.1.0.2", db.ips[0], 5432, "delivered", "rule 1 of group db (in tcp 5432 from web) allows it"),
        ("10.1.0.2", db.ips[0], 22, "dropped", "(in tcp 5432 from web) does not match: another port"),
        (db.ips[0], "10.1.0.2", 80, "delivered", "router r has 10.1.0.0/24 on network web"),
        (db.ips[0], BEYOND[0], 80, "sent out", "its source becomes 203.0.113.2, the router's address"),
        ("10.1.0.2", BEYOND[0], 80, "sent out", "floating IP shop"),
        ("203.0.113.1", "203.0.113.3", 80, "delivered", "floating IP shop leads to 10.1.0.2"),
        ("203.0.113.1", "203.0.113.3", 22, "dropped", "no in rule of web allows it"),
        (db.ips[0], "203.0.113.3", 80, "delivered", "it comes from network public to router r"),
    ]:
        answer, inner = explained(lab, source, dial, port=port), dial.replace("203.0.113.3", "10.1.0.2")
        assert (answer["verdict"], words in answer["text"]) == (verdict, True), answer["text"]
        assert (refused if verdict == "dropped" else connects)(
            lab, ends[source], ends[inner], inner, port, dial
        )
    assert explained(lab, "10.1.0.2", BEYOND[0])["edges"] == ["e1", gateway]
    verdicts = [
        explained(lab, "10.1.0.2", ip, network="web")["verdict"]
        for ip in ("10.2.0.1", "10.2.0.99", "127.0.0.1")
    ]
    assert verdicts == ["answered", "searched", "dropped"]
    assert explained(lab, "203.0.113.1", "203.0.113.2", port=22)["cause"] == "unsolicited"


def test_the_switch_reports_all_these_rules_as_they_were_sent(lab, shop):
    """Or the audit would write them anew for ever."""
    web, db, _ = shop
    apply(lab, network=[network("six", 6)], router=[{"name": "r6", "networks": ["six"]}])
    guests(lab, ("e2", "six", {"security_groups": ["db"]}))
    assert connects(lab, web, OUTSIDE, BEYOND[0])
    for _ in range(2):
        before = counter(lab, "e3", "denied")
        assert refused(lab, web, db, db.ips[0], 22)
        wait_for(lambda: counter(lab, "e3", "denied") > before, "an audit")  # noqa: B023
    assert [
        edge for edge in lab.spec.edges if "repairing" in lab.sandbox.log(edge, "agent").read_text()
    ] == []


def test_doctor_finds_a_missing_bridge_and_one_with_no_link(lab):
    def faults(externals):
        script = shlex.join([*lab.lazyctrl, "doctor", "--json", "--external", externals])
        checks = json.loads(lab.machines.shell("e2", f"{script} || true"))["checks"]
        return [one["detail"] for one in checks if (one["check"], one["state"]) == ("gateway", "fault")]

    assert faults("public=br-ex") == [] and "no other bridge 'br-nope'" in faults("public=br-nope")[0]
    lab.run(OUTSIDE, "ip", "link", "set", lab.spec.uplink("e2"), "down")
    wait_for(lambda: "no port with a link" in str(lab.status("e2")["warnings"]), "the warning")
    assert faults("public=br-ex") == ["br-ex has no port with a link"]
    lab.run(OUTSIDE, "ip", "link", "set", lab.spec.uplink("e2"), "up")


@pytest.mark.parametrize("kind", KINDS)
def test_the_gateway_drills_end_as_they_should(kind):
    spec = gateway_spec()
    spec.gfib, spec.datapath, spec.ovs = kind, DATAPATH, str(patched_prefix()) if kind == "native" else None
    spec.central_flags += ["--keepalive", str(0.4 * slowdown())]
    with running_spec(spec) as lab:
        results = [perform(name, drill, lab) for name, drill in DRILLS.items()]
    assert [one.faults for one in results] == [[]] * len(DRILLS)
    # The kernel's cache outlives its switch, and in that slowed lab TCP repeats a SYN before it is late.
    assert all(one.lost > 0 for one in results) or DATAPATH == "system"
