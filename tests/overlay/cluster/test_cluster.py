"""A cluster of controllers on real etcd and real bridges. `lazyctrl drill` times it; these check outcomes."""

import contextlib
import json
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from lazyctrl.cli.main import main
from lazyctrl.lab.drills.cluster import DRILLS, cluster_spec, masters, pool_spec
from lazyctrl.lab.drills.frame import perform
from lazyctrl.lab.drills.handovers import hand_over, handover_spec
from lazyctrl.lab.faults import frozen, killed
from lazyctrl.lab.streams import ALWAYS_NEW, Streams
from lazyctrl.lab.waiting import wait_for
from support.labs import answers, new_hosts, running_spec


@pytest.fixture(scope="module")
def cluster():
    spec = cluster_spec()
    spec.central_flags += ["--misses", "20"]
    with running_spec(spec) as lab:
        yield lab


@pytest.fixture
def lab(cluster):
    cluster.settle()
    return cluster


def command(lab, capsys, *words, at=None):
    status = main([*words, "--api", lab.api(at), "--json"])
    output = capsys.readouterr()
    return json.loads(output.out) if status == 0 else output.err


def across(lab):
    """A stream in which every packet needs e1's master."""
    return Streams(lab, [(lab.spec.hosts[0], lab.spec.hosts[2])], rate=50, connections=ALWAYS_NEW)


def other_than(lab, name):
    return next(other for other in lab.spec.controllers if other != name)


def test_a_group_migrates_as_a_unit_whichever_controller_is_asked(lab, capsys):
    with across(lab) as stream:
        for asked in lab.spec.controllers:
            target = other_than(lab, masters(lab)["e1"])
            assert sorted(command(lab, capsys, "migrate", "e1", target, at=asked)["seconds"]) == ["e1", "e2"]
            assert (masters(lab)["e1"], masters(lab)["e2"]) == (target, target)
            stream.await_flow()
        assert stream.finish()[1:5] == (0, 0, 0, 0)
    roles = "ovs-vsctl", "--bare", "--columns=role", "list", "Controller"
    wait_for(
        lambda: sorted(lab.run("e1", *roles).split()) == ["master", "slave", "slave"], "the roles to show"
    )


def test_a_move_waits_for_one_that_is_under_way(lab):
    targets = [name for name in lab.spec.controllers if name != masters(lab)["e1"]]
    with ThreadPoolExecutor() as pool:
        moves = pool.map(lambda name: lab.ask("/migrate", edge="e1", controller=name), 2 * targets)
        assert [move["controller"] for move in moves] == 2 * targets


def test_wrong_names_are_refused_with_the_right_ones(lab, capsys):
    assert "there is no edge named 'e9'" in command(lab, capsys, "migrate", "e9", "c1")
    assert "these are: c1, c2, c3" in command(lab, capsys, "migrate", "e1", "c9")


def test_draining_or_stopping_the_leader_loses_nothing(lab, capsys):
    with across(lab) as stream:
        for stop in (False, True):
            leader = lab.status()["leader"]
            lab.ask("/migrate", edge="e1", controller=leader)
            if stop:
                lab.sandbox.stop(leader, "central", signal.SIGTERM)
                lab.start(leader, "central")
            else:
                command(lab, capsys, "cluster", "drain", leader)
                assert leader not in masters(lab).values()
                assert "is being drained" in command(lab, capsys, "migrate", "e1", leader)
                command(lab, capsys, "cluster", "drain", leader, "--undo")
            lab.settle()
            assert lab.status()["leader"] != leader
        assert stream.finish()[1:3] == (0, 0)


@pytest.mark.parametrize("name", [name for name in DRILLS if name != "grow-shrink"])
def test_the_drill_ends_as_it_should(lab, name):
    assert perform(name, DRILLS[name], lab).faults == []


@pytest.mark.parametrize("policy", ["load-informing", "lbdc-dm", "elasticon"])
def test_other_policies_relieve_a_hot_spot_live(lab, capsys, policy):
    command(lab, capsys, "cluster", "policy", policy)
    try:
        wait_for(lambda: lab.status()["policy"] == policy, "the policy")
        assert perform("hot-spot", DRILLS["hot-spot"], lab).faults == []
    finally:
        command(lab, capsys, "cluster", "policy", "default")


