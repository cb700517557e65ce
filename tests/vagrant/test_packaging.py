"""The systemd units and the example configuration."""

import argparse
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from lazyctrl.cli.daemons import central, common, edge

PACKAGING = Path(__file__).resolve().parents[2] / "packaging"
ROLES = {"central": central, "edge": edge}


def resolved(role, config):
    """The settings that the unit's own command line gives with this file."""
    (line,) = re.findall(r"^ExecStart=(.*)", (PACKAGING / f"lazyctrl-{role}.service").read_text(), re.M)
    _, command, *words = shlex.split(line.replace(f"/etc/lazyctrl/{role}.toml", str(config)))
    words.remove("$LAZYCTRL_FLAGS")
    parser = argparse.ArgumentParser()
    ROLES[command].add_arguments(parser)
    return common.resolve(
        parser.parse_args(words, argparse.Namespace(words=words)), ROLES[role].add_arguments
    )


@pytest.mark.parametrize("role", ROLES)
def test_the_unit_starts_its_daemon_with_tls_and_in_the_folder_that_it_may_write(role):
    args = resolved(role, PACKAGING / f"{role}.toml")
    assert args.pki == Path("/etc/lazyctrl/pki", role)
    unit = (PACKAGING / f"lazyctrl-{role}.service").read_text()
    assert f"\nStateDirectory={args.state_dir.relative_to('/var/lib')}\n" in unit


@pytest.mark.parametrize("role", ROLES)
def test_each_setting_that_is_commented_out_is_accepted(role, tmp_path):
    text, count = re.subn(r"^#(?=[a-z-]+ = )", "", (PACKAGING / f"{role}.toml").read_text(), flags=re.M)
    assert count
    (tmp_path / "all.toml").write_text(text)
    args = resolved(role, tmp_path / "all.toml")
    assert args.name in ("c1", "e1")


@pytest.mark.parametrize("role", [*ROLES, "docker"])
def test_systemd_finds_nothing_wrong_with_the_unit(role, tmp_path, require):
    require("systemd-analyze")
    unit = Path(shutil.copy(PACKAGING / f"lazyctrl-{role}.service", tmp_path))
    unit.write_text(unit.read_text().replace("/opt/lazyctrl/bin/lazyctrl", sys.executable))
    done = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert [line for line in done.stderr.splitlines() if "lazyctrl" in line] == []
    assert done.returncode == 0, done.stderr


def test_the_installer_refuses_an_unknown_role():
    done = subprocess.run([PACKAGING / "install", "egde"], capture_output=True, text=True)
    assert done.returncode == 1
    assert "central|edge" in done.stderr
