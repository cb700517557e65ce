"""Each policy, each kind of load and each kind of pool, live. The drills check who decided, and the loads."""

import math
import shlex

import pytest

from lazyctrl.balancing import POLICIES
from lazyctrl.cli.main import main
from lazyctrl.lab.drills.cluster import DRILLS, cluster_spec, masters, pool_spec
from lazyctrl.lab.drills.frame import perform
from lazyctrl.lab.drills.handovers import Source, handover_spec
from lazyctrl.lab.network import Lab
from lazyctrl.lab.waiting import wait_for
from support.labs import answers, require_lab, running_spec


@pytest.fixture(scope="module")
def lab():
    spec = cluster_spec(etcd=1)
    spec.central_flags += ["--misses", "20"]
    with running_spec(spec) as lab:
        yield lab


@pytest.mark.parametrize("policy", [one for one in POLICIES if one != "lbdc-di"])  # which ignores load
def test_the_policy_relieves_a_hot_spot(lab, policy):
    assert main(["cluster", "policy", policy, "--api", lab.api()]) == 0
    wait_for(lambda: lab.status()["policy"] == policy, "the policy")
    assert perform("hot-spot", DRILLS["hot-spot"], lab).faults == []


def test_controllers_claim_new_edges_themselves_under_lbdc_di():
    spec = handover_spec()
    spec.central_flags += ["--balance", "lbdc-di"]
    with running_spec(spec) as lab:
        assert answers(lab, lab.spec.hosts[0], lab.spec.hosts[1].ip)
        assert all(edge["placed_by"] == f"{edge['master']}: lbdc-di" for edge in lab.status()["edges"])


def test_with_no_stated_capacity_the_load_is_cpu():
    spec = handover_spec()
    spec.central_flags, spec.managed = ["--static-groups", "--no-guests", "--misses", "40"], spec.edges
    with running_spec(spec) as lab:
        for edge in spec.edges:
            lab.ask("/migrate", edge=edge, controller="c1")
        one, two = (Source(lab, *hosts, rate=20_000) for hosts in (spec.hosts, spec.hosts[::-1]))
        with one.running(math.inf), two.running(math.inf):
            wait_for(lambda: set(masters(lab).values()) == {"c1", "c2"}, "a move")
            wait_for(
                lambda: all(
                    one["load"] and one["load"] / one["capacity"] == pytest.approx(one["cpu"], abs=0.01)
                    for one in lab.status()["controllers"]
                ),
                "both to bear a load, which is their CPU",
            )
        moved = next(edge for edge in lab.status()["edges"] if edge["master"] == "c2")
        assert moved["placed_by"].endswith(": default")


class Hooked(Lab):
    """Its pool is run by a hook, which notes each call."""

    def launch(self, node, process):
        if process != "central":
            return super().launch(node, process)
        argv, folder = list(map(str, self.commands.central(node))), self.sandbox.folder / node
        del argv[argv.index("--pool") : argv.index("--pool") + 2]
        own = f'--listen {self.spec.spare_addresses(node)[0]} --name "$LAZYCTRL_NAME" --api none'
        (folder / "hook").write_text(
            f'echo "$LAZYCTRL_ACTION $LAZYCTRL_NAME $LAZYCTRL_ADDRESS" >> {folder}/calls\n'
            '[ "$LAZYCTRL_ACTION" = start ] || exit 0\n'
            f"timeout 120 {shlex.join(argv)} {own} --state-dir {folder}/pooled > {folder}/pooled.log 2>&1 &\n"
        )
        argv += ["--pool-hook", f"sh {folder}/hook", "--pool-max", "2"]
        return self.sandbox.start(node, process, argv, self.machines.environment(node))


@pytest.mark.parametrize("kind", [Lab, Hooked], ids=["--pool", "--pool-hook"])
def test_the_pool_grows_and_shrinks_and_the_bridges_follow(kind):
    require_lab(spec := pool_spec())
    with kind.up(spec) as lab:
        result = perform("grow-shrink", DRILLS["grow-shrink"], lab)
        assert (result.faults, result.verdict.startswith("pool 1, 2")) == ([], True)
        listed = "ovs-vsctl", "get-controller", "br-int"
        wait_for(lambda: lab.run("e1", *listed).split() == ["ssl:198.18.0.1:6653"], "the list")
        if kind is Hooked:
            calls = ["start", "pool-1", "stop", "pool-1", spec.spare_addresses("c1")[0]]
            wait_for(
                lambda: (lab.sandbox.folder / "c1/calls").read_text().split() == calls, "the hook's calls"
            )
        assert lab.crashed() == []
