"""Migrations of a real bridge under numbered packet-ins, and the death of either end in each phase."""

import contextlib
import math
import sys
from pathlib import Path

import pytest

from lazyctrl.lab.commands import COMMAND
from lazyctrl.lab.drills.cluster import masters
from lazyctrl.lab.drills.handovers import Source, hand_over, handover_spec
from lazyctrl.lab.network import Lab
from lazyctrl.lab.waiting import wait_for
from support.labs import require_lab, running_spec

FAULTY_CENTRAL = Path(__file__).with_name("faulty_central.py")


@pytest.mark.parametrize("configuration", ["consistency", "performance"])
def test_migrations_under_load_answer_each_packet_in_once(configuration):
    with running_spec(handover_spec(configuration)) as lab:
        run = hand_over(lab, 100, rate=5000)
    assert run.sent > 100
    assert (run.answered if configuration == "consistency" else sorted(run.answered)) == list(range(run.sent))


class Faulty(Lab):
    def trigger(self, node):
        return self.sandbox.folder / node / "die-at"

    def launch(self, node, process):
        if process != "central":
            return super().launch(node, process)
        words = self.commands.central(node)[len(COMMAND) :]
        argv = [sys.executable, "-P", FAULTY_CENTRAL, self.trigger(node), *words]
        return self.sandbox.start(node, process, argv, self.machines.environment(node))


@pytest.fixture(scope="module")
def lab():
    spec = handover_spec()
    spec.controllers, spec.central_flags = ["c1", "c2", "c3"], [*spec.central_flags, "--misses", "10"]
    require_lab(spec)
    with Faulty.up(spec) as lab:
        yield lab
        assert lab.crashed() == []


def followers(lab):
    """The first of them is e1's master."""

    def are_ready():
        """One that has just restarted takes no bridge until it is fit and connected to it."""
        fit = [one for one in lab.status()["controllers"] if one["up"] and not one["unfit"]]
        return [one["bridges"] for one in fit] == [len(lab.spec.edges)] * len(lab.spec.controllers)

    lab.settle()
    wait_for(are_ready, "all controllers")
    leader = lab.status()["leader"]
    source, target = (name for name in lab.spec.controllers if name != leader)
    wait_for(lambda: lab.ask("/migrate", edge="e1", controller=source), "the first move")
    return source, target


def await_answers(stream):
    later = stream.sent + 20
    wait_for(lambda: max(stream.answered, default=0) > later, "answers")


@pytest.mark.parametrize("step", [f"{end} {phase}" for end in ("source", "target") for phase in range(1, 5)])
def test_the_death_of_either_end_doubles_no_answer_and_leaves_one_master(lab, step):
    source, target = followers(lab)
    victim = source if step.startswith("source") else target
    leader = lab.status()["leader"]
    stream = Source(lab, *lab.spec.hosts, rate=500, window=1 << 30)
    lab.trigger(victim).write_text(step)
    try:
        with stream.running(lost=math.inf):
            await_answers(stream)
            with contextlib.suppress(OSError):
                lab.ask("/migrate", edge="e1", controller=target)
            wait_for(lambda: not lab.sandbox.is_running(victim, "central"), "its death")
            wait_for(lambda: lab.status(leader)["edges"][0]["master"] not in (victim, None), "a live master")
            await_answers(stream)
        assert len(set(stream.answered)) == len(stream.answered)
        roles = "ovs-vsctl", "--bare", "--columns=role", "find", "Controller", "is_connected=true"
        wait_for(lambda: sorted(lab.run("e1", *roles).split()) == ["master", "slave"], "one master")
    finally:
        lab.sandbox.stop(victim, "central")
        lab.start(victim, "central")


def test_no_packet_in_waits_for_an_etcd_that_stalls_and_the_move_is_recorded_later(lab):
    source, target = followers(lab)
    stream = Source(lab, *lab.spec.hosts, rate=500)
    with stream.running(), lab.freeze("etcd1", "etcd"):
        for name in (target, source, target):
            lab.ask("/migrate", edge="e1", controller=name)
            await_answers(stream)
        assert lab.status()["store"]["unrecorded"]
    assert stream.answered == list(range(stream.sent))
    wait_for(lambda: lab.status()["store"]["up"] and not lab.status()["store"]["unrecorded"], "the record")
    assert masters(lab)["e1"] == target
