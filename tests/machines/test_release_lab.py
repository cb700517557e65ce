"""A Vagrant lab that has come up with the last release. The tests go in order."""

import json
import os
import re
import subprocess
import urllib.request
from pathlib import Path

from scapy.layers.inet import ICMP
from scapy.layers.vxlan import VXLAN
from scapy.utils import rdpcap

from lazyctrl.lab import attach
from lazyctrl.lab.drills import edges, headless
from lazyctrl.lab.waiting import wait_for
from support.labs import all_answer, answers


def is_new(lab, machine):
    status = lab.status(machine)
    return "headless" in status or "incidents" in status


def test_the_manuals_upgrade_keeps_the_state_and_loses_no_established_traffic(lab):
    machines = [*lab.spec.controllers, *lab.edges]
    assert not any(is_new(lab, machine) for machine in machines) and all_answer(lab)
    groups = [group["members"] for group in lab.status()["groups"]]
    (wheel,) = Path(os.environ["LAZYCTRL_TEST_WHEELS"]).iterdir()
    script = f"ping -n -q -w 7200 {lab.hosts['h3'].ip} & read -r _; kill -INT $!; wait"
    command = lab.login("h1", ["bash", "-mc", script])
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as pings:
        for machine in machines:
            role, copy = "edge" if machine in lab.edges else "central", f"/tmp/{wheel.name}"
            subprocess.run(
                lab.login(machine, ["dd", f"of={copy}", "status=none"]), input=wheel.read_bytes(), check=True
            )
            lab.exec(machine, "/srv/lazyctrl/checkout/packaging/install", role, "--no-index", copy)
            lab.exec(machine, "systemctl", "restart", f"lazyctrl-{role}")
            wait_for(lambda machine=machine: is_new(lab, machine), f"the new daemon on {machine}")
            lab.settle()
            assert all_answer(lab)
        summary = pings.communicate("\n")[0]
    sent, received = map(int, re.search(r"(\d+) packets transmitted, (\d+) received", summary).groups())
    assert sent > 10 and sent - received <= 1, summary  # the last may be under way
    assert [group["members"] for group in lab.status()["groups"]] == groups
    lab.check_tables()


def test_the_dashboard_is_on_the_callers_loopback(run):
    url = run("lab", "up")["dashboard"]
    assert url.startswith("http://127.0.0.1:") and run("lab", "status")["dashboard"] == url
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"{url}status") as answer:
        assert len(json.load(answer)["edges"]) == len(run("status")["edges"]) == 3


def test_a_host_is_added_moved_captured_and_removed(lab, run, tmp_path):
    added = run("lab", "add-host", "e1")
    assert run("lab", "move", added["name"], "e3") == added | {"edge": "e3"}
    lab = attach(lab.name)
    assert lab.hosts[added["name"]].edge == "e3"
    with lab.capture(tmp_path / "tunnel.pcap", "e2", "e3"):
        assert answers(lab, lab.hosts["h2"], added["ip"])
    packets = rdpcap(str(tmp_path / "tunnel.pcap"))
    assert {one[ICMP].type for one in packets if VXLAN in one and ICMP in one} == {8, 0}
    run("lab", "remove-host", added["name"])
    assert sorted(attach(lab.name).hosts) == ["h1", "h2", "h3"]


def test_a_link_is_cut_and_a_daemon_frozen_and_its_log_read(lab, run):
    run("lab", "cut", "e3")
    assert not answers(lab, lab.hosts["h1"], lab.hosts["h3"].ip, wait=0.3)
    for other in ("central", "e1", "e2"):
        run("lab", "mend", other, "e3")
    lab.settle()
    run("lab", "freeze", "e2")
    wait_for(lambda: any(one["edge"] == "e2" for one in lab.status()["failures"]), "the verdict")
    run("lab", "start", "e2")
    assert any("failed: agent of e2" in line for line in run("lab", "log", "central")["lines"])


def test_every_drill_that_suits_the_lab_passes(run):
    done = {one["drill"] for one in run("drill", "all")["drills"]}
    assert done == {*edges.DRILLS, *headless.DRILLS}


def test_chaos_passes(run):
    assert run("drill", "chaos", "--duration", 180)["passed"]


def test_a_replay_delivers_everything_in_both_modes(lab, run, tmp_path):
    # Host n is in rack n % 3. Most flows join racks 0 and 1, and a few go to rack 2, in another group.
    racks = [(0, 1), (1, 0)] * 4 + [(0, 2), (2, 1)]
    pairs = ((one + n % 4 * 3, two + n // 4 % 4 * 3) for n, (one, two) in enumerate(racks * 20))
    rows = (f"{n / 10},h{source},h{target}\n" for n, (source, target) in enumerate(pairs))
    (tmp_path / "flows.csv").write_text("time,src,dst\n" + "".join(rows))
    (tmp_path / "hosts.csv").write_text("".join(f"h{host},rack{host % 3}\n" for host in range(12)))
    flags = "--host-map", tmp_path / "hosts.csv", "--rules", "flow", "--speed", 1
    report = run("replay", tmp_path / "flows.csv", *flags, "--group-size", 2, "--no-guests")
    normal, lazy = report["modes"].values()
    assert normal["delivered"] == lazy["delivered"] == normal["requests"] == report["flows"] == 200
    assert 0 < lazy["requests"] < normal["requests"] / 2
    assert all_answer(attach(lab.name))
