import json
import shlex
import socket
import subprocess

import pytest

from lazyctrl.cli.main import main
from lazyctrl.lab.commands import COMMAND
from lazyctrl.lab.spec import CENTRAL
from lazyctrl.wire.tls import pki
from support.labs import new_hosts, running


def having(report, state):
    return [one for one in report["checks"] if one["state"] == state]


@pytest.fixture
def doctor(capsys, tmp_path, monkeypatch):
    """On a machine with no Open vSwitch."""
    monkeypatch.setenv("OVS_RUNDIR", str(tmp_path))
    pki.init(tmp_path)

    def run(*words):
        status = main(["doctor", "--json", *map(str, words)])
        report = json.loads(capsys.readouterr().out)
        assert status == (not report["ok"]) == bool(having(report, "fault"))
        assert all(one["remedy"] for one in having(report, "fault") + having(report, "warning"))
        return report

    return run


def test_a_missing_switch_is_a_fault_only_on_an_edge(doctor):
    assert doctor()["ok"]
    assert [one["check"] for one in having(doctor("--tunnel-ip", "127.0.0.1"), "fault")] == ["Open vSwitch"]


@pytest.mark.parametrize(("days", "state"), [(100, None), (10, "warning"), (0, "fault")])
def test_a_certificates_end_is_told_in_time(doctor, tmp_path, days, state):
    pki.issue(tmp_path, "central", "controller", [], tmp_path / "central", days)
    report = doctor("--listen", "127.0.0.1", "--pki", tmp_path, "--group-size", 8, "--static-groups")
    troubles = [(one["check"], one["state"]) for one in report["checks"] if one["remedy"]]
    assert troubles == ([("certificates", state)] if state else [])


def test_a_daemons_file_is_checked_and_followed(doctor, tmp_path):
    path = tmp_path / "central.toml"
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        where = f"127.0.0.1:{unheard.getsockname()[1]}"
        path.write_text(f'listen = "127.0.0.1"\ninsecure = true\ngroup_size = 8\nstore = "etcd://{where}"')
        (fault,) = having(doctor("--config", path), "fault")
    assert f"etcd at {where}" in fault["detail"]
    path.write_text('lissen = "127.0.0.1"')
    (fault,) = having(doctor("--config", path), "fault")
    assert "is it 'listen'" in fault["detail"]


@pytest.fixture(scope="module")
def lab():
    with running([["e1", "e2"]]) as lab:
        yield lab


def examine(lab, *words, bare=False):
    """On the machine of e1, and unless `bare` with the flags of its agent."""
    flags = [] if bare else lab.commands.agent("e1")[len(COMMAND) + 1 :]
    argv = [*COMMAND, "doctor", "--json", *flags, *words]
    command = lab.sandbox.command("e1", argv, lab.machines.environment("e1"))
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, timeout=120).stdout)


def test_checksum_offload_is_found_and_its_remedy_works(lab):
    host, _ = new_hosts(lab, "e1", "e1")
    lab.run(host.name, "ethtool", "-K", "eth0", "tx", "on")
    report = examine(lab, bare=True)
    assert "MTU" in [one["check"] for one in having(report, "ok")]
    (fault,) = having(report, "fault")
    assert host.name in fault["detail"]
    lab.run("e1", *shlex.split(fault["remedy"]))

    report = examine(lab, "--peer", lab.spec.address("e2"))
    assert having(report, "ok") == report["checks"]
    assert sum("answers under TLS" in one["detail"] for one in report["checks"]) == 3


def test_a_small_mtu_a_stock_switch_and_a_foreign_certificate_are_found(lab, tmp_path):
    pki.init(tmp_path)
    pki.issue(tmp_path, "e1", "edge", [lab.spec.address("e1")], tmp_path / "e1")
    # With the right controllers' authority, it is central that has to refuse.
    trusted = lab.commands.certificates(CENTRAL) / "controller-ca.pem"
    (tmp_path / "e1" / trusted.name).write_bytes(trusted.read_bytes())
    faults = having(examine(lab, "--tenant-mtu", 1500, "--gfib", "native", "--pki", tmp_path), "fault")
    assert [one["check"] for one in faults] == ["Open vSwitch", "MTU", "reachability", "reachability"]
    assert "1550" in faults[1]["remedy"]
