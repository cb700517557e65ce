import shutil

import pytest

from lazyctrl.cli.main import main
from lazyctrl.wire.tls import pki
from lazyctrl.wire.tls.certificates import CONTROLLER, EDGE, KEY
from lazyctrl.wire.tls.security import Security

DAEMONS = {
    "central": ["central", "--listen", "127.0.0.1", "--api", "none"],
    "edge": ["edge", "--name", "e1", "--tunnel-ip", "127.0.0.1", "--central", "127.0.0.1"],
}


@pytest.fixture
def folder(tmp_path):
    folder = tmp_path / "pki"
    assert main(["pki", "init", str(folder)]) == 0
    assert main(["pki", "issue", str(folder), "e1", "--ip", "127.0.0.1"]) == 0
    assert main(["pki", "issue", str(folder), "central", "--role", "controller"]) == 0
    return folder


@pytest.fixture
def refusal(capsys, tmp_path, monkeypatch):
    """Runs a command that must fail, and returns its one line. No daemon gets as far as its sockets."""
    monkeypatch.setenv("OVS_RUNDIR", str(tmp_path))
    for command in DAEMONS:
        monkeypatch.setattr(
            f"lazyctrl.cli.daemons.{command}.run_until_stopped", lambda _: pytest.fail("it started")
        )

    def run(*words):
        capsys.readouterr()
        state = ["--state-dir", tmp_path / "state"] if words[0] in DAEMONS else []
        assert main(list(map(str, [*words, *state]))) == 1
        (line,) = capsys.readouterr().err.splitlines()
        return line

    return run


def test_a_daemons_folder_names_it_and_has_no_authoritys_key(folder):
    own = Security(folder / "e1", EDGE).own
    assert (own.name, own.addresses) == ("e1", {"127.0.0.1"})
    assert Security(folder / "central", CONTROLLER).own.name == "central"
    assert not list((folder / "e1").glob("*.key"))
    assert {path.stat().st_mode & 0o777 for path in (*folder.glob("*.key"), folder / "e1" / KEY)} == {0o600}


def test_nothing_is_replaced_unasked(folder, refusal):
    before = {path: path.read_bytes() for path in folder.rglob("*.*")}
    assert "already has authorities" in refusal("pki", "init", folder)
    assert "--renew" in refusal("pki", "issue", folder, "e1", "--ip", "127.0.0.2")
    assert {path: path.read_bytes() for path in folder.rglob("*.*")} == before
    assert main(["pki", "issue", str(folder), "e1", "--ip", "127.0.0.2", "--renew"]) == 0
    assert Security(folder / "e1").own.addresses == {"127.0.0.2"}


def test_a_bad_request_for_a_certificate_names_its_cause(folder, refusal):
    assert "give --ip" in refusal("pki", "issue", folder, "e2")
    assert "cannot name a folder" in refusal("pki", "issue", folder, "../e2", "--ip", "127.0.0.2")
    assert "at most 64 bytes" in refusal("pki", "issue", folder, "é" * 40, "--ip", "127.0.0.2")
    assert "pki init" in refusal("pki", "issue", folder / "e1", "e2", "--ip", "127.0.0.2")


@pytest.mark.parametrize("words", DAEMONS.values(), ids=DAEMONS)
def test_a_daemon_needs_just_one_of_pki_and_insecure(folder, refusal, words):
    assert "either --pki" in refusal(*words)
    assert "either --pki" in refusal(*words, "--pki", folder, "--insecure")


def test_a_daemon_refuses_a_certificate_that_is_not_its_own(folder, refusal):
    central, edge = DAEMONS.values()
    assert "not signed by the controller authority" in refusal(*central, "--pki", folder / "e1")
    assert "not signed by the edge authority" in refusal(*edge, "--pki", folder / "central")
    assert "is for 'e1', not for 'e2'" in refusal(*edge, "--name", "e2", "--pki", folder / "e1")
    shutil.copy(folder / "central" / KEY, folder / "e1")
    assert "does not belong" in refusal(*edge, "--pki", folder)
    pki.issue(folder, "e1", EDGE, ["127.0.0.1"], folder / "e1", days=0)
    assert "is valid from" in refusal(*edge, "--pki", folder)
