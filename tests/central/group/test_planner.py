import itertools
import random

import pytest

from lazyctrl.central.api.status import describe
from lazyctrl.central.group.planner import Planner
from lazyctrl.central.group.regrouping import Regrouping
from support.centrals import Network

WINDOW = 20.0


def run(network, planner, seconds, **pressures):
    """Returns the sizes of the groups."""
    central = network.central
    for _ in range(seconds):
        for name, pressure in pressures.items():
            network.keepalive(int(name[1:]), pressure=pressure)
        for _ in range(5):
            network.tick(**{name: {"pressure": pressure} for name, pressure in pressures.items()})
        if planner.is_due(network.now):
            planner.done(planner.job()(), network.now)
    network.sent(100)
    return sorted(map(len, central.groups.members))


def planned(groups, **options):
    network = Network(groups, window=WINDOW, **options)
    return network, Planner(network.central, Regrouping(WINDOW))


def test_planned_guests_go_to_the_edge_that_sends():
    network = Network([[1], [2], [3], [4]], window=WINDOW)
    network.central.assigner.limit = 1
    planner = Planner(network.central, Regrouping(WINDOW, filters=1))
    network.central.measurements.add({1: {2: 90_000}, 2: {3: 10_000}, 4: {2: 50_000}}, local=False)
    assert planner.job()().guests == {"e1": ("e2",), "e2": ("e3",), "e4": ("e2",)}


def test_a_second_of_full_load_changes_nothing():
    network, planner = planned([range(1, 47), range(47, 93)])
    run(network, planner, 1, e1=1.0)
    assert run(network, planner, 30, e1=0.0) == [46, 46]
    assert network.central.assigner.agreed == {}


def test_lasting_pressure_limits_that_edges_own_group_and_the_status_says_so_until_it_ends():
    network, planner = planned([range(1, 47), range(47, 93)])
    sizes = run(network, planner, 70, e1=0.7)
    status = describe(network.central, "central", network.now)
    (limit,) = {edge["limit"] for edge in status["edges"]} - {46}
    own = next(group for group in status["groups"] if "e1" in group["members"])
    assert 23 <= len(own["members"]) <= own["limit"] == limit <= 36
    assert sizes[-1] == 46 and len(sizes) <= 4
    run(network, planner, 40, e1=0.74)
    regroupings = network.central.assigner.regroupings
    for pressure in (0.66, 0.74) * 3:
        run(network, planner, 20, e1=pressure)
    assert network.central.assigner.regroupings == regroupings
    run(network, planner, 60, e1=0.0)
    assert network.central.assigner.agreed == {}


@pytest.mark.parametrize("seed", range(5))
def test_each_plan_keeps_every_edges_own_limit_and_no_other(seed):
    rng = random.Random(seed)
    pressures = {f"e{edge}": rng.uniform(0.75, 1) for edge in rng.sample(range(1, 13), 2)}
    network, planner = planned([range(1, 13), range(13, 25)])
    for group in (range(1, 13), range(13, 25)):
        for one, other in itertools.permutations(group, 2):
            network.central.measurements.add({one: {other: rng.randint(1, 99)}}, local=True)
    run(network, planner, 45, **pressures)
    central = network.central
    assert central.assigner.agreed.keys() == pressures.keys()
    assert sorted(itertools.chain(*central.groups.members)) == sorted(central.edges.by_name)
    assert all(
        len(members) <= central.assigner.limit_of(name)
        for members in central.groups.members
        for name in members
    )
    assert {f"e{edge}" for edge in range(13, 25)} in map(set, central.groups.members)
