"""A cluster of controllers on real etcd and real bridges. `lazyctrl drill` times it; these check outcomes."""

import json
import signal
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from lazyctrl.cli.main import main
from lazyctrl.lab.drills.cluster import DRILLS, cluster_spec, masters
from lazyctrl.lab.drills.frame import perform
from lazyctrl.lab.drills.handovers import handover_spec
from lazyctrl.lab.streams import ALWAYS_NEW, Streams
from lazyctrl.lab.waiting import wait_for
from lazyctrl.wire.layout import API_PORT
from support.labs import answers, located, new_hosts, running_spec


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


@pytest.mark.parametrize("name", [name for name, drill in DRILLS.items() if drill.spec is cluster_spec])
def test_the_drill_ends_as_it_should(lab, name):
    assert perform(name, DRILLS[name], lab).faults == []


def test_hosts_that_come_and_go_write_nothing_to_the_store(lab):
    def revisions():
        listing = lab.run(
            "etcd1", *lab.commands.etcdctl("etcd1"), "get", "--prefix", "/lazyctrl/state", "-w", "json"
        )
        return {one["key"]: one["mod_revision"] for one in json.loads(listing)["kvs"]}

    def churn():
        before = revisions()
        for host in new_hosts(lab, *lab.spec.edges, tenant=lab.spec.hosts[0].tenant):
            wait_for(lambda host=host: located(lab, host), "the host")
            lab.remove_host(host)
        lab.settle()
        return revisions() == before

    assert len(revisions()) > len(lab.spec.edges)
    assert churn() or churn()  # the first round may meet the writes of an earlier failover


def test_new_hosts_and_flows_are_served_while_etcd_is_down(lab):
    with lab.stop("etcd1", "etcd"), lab.stop("etcd2", "etcd"), lab.stop("etcd3", "etcd"):
        wait_for(lambda: not lab.status()["store"]["up"], "the outage to be noticed")
        one, two = new_hosts(lab, "e1", "e5", announced=False)
        wait_for(lambda: "198.18.1.5" in lab.status("e1")["tenants"][str(one.tenant)], "the tenant's edges")
        assert answers(lab, one, two.ip)
        assert "etcd does not answer" in str(lab.status()["warnings"])


def test_the_cluster_recovers_when_the_store_goes_back_to_an_old_copy():
    with running_spec(handover_spec()) as lab:
        data, old = (lab.sandbox.folder / "etcd1" / name for name in ("data", "old"))
        with lab.stop("etcd1", "etcd"):
            lab.run("etcd1", "cp", "-a", data, old)
        lab.settle()
        for _ in range(3):
            wait_for(
                lambda: lab.ask("/migrate", edge="e1", controller=other_than(lab, masters(lab)["e1"])),
                "a migration",
            )
        epoch = lab.status()["edges"][0]["epoch"]
        with lab.stop("etcd1", "etcd"):
            lab.run("etcd1", "sh", "-ec", 'rm -r "$0"; mv "$1" "$0"', data, old)
        key = f"/lazyctrl/cluster/master/{lab.spec.address('e1')}"
        wait_for(
            lambda: str(epoch) in lab.run("etcd1", *lab.commands.etcdctl("etcd1"), "get", key), "the record"
        )
        lab.settle()
        one, two = new_hosts(lab, "e1", "e2")
        lab.settle()
        assert answers(lab, one, two.ip)


def test_of_two_controllers_with_one_name_that_start_without_etcd_one_is_refused():
    def says(node, words):
        return words in lab.sandbox.log(node, "central").read_text()

    with running_spec(handover_spec()) as lab:
        for node in lab.spec.controllers:
            lab.sandbox.stop(node, "central", signal.SIGTERM)
        with lab.stop("etcd1", "etcd"):
            lab.start("c1", "central")
            lab.sandbox.start("c2", "central", [*lab.commands.central("c2"), "--name", "c1"])
            for node in lab.spec.controllers:
                wait_for(lambda node=node: says(node, "no member of etcd answers"), "it to wait for etcd")
        (refused,) = wait_for(
            lambda: [node for node in lab.spec.controllers if not lab.sandbox.is_running(node, "central")],
            "a refusal",
        )
        assert says(refused, "a controller named 'c1' already runs at")
        wait_for(lambda: all(edge["up"] for edge in lab.status()["edges"]), "the other to serve")


def test_a_controller_that_finds_its_api_port_taken_says_so(lab):
    name = other_than(lab, lab.status()["leader"])
    lab.sandbox.stop(name, "central", signal.SIGTERM)
    with lab.sandbox.inside(name):
        taken = socket.create_server(("127.0.0.1", API_PORT))
    with taken:
        lab.start(name, "central")
        wait_for(
            lambda: f"{API_PORT} is taken" in lab.sandbox.log(name, "central").read_text(), "the warning"
        )
