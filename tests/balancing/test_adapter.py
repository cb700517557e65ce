import itertools
import random

import pytest

from lazyctrl.balancing import (
    DISTRIBUTED,
    POLICIES,
    Adapter,
    Controller,
    Decision,
    Problem,
    Switch,
    make_peer,
)
from lazyctrl.balancing.network import Network
from support.algorithms.balancing import problem_of

CAPACITY = 1000
BOOT_SECONDS = 3


class Cluster:
    """Groups whose loads are measured each second with noise, and a provider that takes time."""

    def __init__(self, size, groups, seed, policy="default", noise=0.15, **limits):
        self.chance, self.noise, self.policy = random.Random(seed), noise, policy
        self.adapter = Adapter(policy, **limits)
        self.names = (f"c{n}" for n in itertools.count())
        self.pool = list(itertools.islice(self.names, size))
        self.master = {f"g{n}": self.pool[n % size] for n in range(groups)}
        self.machines, self.booting, self.sizes = {}, [], [size]
        self.now = self.migrations = 0

    def run(self, seconds, loads):
        self.loads = dict(zip(self.master, loads, strict=True))
        for _ in range(seconds):
            self.now += 1
            self.pool += [next(self.names) for ready in self.booting if ready == self.now]
            switches = (
                Switch(name, load * max(0, self.chance.gauss(1, self.noise)), self.master[name])
                for name, load in self.loads.items()
            )
            problem = Problem(tuple(Controller(name, CAPACITY) for name in self.pool), tuple(switches))
            decision = self.adapter.step(problem, self.now, keep=["c0"])
            for move in decision.migrations or self.between_controllers(problem):
                assert self.master[move.switch] == move.source
                self.master[move.switch] = move.target
                self.migrations += 1
            if decision.grow:
                self.booting.append(self.now + BOOT_SECONDS)
            if decision.retire:
                assert decision.retire not in ("c0", *self.master.values())
                self.pool.remove(decision.retire)
            if len(self.pool) != self.sizes[-1]:
                self.sizes.append(len(self.pool))

    def between_controllers(self, problem):
        if self.policy not in DISTRIBUTED:
            return []
        self.machines = {c: self.machines.get(c) or make_peer(self.policy, c, CAPACITY) for c in self.pool}
        return Network(problem, self.machines).round(self.now)

    def peak(self):
        return max(sum(self.loads[g] for g in self.master if self.master[g] == c) for c in self.pool)


@pytest.mark.parametrize("policy", [policy for policy in POLICIES if policy != "lbdc-di"])
@pytest.mark.parametrize("seed", range(4))
def test_a_hot_spot_is_relieved_within_three_seconds_and_then_left_alone(policy, seed):
    cluster = Cluster(3, 18, seed, policy, noise=0.1)
    cluster.run(10, [20] * 18)
    cluster.run(1, [30, 20, 20] * 6)  # it begins just before a measurement
    cluster.run(2, [160, 20, 20] * 6)
    assert cluster.peak() <= (800 if policy == "load-informing" else 660)
    cluster.run(10, [160, 20, 20] * 6)
    settled = cluster.migrations
    cluster.run(40, [160, 20, 20] * 6)
    if policy == "elasticon":
        # Its single moves can stop with three hot groups together, until noise opens a way out.
        assert cluster.peak() <= 480
        assert cluster.migrations - settled <= 5
    else:
        assert cluster.migrations == settled


@pytest.mark.parametrize(
    "loads",
    [[12, 0, 0] * 4, [100] * 12, [110, 100, 95] * 4, [190] * 12, [700] + [0.5] * 11],
    ids=["trivial", "even", "nearly even", "even and busy", "one huge group"],
)
@pytest.mark.parametrize("seed", range(3))
def test_noise_alone_moves_nothing(loads, seed):
    cluster = Cluster(3, 12, seed)
    cluster.run(300, loads)
    assert cluster.migrations == 0


def test_a_spike_of_one_measurement_moves_nothing_and_starts_nothing():
    cluster = Cluster(2, 8, 1, smallest=2, largest=5)
    for _ in range(3):
        cluster.run(15, [100] * 8)
        cluster.run(1, [900, 100] * 4)
    cluster.run(15, [100] * 8)
    assert (cluster.migrations, cluster.sizes) == (0, [2])


@pytest.mark.parametrize("policy", ["default", "elasticon", "lbdc-cm-naive", "lbdc-dm", "load-informing"])
@pytest.mark.parametrize("seed", range(3))
def test_the_pool_grows_under_load_and_shrinks_after_without_oscillating(policy, seed):
    cluster = Cluster(1, 24, seed, policy, largest=8)
    for total in (200, 700, 1200, 1900, 2600):
        cluster.run(40, [total / 24] * 24)
        assert cluster.peak() < 0.9 * CAPACITY
    for total in (1900, 1200, 700, 200):
        cluster.run(40, [total / 24] * 24)
    assert cluster.sizes == [1, 2, 3, 4, 3, 2, 1]


@pytest.mark.parametrize("total", range(400, 2500, 150))
def test_no_steady_load_makes_the_pool_turn_round(total):
    for size in (1, 6):
        cluster = Cluster(size, 12, total, noise=0.25, largest=8)
        cluster.run(200, [total / 12] * 12)
        assert cluster.sizes == sorted(cluster.sizes, reverse=size > 1)


def test_the_pool_does_not_grow_for_a_group_that_no_controller_could_carry():
    cluster = Cluster(2, 4, 1, largest=8)
    cluster.run(60, [1200, 20, 20, 20])
    assert cluster.sizes == [2]


def test_the_pool_stays_within_its_limits():
    cluster = Cluster(1, 12, 1, smallest=2, largest=3)
    cluster.run(60, [500] * 12)
    cluster.run(90, [1] * 12)
    assert cluster.sizes == [1, 2, 3, 2]


def test_a_controller_that_never_starts_is_asked_for_again_after_the_timeout():
    adapter, problem = Adapter(largest=4), problem_of(100, a=[45, 45])
    assert [now for now in range(70) if adapter.step(problem, now).grow] == [2, 32, 62]


def test_a_failed_drain_is_repeated_and_the_leaving_controller_is_given_nothing():
    adapter, problem = Adapter(largest=4), problem_of(100, a=[4, 4], b=[5])
    decisions = [adapter.step(problem, now) for now in range(16)]
    assert [decision.retire for decision in decisions if decision.retire] == ["b"]
    assert [(m.switch, m.source, m.target) for d in decisions for m in d.migrations] == [("b0", "b", "a")] * 2
    hot = problem_of(100, a=[30, 30, 30], b=[])
    assert all(adapter.step(hot, now) == Decision() for now in range(16, 25))


def test_switches_with_no_controller_are_placed_at_once_and_nothing_else_moves():
    problem = problem_of(100, a=[1, 1, 1], b=[], c=[1, 1]).without("c")
    assert {(m.switch, m.target) for m in Adapter().step(problem, 0).migrations} == {("c0", "b"), ("c1", "b")}


def test_capacities_are_required():
    with pytest.raises(ValueError, match="capacities"):
        Adapter().step(problem_of(a=[1]), 0)
