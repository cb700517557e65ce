"""`lazyctrl lab`, and that a lab leaves nothing behind however it ends."""

import contextlib
import json
import os
import signal
import subprocess
from pathlib import Path

import pytest

from lazyctrl.lab.commands import COMMAND
from lazyctrl.lab.sandbox import labs_folder, living_labs
from lazyctrl.lab.waiting import wait_for
from support.labs import heed_interrupts, require_lab


@pytest.fixture
def name():
    require_lab()
    name = f"test-{os.urandom(3).hex()}"
    yield name
    for each in (name, f"{name}-b"):
        lab("down", "--name", each)


def lab(*words):
    return subprocess.run([*COMMAND, "lab", *words], capture_output=True, text=True, check=False)


def processes_in(namespace):
    found = []
    for link in Path("/proc").glob("[0-9]*/ns/pid"):
        with contextlib.suppress(OSError):
            if os.readlink(link) == namespace and (link.parents[1] / "cmdline").read_bytes():
                found.append(link.parents[1].name)
    return found


def keeper_and_namespace(name):
    keeper, init = wait_for(lambda: (labs_folder() / name / "pids").read_text().split(), "the lab")
    return int(keeper), os.readlink(f"/proc/{init}/ns/pid")


def assert_gone(name, namespace):
    wait_for(lambda: not processes_in(namespace) and name not in living_labs(), "the lab to vanish")
    assert not (labs_folder() / name).exists()
    assert not {"e1", "h1", "central"} & set(
        subprocess.check_output(["ip", "netns", "list"], text=True).split()
    )


def test_two_labs_run_side_by_side_and_one_goes_down_alone(name):
    for each in (name, f"{name}-b"):
        status = json.loads(
            lab("up", "--name", each, "--edges", "2", "--hosts", "1", "--group-size", "1", "--json").stdout
        )
        assert [(edge["name"], edge["up"], edge["master"]) for edge in status["edges"]] == [
            ("e1", True, "central"),
            ("e2", True, "central"),
        ]
        assert (status["hosts"], [group["members"] for group in status["groups"]]) == (2, [["e1"], ["e2"]])
    assert "is already up" in lab("up", "--name", name).stderr
    assert "2 of 2 edges up" in lab("exec", "--name", name, "central", "lazyctrl", "status").stdout
    assert "has no node 'h9'" in lab("exec", "--name", name, "h9", "true").stderr
    assert lab("exec", "--name", name, "e1", "--", "sh", "-c", "ovs-vsctl br-exists nothing").returncode == 2
    _, namespace = keeper_and_namespace(name)
    assert len(processes_in(namespace)) == 9
    assert lab("down", "--name", name).returncode == 0
    assert_gone(name, namespace)
    assert "no lab named" in lab("status", "--name", name).stderr
    assert lab("exec", "--name", f"{name}-b", "h1", "ping", "-c1", "-W5", "10.0.0.2").returncode == 0


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_a_lab_that_is_interrupted_while_it_starts_leaves_nothing(name, number):
    command = [*COMMAND, "lab", "up", "--name", name, "--edges", "8"]
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, text=True, process_group=0, preexec_fn=heed_interrupts
    ) as starting:
        _, namespace = keeper_and_namespace(name)
        wait_for(lambda: (labs_folder() / name / "e1/ovs-vswitchd.pid").exists(), "a switch")
        os.killpg(starting.pid, number)
        assert "Traceback" not in starting.stderr.read()
    assert_gone(name, namespace)


def test_a_lab_whose_keeper_is_killed_leaves_nothing(name):
    assert lab("up", "--name", name, "--edges", "1", "--hosts", "1").returncode == 0
    keeper, namespace = keeper_and_namespace(name)
    os.kill(keeper, signal.SIGKILL)
    assert_gone(name, namespace)


def test_a_daemon_that_cannot_start_is_quoted(name):
    failed = lab("up", "--name", name, "--edges", "1", "--central-flags=--group-size 0")
    assert failed.returncode == 1
    assert "'0' is not a whole number" in failed.stderr
    assert name not in living_labs()


# Each folder of the root is mounted into the new one, but for /run.
CHROOT = """
root=$1 how=$2 && shift 2
[ "$how" = plain ] || mount -t tmpfs none "$root"
mkdir "$root/run"
for entry in /*; do
    if [ -L "$entry" ]; then cp -P "$entry" "$root"
    elif [ -d "$entry" ] && [ "$entry" != /run ]; then
        mkdir "$root$entry" && mount --rbind "$entry" "$root$entry"
    fi
done
mount -t tmpfs none /run
chroot "$root" sh -ec 'echo inside >/run/mark; "$@" up --edges 1 --hosts 1 >&2
    trap "$* down" EXIT; "$@" exec h1 cat /run/mark' sh "$@" || true
ls -A /run
"""


@pytest.mark.parametrize("how", ["mounted", "plain"])
def test_in_a_chroot_a_lab_stays_inside_or_is_refused_at_once(tmp_path, how):
    require_lab()
    script = ["unshare", "--mount", "sh", "-ec", CHROOT, "sh", tmp_path, how, *COMMAND, "lab"]
    environment = os.environ | {"LAZYCTRL_LABS": "/run/labs"}
    done = subprocess.run(script, capture_output=True, text=True, env=environment)
    assert done.stdout.replace("mount\n", "") == ("inside\n" if how == "mounted" else ""), done.stderr
    assert ("mount --rbind DIR DIR" in done.stderr) == (how == "plain")
