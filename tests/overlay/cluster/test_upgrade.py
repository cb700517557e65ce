"""What a release has stored still opens, and its daemons work beside today's."""

import functools
import itertools
import signal

import pytest

from lazyctrl.lab.drills.fabric import is_dark
from lazyctrl.lab.network import Lab
from lazyctrl.lab.spec import FabricSpec, Host, Spec
from lazyctrl.lab.streams import ALWAYS_NEW, Streams, all_pairs
from lazyctrl.lab.waiting import wait_for
from support.labs import DATAPATH, PATIENT, answers, located, new_hosts, require_lab
from support.patched_ovs import best_prefix
from support.release import RELEASES, unpack

EDGES = ["e1", "e2", "e3", "e4"]


class Upgrading(Lab):
    """Its daemons are the release's until they are upgraded."""

    release = None
    upgraded = frozenset()

    def launch(self, node, process):
        if process not in ("agent", "central") or node in self.upgraded:
            return super().launch(node, process)
        argv = self.commands.agent(node) if process == "agent" else self.commands.central(node)
        environment = self.machines.environment(node) | {"PYTHONPATH": str(self.release)}
        return self.sandbox.start(node, process, argv, environment)

    def upgrade(self, node):
        process = "agent" if node in EDGES else "central"
        self.sandbox.stop(node, process, signal.SIGTERM)
        self.upgraded |= {node}
        self.start(node, process)
        return wait_for(lambda: self.status(node), f"the new {process}")

    def is_new(self, edge):
        return "oversized" in self.status(edge)["counters"]


@pytest.fixture(scope="module", params=RELEASES)
def release(request, tmp_path_factory):
    return unpack(request.param, tmp_path_factory.mktemp("release"))


@pytest.fixture
def start(release):
    def start(*flags, **more):
        hosts = [Host(f"h{n}", edge, n, announced=n % 2 == 0) for n, edge in enumerate(EDGES, 1)]
        spec = Spec(EDGES, [EDGES[:2], EDGES[2:]], hosts=hosts, datapath=DATAPATH, **more)
        spec.central_flags, spec.ovs, spec.stock_edges = [*PATIENT, *flags], best_prefix(), ["e1", "e4"]
        require_lab(spec)
        return type("OfRelease", (Upgrading,), {"release": release}).up(spec)

    return start


def check_new_hosts_find_each_other(lab):
    hosts = new_hosts(lab, *EDGES, announced=False)
    lab.settle()
    assert all(answers(lab, one, two.ip) for one, two in itertools.combinations(hosts, 2))
    moved = lab.move_host(hosts[0], "e4", announced=False)
    assert answers(lab, moved, hosts[1].ip)
    wait_for(lambda: located(lab, moved) == ["e4"], "the move")
    for host in (moved, *hosts[1:]):
        lab.remove_host(host)


@pytest.mark.parametrize(
    "order",
    [[["central"], ["e1", "e3"], ["e2", "e4"]], [["e2", "e4"], ["e1", "e3"], ["central"]]],
    ids=["central first", "edges first"],
)
def test_a_rolling_upgrade_loses_no_packet_and_each_mixture_works(start, order):
    with start() as lab:
        assert not any(map(lab.is_new, EDGES))
        for nodes in order:
            with Streams(lab, all_pairs(lab.spec.hosts), 10) as streams:
                for node in nodes:
                    lab.upgrade(node)
                    lab.settle()
                tally = streams.finish()
            assert (tally.lost, tally.duplicated, tally.strays) == (0, 0, 0)
            if nodes is not order[-1]:
                check_new_hosts_find_each_other(lab)
        assert all(map(lab.is_new, EDGES))
        lab.check_tables()
        assert lab.crashed() == []


