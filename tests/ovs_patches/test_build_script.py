"""What ovs-patches/build does short of compiling. None of these cases can reach the system's folders."""

import os
import subprocess
import tarfile
from pathlib import Path

import pytest

from support.patched_ovs import REPOSITORY, best_prefix, patched_prefix

SERIES = REPOSITORY / "ovs-patches"
PATCHES = sorted(path.name for path in SERIES.glob("*.patch"))


def build(*args, **env):
    return subprocess.run([SERIES / "build", *args], env=os.environ | env, capture_output=True, text=True)


@pytest.fixture
def build_release(tmp_path):
    """Builds into tmp_path/prefix from a source that has nothing but its release's number."""
    patched_prefix()  # its build has installed the packages, so these runs will not call apt

    def run(release, packed=False):
        source = tmp_path / "source"
        source.mkdir(exist_ok=True)
        (source / "configure.ac").write_text(f"AC_INIT(openvswitch, {release}, bugs@example.org)\n")
        if packed:
            with tarfile.open(tmp_path / "source.tar", "w") as archive:
                archive.add(source, "source")
        return build(tmp_path / "prefix", OVS_TARBALL=str(tmp_path / "source.tar" if packed else source))

    return run


def outcome_in_ci(monkeypatch, prefix, find):
    """What `find` returns, or how it ends the test that calls it."""
    monkeypatch.setenv("CI", "true")
    monkeypatch.setenv("LAZYCTRL_OVS_PREFIX", str(prefix))
    try:
        return find()
    except (pytest.skip.Exception, pytest.fail.Exception) as outcome:
        return f"{type(outcome).__name__}: {outcome.msg}"


def test_the_series_file_lists_every_patch_in_order():
    assert [line.split()[0] for line in (SERIES / "series").read_text().splitlines()] == PATCHES


@pytest.mark.parametrize(
    ("code", "left_out"), [("reset_mirror_ctx(ctx);", ()), ("mirror_packet(ctx);", "0006")]
)
def test_the_mirror_patch_is_applied_only_where_its_function_exists(tmp_path, code, left_out):
    (tmp_path / "ofproto").mkdir()
    (tmp_path / "ofproto" / "ofproto-dpif-xlate.c").write_text(code)
    command = ["bash", "-c", 'source "$0"; patches "$1"', SERIES / "source-tree.sh", tmp_path]
    listed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert [Path(line).name for line in listed.splitlines()] == [
        one for one in PATCHES if not one.startswith(left_out)
    ]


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


@pytest.mark.parametrize(("release", "packed"), [("3.1.0", True), ("3.5.0", False)])
def test_a_patch_that_does_not_apply_is_named_and_nothing_is_installed(
    build_release, tmp_path, release, packed
):
    result = build_release(release, packed)

    assert result.returncode == 1
    assert f"{PATCHES[0]} does not apply" in result.stderr
    assert not (tmp_path / "prefix" / "sbin").exists()


@pytest.mark.parametrize(
    ("release", "reason"),
    [
        ("2.17.9", "the patches are for Open vSwitch 3.1 to 3.5, and this is 2.17.9"),
        ("3.6.0", "the patches are for Open vSwitch 3.1 to 3.5, and this is 3.6.0"),
        ("3.10.0", "the patches are for Open vSwitch 3.1 to 3.5, and this is 3.10.0"),
        ("3.3.4", f"{PATCHES[0]} does not fit Open vSwitch 3.3.4"),
    ],
)
def test_on_a_release_that_does_not_fit_even_ci_goes_without_the_patched_switch(
    build_release, tmp_path, monkeypatch, release, reason
):
    result = build_release(release)

    assert result.returncode == 3
    assert reason in result.stderr
    assert outcome_in_ci(monkeypatch, tmp_path / "prefix", patched_prefix) == f"Skipped: {reason}"
    assert outcome_in_ci(monkeypatch, tmp_path / "prefix", best_prefix) is None


@pytest.mark.parametrize("find", [patched_prefix, best_prefix])
def test_a_broken_build_fails_in_ci_even_after_a_release_that_did_not_fit(
    build_release, tmp_path, monkeypatch, find
):
    assert build_release("3.6.0").returncode == 3
    assert build_release("3.5.0").returncode == 1
    assert outcome_in_ci(monkeypatch, tmp_path / "prefix", find).startswith("Failed: ")


def test_a_source_of_something_else_is_an_error(build_release):
    result = build_release("unknown")
    assert result.returncode == 1
    assert "is not the source of Open vSwitch" in result.stderr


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