@contextlib.contextmanager
def stopping_in(phase, lab):
    """A migration waits for a frozen switch at the role request, and for a frozen etcd at the commit."""
    processes = [("e1", "ovs-vswitchd")] if phase == 1 else [(node, "etcd") for node in lab.spec.etcd_nodes()]
    with contextlib.ExitStack() as stack:
        for node, process in processes:
            stack.enter_context(frozen(lab, node, process))
        yield


@pytest.mark.parametrize("phase", [1, 4])
@pytest.mark.parametrize("victim", ["source", "target"])
def test_a_migration_survives_the_death_of_either_end(lab, victim, phase):
    leader = lab.status()["leader"]
    source, target = (name for name in lab.spec.controllers if name != leader)
    lab.ask("/migrate", edge="e1", controller=source)
    dead = source if victim == "source" else target
    migration = [*lab.commands.central(leader)[:4], "migrate", "e1", target, "--api", lab.api(leader)]
    with across(lab) as stream:
        with stopping_in(phase, lab):
            lab.sandbox.start(leader, "migrate", migration)
            wait_for(
                lambda: (
                    lab.status(leader)["migrations"]["under_way"]
                    or not lab.sandbox.is_running(leader, "migrate")
                ),
                "it",
            )
            lab.sandbox.stop(dead, "central")
        stream.await_flow(packets=10)
        wait_for(lambda: lab.status(leader)["edges"][0]["master"] not in (dead, None), "a live master")
        assert stream.finish().duplicated == 0
    lab.start(dead, "central")


def test_new_hosts_and_flows_are_served_while_etcd_is_down(lab):
    with killed(lab, "etcd1", "etcd"), killed(lab, "etcd2", "etcd"), killed(lab, "etcd3", "etcd"):
        wait_for(lambda: not lab.status()["store"]["up"], "the outage to be noticed")
        one, two = new_hosts(lab, "e1", "e5", announced=False)
        wait_for(lambda: "198.18.1.5" in lab.status("e1")["tenants"][str(one.tenant)], "the tenant's edges")
        assert answers(lab, one, two.ip)
        with pytest.raises(OSError, match="etcd"):
            lab.ask("/migrate", edge="e1", controller=other_than(lab, masters(lab)["e1"]))


@pytest.mark.parametrize("configuration", ["consistency", "performance"])
def test_migrations_under_load_answer_each_packet_in_once(configuration):
    with running_spec(handover_spec(configuration)) as lab:
        run = hand_over(lab, 100, rate=5000)
    assert run.sent > 100
    assert (run.answered if configuration == "consistency" else sorted(run.answered)) == list(range(run.sent))


def test_the_cluster_recovers_when_the_store_goes_back_to_an_old_copy():
    with running_spec(handover_spec()) as lab:
        data, old = (lab.sandbox.folder / "etcd1" / name for name in ("data", "old"))
        with killed(lab, "etcd1", "etcd"):
            lab.run("etcd1", "cp", "-a", data, old)
        lab.settle()
        for _ in range(3):
            wait_for(
                lambda: lab.ask("/migrate", edge="e1", controller=other_than(lab, masters(lab)["e1"])),
                "a migration",
            )
        epoch = lab.status()["edges"][0]["epoch"]
        with killed(lab, "etcd1", "etcd"):
            lab.run("etcd1", "sh", "-ec", 'rm -r "$0"; mv "$1" "$0"', data, old)
        wait_for(lambda: lab.status()["edges"][0]["epoch"] > epoch, "a later epoch")
        lab.settle()
        one, two = new_hosts(lab, "e1", "e2")
        lab.settle()
        assert answers(lab, one, two.ip)


def test_the_pool_grows_and_shrinks_and_the_bridges_follow():
    with running_spec(pool_spec()) as lab:
        result = perform("grow-shrink", DRILLS["grow-shrink"], lab)
        assert (result.faults, result.verdict.startswith("pool 1, 2")) == ([], True)
        wait_for(
            lambda: lab.run("e1", "ovs-vsctl", "get-controller", "br-int").split() == ["ssl:198.18.0.1:6653"],
            "the list",
        )


def test_controllers_claim_new_edges_themselves_under_lbdc_di():
    spec = handover_spec()
    spec.central_flags += ["--balance", "lbdc-di"]
    with running_spec(spec) as lab:
        assert answers(lab, *lab.spec.hosts[:1], lab.spec.hosts[1].ip)
        assert lab.status()["policy"] == "lbdc-di"