def test_a_running_cluster_is_upgraded_one_daemon_at_a_time_and_loses_no_packet(start):
    """While the controllers take turns, two streams also ask e1's master with every packet."""
    controllers = ["c1", "c2", "c3"]
    with start(
        "--static-groups", "--rules", "flow", "--idle-timeout", "2", controllers=controllers, etcd=1
    ) as lab:
        lab.spec.central_flags += ["--no-guests"]  # which only the new daemons get, and know
        pairs = all_pairs(lab.spec.hosts)
        with Streams(lab, pairs, 10) as steady:
            with Streams(lab, pairs[1:3], 20, ALWAYS_NEW) as fresh:
                for node in controllers:
                    lab.upgrade(node)
                    lab.settle()
                    for target in ("c1", "c2", "c3", "c1", "c3", "c2", "c1"):  # each pair, both ways
                        move = functools.partial(lab.ask, "/migrate", edge="e1", controller=target)
                        wait_for(move, "a move")
                        fresh.await_flow()
                tallies = [fresh.finish()]
            for node in EDGES:
                lab.upgrade(node)
                lab.settle()
            tallies.append(steady.finish())
        assert [(one.lost, one.duplicated, one.strays) for one in tallies] == [(0, 0, 0)] * 2
        assert all(map(lab.is_new, EDGES)) and all("unfit" in one for one in lab.status()["controllers"])
        lab.check_tables()
        assert lab.crashed() == []


@pytest.mark.parametrize("etcd", [0, 1], ids=["in SQLite", "in etcd"])
def test_what_the_release_has_stored_opens_whole(start, etcd):
    def own(status):
        hosts = sorted((one["tenant"], one["mac"], one["ips"], one["port"]) for one in status["hosts"])
        return hosts, status["group"], status["filters"], status["tenants"], status["known_edges"]

    def centrals():
        groups = [(one["members"], one["designated"], one["backups"]) for one in lab.status()["groups"]]
        return groups, sorted(lab.status(route="/hosts")["hosts"], key=str)

    with start(etcd=etcd) as lab:
        assert all(answers(lab, one, two.ip) for one, two in all_pairs(lab.spec.hosts))
        lab.settle()
        at_edge, at_central = own(lab.status("e1")), centrals()
        assert all(ips for _, _, ips, _ in at_edge[0]) and len(at_central[1]) == 4
        state = lab.sandbox.folder / "e1/state/edge.json"
        wait_for(lambda: all(str(one) in state.read_text() for one in at_edge[2].values()), "the state file")
        for edge in EDGES[1:]:
            lab.sandbox.stop(edge, "agent")
        with lab.freeze("e1", "agent"):
            lab.upgrade("central")
            wait_for(lambda: centrals() == at_central, "central's records")
        lab.sandbox.stop("central", "central")
        lab.upgrade("e1")
        wait_for(lambda: own(lab.status("e1")) == at_edge, "the agent's state")
        assert lab.is_new("e1")


def test_a_fabric_sleeps_and_fails_over_with_old_and_new_agents_under_either_central(start):
    def routes(edge):
        return {one["route"] for one in lab.status(edge)["fabric"]["flow_sets"]}

    def failed():
        return [
            (one["lower"], one["upper"])
            for one in lab.status()["fabric"]["links"]
            if one["state"] == "failed"
        ]

    with start(fabric=FabricSpec("leaf-spine", 3, settings={"hold": 1})) as lab:
        old, new = lab.spec.hosts[:2]
        for node, table in (("e2", "pod"), ("central", "to:e1")):
            lab.upgrade(node)
            lab.settle()
            wait_for(lambda: is_dark(lab, "s2"), "the spare spine to sleep")
            with Streams(lab, [(old, new), (new, old)], 100, connections=64) as streams:
                wait_for(lambda: routes("e1") == routes("e2") == {"s0", "s1"}, "flow-sets on both spines")
                assert {one["table"] for one in lab.status("e2")["fabric"]["flow_sets"]} == {table}
                with lab.cut("s0", "e2"):
                    wait_for(lambda: ("e2", "s0") in failed() and not is_dark(lab, "s2"), "the spare to wake")
                    streams.await_flow(packets=64)
                    with Streams(lab, [(old, new), (new, old)], 200, connections=64) as later:
                        later.await_flow(packets=64)
                        assert later.finish().lost == 0
                wait_for(lambda: not failed(), "the link to be found mended")
