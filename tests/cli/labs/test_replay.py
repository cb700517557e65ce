"""`replay` and `demo`, on real switches."""

import json
import os
import signal
import subprocess

import numpy as np
import pytest

from lazyctrl.cli.main import main
from lazyctrl.lab.commands import COMMAND
from lazyctrl.lab.waiting import wait_for
from support.labs import heed_interrupts, require_lab
from support.patched_ovs import patched_prefix


@pytest.fixture(autouse=True)
def _lab():
    require_lab()


@pytest.fixture
def inputs(tmp_path):
    """Two tenants on three racks. The same flows come in two bursts, ten seconds apart."""
    random = np.random.default_rng(0)
    src = random.integers(48, size=300)
    dst = src // 24 * 24 + random.integers(24, size=300)
    rows = [f"{start + n / 100},h{src[n]},h{dst[n]}\n" for start in (0, 10) for n in range(300)]
    files = {
        "flows.csv": "time,src,dst\n" + "".join(rows),
        "hosts.csv": "".join(f"h{host},rack {host % 3},{1 + host // 24}\n" for host in range(48)),
        "groups.json": '{"groups": [["rack 0", "rack 1"], ["rack 2"]]}',
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    flows, hosts, groups = (str(tmp_path / name) for name in files)
    return [flows, "--host-map", hosts, "--groups", groups]


def report_of(capsys, *words, status=0):
    assert main([*words, "--json"]) == status
    return json.loads(capsys.readouterr().out)


def test_lab_and_simulator_agree_on_requests_even_with_tiny_filters(inputs, capsys):
    patched = ["--ovs", str(patched_prefix())]  # the stock switch would screen out the false positives
    # With guests, each packet that sets out before a filter has come adds to a handful of requests.
    inputs, tiny = [*inputs, "--no-guests"], "--central-flags=--filter-bits 1"
    lab = report_of(
        capsys, "replay", *inputs, "--mode", "lazy", "--rules", "flow", "--speed", "4", tiny, *patched
    )
    simulated = report_of(capsys, "simulate", "control", *inputs, "--rules", "flow", "--filter-bits", "1")
    counts = lab["modes"]["lazy"]
    assert counts["delivered"] == lab["flows"] == simulated["flows"] > 300
    assert counts["bounces"] > 0 and counts["duplicated"] == counts["misdelivered"] == 0
    assert counts["requests"] == pytest.approx(simulated["scenarios"]["static"]["requests"], rel=0.05)
    assert sorted(map(sorted, lab["groups"])) == [["rack 0", "rack 1"], ["rack 2"]]
    assert lab["left_out"] == simulated["left_out"] == {"stay on one switch": 600 - lab["flows"]}


def test_lab_and_simulator_agree_on_one_way_guests_and_on_replies(tmp_path, capsys):
    flows, groups = tmp_path / "star.csv", tmp_path / "groups.json"
    flows.write_text("time,src,dst\n" + "".join(f"{n / 50},hub,{'aab'[n % 3]}\n" for n in range(60)))
    groups.write_text('{"groups": [["hub"], ["a"], ["b"]], "guests": {"hub": ["a"], "b": ["hub"]}}')
    words = str(flows), "--groups", str(groups), "--rules", "flow", "--no-guests", "--replies"
    lab = report_of(capsys, "replay", *words, "--mode", "lazy")["modes"]["lazy"]
    simulated = report_of(capsys, "simulate", "control", *words, "--static-groups")["scenarios"]["static"]
    assert lab["delivered"] == 120
    assert lab["requests"] == simulated["requests"] == simulated["uncovered_flows"] == 20 + 40


def test_with_guests_and_tiny_filters_each_packet_arrives_once(inputs, capsys):
    tiny = "--central-flags=--filter-bits 1"
    lab = report_of(capsys, "replay", *inputs, "--mode", "lazy", "--rules", "flow", "--speed", "4", tiny)
    counts = lab["modes"]["lazy"]
    assert counts["delivered"] == lab["flows"] and counts["duplicated"] == counts["misdelivered"] == 0
    assert counts["bounces"] > 0 and 0 < counts["requests"] < lab["inter_group_share"] * lab["flows"] / 2


def test_packets_that_a_policy_drops_are_lost_and_fail_the_replay(inputs, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("lazyctrl.lab.replay.player._PATIENCE", 2.0)
    policy = tmp_path / "policy.toml"
    policy.write_text('[[rule]]\naction = "deny"\ntenant = 2\n')
    flags = "--mode", "normal", "--flows", "60", "--speed", "1", f"--central-flags=--policy {policy}"
    counts = report_of(capsys, "replay", *inputs, *flags, "--report", str(tmp_path), status=1)["modes"][
        "normal"
    ]
    assert counts["lost"] > 10 and counts["delivered"] == 60 - counts["lost"] > 10
    assert len(counts["flawed"]) > 10 and all(one["arrived_at"] == [] for one in counts["flawed"])
    series = json.loads((tmp_path / "report.json").read_text())["series"]["replay"]["normal"]
    assert (sum(series["packets"]["sent"]), sum(series["packets"]["lost"])) == (60, counts["lost"])
    assert any(series["requests"]["per_second"]) and (tmp_path / "replay.png").exists()


def test_the_demo_leaves_central_the_cut_of_the_groups(capsys):
    report = report_of(capsys, "demo", "--edges", "4", "--flows", "400", "--rules", "flow", "--no-guests")
    normal, lazy = report["modes"].values()
    assert normal["delivered"] == lazy["delivered"] == normal["requests"] == 400
    assert lazy["requests"] / 400 == pytest.approx(report["inter_group_share"], abs=0.02)
    assert 0 < lazy["latency_ms"]["first_across"]["packets"] == lazy["requests"] < 100


def test_by_default_the_demo_leaves_central_a_few_requests_for_each_pair_of_edges(capsys):
    report = report_of(capsys, "demo", "--edges", "4", "--flows", "400", "--rules", "flow")
    normal, lazy = report["modes"].values()
    assert normal["delivered"] == lazy["delivered"] == normal["requests"] == 400
    assert 0 < lazy["requests"] <= 2 * 8  # eight ordered pairs cross the groups


def test_ctrl_c_in_the_middle_of_a_replay_leaves_nothing_behind(inputs, tmp_path_factory):
    labs = tmp_path_factory.mktemp("labs")
    mark = f"LAZYCTRL_LABS={labs}".encode()

    def survivors():
        found = []
        for pid in filter(str.isdecimal, os.listdir("/proc")):
            try:
                with open(f"/proc/{pid}/environ", "rb") as file:
                    found += [pid] * (mark in file.read().split(b"\0"))
            except OSError:
                pass
        return found

    command = [*COMMAND, "replay", *inputs, "--speed", "0.5"]
    env = os.environ | {"LAZYCTRL_LABS": str(labs)}
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, text=True, env=env, process_group=0, preexec_fn=heed_interrupts
    ) as replay:
        assert any("[###" in line for line in replay.stderr)
        assert len(survivors()) > 10
        os.killpg(replay.pid, signal.SIGINT)
        assert "Traceback" not in replay.stderr.read()
    assert replay.returncode == 130
    wait_for(lambda: not survivors(), "the lab's processes to end")
    assert list(labs.iterdir()) == []


def test_groups_that_name_none_of_the_switches_are_refused(inputs, capsys):
    assert main(["replay", inputs[0], *inputs[3:]]) == 1
    assert "no group has any of the switches" in capsys.readouterr().err
