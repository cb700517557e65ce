"""What ovs-patches/build does short of compiling. None of these cases can reach the system's folders."""

import io
import os
import subprocess
import tarfile

import pytest

from support.patched_ovs import REPOSITORY, patched_prefix

SERIES = REPOSITORY / "ovs-patches"


def build(*args, **env):
    return subprocess.run([SERIES / "build", *args], env=os.environ | env, capture_output=True, text=True)


def test_the_series_file_lists_every_patch_in_order():
    assert (SERIES / "series").read_text().split() == sorted(path.name for path in SERIES.glob("*.patch"))


def test_a_prefix_with_another_open_vswitch_is_refused_and_left_alone(tmp_path):
    daemon = tmp_path / "sbin" / "ovs-vswitchd"
    daemon.parent.mkdir()
    daemon.write_text("someone else's")

    result = build(tmp_path, OVS_TARBALL=str(tmp_path / "none"))

    assert result.returncode == 1
    assert f"refusing to replace {daemon}" in result.stderr
    assert daemon.read_text() == "someone else's"
    assert list(tmp_path.iterdir()) == [daemon.parent]


@pytest.mark.parametrize(
    ("prefix", "refused"),
    [("/", True), ("/usr", True), ("/usr/local", True), ("/opt/ovs", False), ("/usr/local/ovs", False)],
)
def test_the_system_s_folders_are_told_from_others(prefix, refused):
    script = 'source "$0"; is_system_folder "${1%/}/sbin"'
    result = subprocess.run(["bash", "-c", script, SERIES / "source-tree.sh", prefix])
    assert result.returncode == (0 if refused else 1)


def test_a_path_that_make_cannot_handle_is_refused_before_anything_is_written(tmp_path):
    result = build(tmp_path / "my ovs")
    assert result.returncode == 1
    assert "without spaces" in result.stderr
    assert list(tmp_path.iterdir()) == []


def test_a_patch_that_does_not_apply_is_named_and_nothing_is_installed(tmp_path):
    patched_prefix()  # its build has installed the packages, so this run will not call apt
    with tarfile.open(tmp_path / "other.tar", "w") as archive:
        archive.addfile(tarfile.TarInfo("other/README"), io.BytesIO())

    result = build(tmp_path / "prefix", OVS_TARBALL=str(tmp_path / "other.tar"))

    assert result.returncode == 1
    assert f"{(SERIES / 'series').read_text().split()[0]} does not apply" in result.stderr
    assert not (tmp_path / "prefix" / "sbin").exists()


def test_a_missing_prefix_gets_the_usage():
    result = build()
    assert result.returncode == 2
    assert result.stderr.startswith("Usage: ovs-patches/build PREFIX")


def test_the_build_has_ssl_and_looks_for_a_running_switch_where_debian_s_does():
    env = {name: value for name, value in os.environ.items() if not name.startswith("OVS_")}
    command = [patched_prefix() / "sbin" / "ovs-vswitchd", "--help"]
    usage = subprocess.run(command, env=env, capture_output=True, text=True, check=True).stdout
    assert "unix:/var/run/openvswitch/db.sock" in usage
    assert "--private-key" in usage
