import asyncio
import json
import shlex
import socket
import subprocess

import pytest

from lazyctrl.central.store.store import SqliteStore
from lazyctrl.cli.main import main
from lazyctrl.edge import saved_state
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


CENTRAL_FILE = 'listen = "127.0.0.1"\ninsecure = true\nstate_dir = "state"\n'
EDGE_FILE = 'tunnel_ip = "127.0.0.1"\ncentral = "127.0.0.1"\ninsecure = true\n'
FILES = {
    "policy.toml": '[[rule]]\naction = "deny"\n',
    "bad-policy.toml": '[[rule]]\naction = "drop"\n',
    "groups.json": '{"groups": [["a", "b", "c"]]}',
    "pairs.csv": "src,dst\na,b\n",
    "fabric.toml": 'kind = "leaf-spine"\nspines = 2\nedges = ["a", "b"]\nnetwork = "10.0.0.0/8"\nmbps = 10\n',
}


@pytest.fixture
def configured(doctor, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)

    def run(text, *words):
        (tmp_path / "daemon.toml").write_text(text)
        return doctor("--config", "daemon.toml", *words)

    return run


@pytest.mark.parametrize(
    ("role", "text", "check"),
    [
        ("central", 'policy = "bad-policy.toml"', "policy"),
        ("central", 'policy = "absent.toml"', "policy"),
        ("central", 'groups = "absent.json"', "groups"),
        ("central", 'groups = "groups.json"\ngroup_size = 2', "groups"),
        ("central", 'groups = "groups.json"\ntraffic = "pairs.csv"', "groups"),
        ("central", 'traffic = "absent.csv"', "groups"),
        ("central", 'fabric = "policy.toml"', "fabric"),
        ("central", "group_size = 0", "configuration"),
        ("central", 'mode = "idle"', "configuration"),
        ("central", "low_load = 5", "configuration"),
        ("central", "pool_max = 3", "configuration"),
        ("central", 'store = "etcd://nowhere"', "configuration"),
        ("central", 'restart_hook = "echo \'"', "configuration"),
        ("central", 'bridge = "br0"', "configuration"),
        ("edge", "", "configuration"),
        ("edge", 'name = "e1"\nmax_filters = 5000', "configuration"),
        ("edge", 'name = "e1"\ngroup_size = 8', "configuration"),
    ],
)
def test_a_file_that_the_daemon_refuses_is_a_fault_in_the_daemons_words(
    configured, capsys, role, text, check
):
    (fault,) = having(configured((CENTRAL_FILE if role == "central" else EDGE_FILE) + text), "fault")
    assert fault["check"] == check
    assert main([role, "--config", "daemon.toml"]) == 1
    assert capsys.readouterr().err == f"lazyctrl {role}: {fault['detail']}\n"


def test_good_files_pass_and_nothing_is_written(configured, tmp_path):
    text = 'policy = "policy.toml"\ntraffic = "pairs.csv"\nfabric = "fabric.toml"\nrestart_hook = "./absent"'
    report = configured(CENTRAL_FILE + text)
    assert {"configuration", "policy", "groups", "fabric"} <= {one["check"] for one in having(report, "ok")}
    assert report["ok"] and "hooks" in [one["check"] for one in having(report, "warning")]
    assert not (tmp_path / "state").exists()


def test_each_bad_file_is_named_and_flags_win_over_the_file(configured, doctor):
    text = CENTRAL_FILE + 'policy = "bad-policy.toml"\ngroups = "absent.json"'
    assert [one["check"] for one in having(configured(text), "fault")] == ["policy", "groups"]
    assert configured(text, "--policy", "policy.toml", "--groups", "groups.json")["ok"]
    assert not doctor("--policy", "bad-policy.toml")["ok"]
    assert not doctor("--config", "absent.toml")["ok"]
    assert not configured("insecure = true")["ok"]


def test_centrals_stored_state_is_read_and_left_as_it_is(configured, tmp_path):
    (folder := tmp_path / "state").mkdir()

    def detail():
        before = {path: path.read_bytes() for path in folder.glob("*.db")}, sorted(folder.iterdir())
        (found,) = (one for one in configured(CENTRAL_FILE)["checks"] if one["check"] == "state")
        assert before == ({path: path.read_bytes() for path in folder.glob("*.db")}, sorted(folder.iterdir()))
        return found["detail"]

    store = SqliteStore(folder)
    assert "can be read" in detail()
    asyncio.run(store.commit({"state/format": b"99"}))
    assert "state/central.db has format 99" in detail()
    asyncio.run(store.close())
    assert "state/central.db has format 99" in detail()
    (folder / "central.db").write_bytes(b"x" * 5000)
    assert "damaged" in detail()


@pytest.mark.parametrize(("text", "state"), [("{", "warning"), ('{"format": 99}', "fault")])
def test_an_edges_saved_state_is_read_and_left_as_it_is(doctor, tmp_path, text, state):
    (path := tmp_path / saved_state.FILE_NAME).write_text(text)
    report = doctor("--tunnel-ip", "127.0.0.1", "--state-dir", tmp_path)
    assert [one["state"] for one in report["checks"] if one["check"] == "state"] == [state]
    assert path.read_text() == text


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
