import itertools
from collections import Counter, defaultdict

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lazyctrl.central.group.regrouping import Regrouping
from lazyctrl.edge.group.designated import Designated
from lazyctrl.edge.outbox import Outbox
from lazyctrl.sim.control.costs import FIRST_ADDRESS, Cost, StandInSigner, flow_reports
from lazyctrl.sim.control.experiment import Run, Scenario, simulate
from lazyctrl.sim.control.plane import Census
from lazyctrl.sim.control.routes import Routes
from lazyctrl.sim.control.traffic import tunneled
from lazyctrl.traffic import Flows, Placement, Site, Trace
from lazyctrl.wire.links.link import encode
from lazyctrl.wire.links.messages import Settings, State
from support.algorithms.flow_by_flow import Network

SWITCHES = [f"s{number}" for number in range(6)]
HALVES = SWITCHES[:3], SWITCHES[3:]


def routes_of(time, src, dst, weight=None, hosts=24, batch=10**9):
    """Host h is on switch h mod 6, and each twelve hosts are a tenant."""
    sites = {f"h{host}": Site(SWITCHES[host % 6], 1 + host // 12) for host in range(hosts)}
    weight = np.ones(len(time)) if weight is None else weight
    flows = Flows(np.asarray(time, float), np.int32(src), np.int32(dst), np.asarray(weight, float))
    batches = [flows[first : first + batch] for first in range(0, len(flows), batch)]
    return Routes(Trace("test", "generated", lambda *_: batches, endpoints=sites), Placement(sites))


def random_routes(random, count=400, **options):
    src = random.integers(24, size=count)
    dst = src // 12 * 12 + np.minimum(random.geometric(0.3, count) - 1, 11)
    return routes_of(
        np.sort(random.uniform(0, 120, count)), src, dst, random.integers(1, 3, count), **options
    )


def random_plan(random):
    order = random.permutation(SWITCHES).tolist()
    groups = [order[:3], order[3:5], order[5:]]
    return groups, {order[5]: order[:2], order[3]: order[2:3]}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("bits", [1, 28])
@pytest.mark.parametrize("rules", ["host", "flow"])
def test_the_fast_path_equals_the_daemons_objects_driven_flow_by_flow(rules, bits, seed):
    random = np.random.default_rng(seed)
    routes, settings = random_routes(random), Settings("lazy", rules, 20, bits)
    scenario = Scenario(settings, 3, *random_plan(random), Regrouping())
    fast = Run(routes, Census(routes.sites, settings), scenario, 10, 13)
    slow = Network(routes.sites, scenario)
    (flows,) = tunneled(routes.trace, routes.sites)
    for step in routes.steps(routes.trace, 0, 10):
        if step.start and random.random() < 0.4:
            plan = random_plan(random)
            fast.regroup(*plan, step.start)
            slow.regroup(*plan, step.start)
        outcome, before = fast.forward(step), (slow.central.router.requests.total(), slow.strays)
        part = flows[flows.time // 10 == step.start // 10]
        rows = zip(part.src.tolist(), part.dst.tolist(), part.time, part.weight, strict=True)
        counted = sum(
            slow.send(src, dst, time) for src, dst, time, weight in rows for _ in range(int(weight))
        )
        expected = slow.central.router.requests.total() - before[0], counted, slow.strays - before[1]
        assert tuple(column.sum() for column in outcome) == expected
    assert slow.delivered == flows.weight.sum()
    assert (slow.strays > 0) == (bits == 1)


@pytest.mark.parametrize("rules", ["host", "flow"])
def test_normal_mode_equals_the_daemons_objects_too(rules):
    routes = random_routes(np.random.default_rng(0))
    scenario = Scenario(Settings("normal", rules, 7), 3, HALVES, {})
    slow = Network(routes.sites, scenario)
    (flows,) = tunneled(routes.trace, routes.sites)
    for row in np.repeat(np.arange(len(flows)), flows.weight.astype(int)):
        slow.send(int(flows.src[row]), int(flows.dst[row]), flows.time[row])
    assert (
        simulate(routes, {"": scenario})["scenarios"][""]["requests"] == slow.central.router.requests.total()
    )


def test_results_do_not_depend_on_how_the_trace_is_batched():
    scenarios = {"": Scenario(Settings(idle_timeout=10, filter_bits=1), 3, HALVES, {})}
    whole, pieces = (simulate(random_routes(np.random.default_rng(1), batch=n), scenarios) for n in (400, 7))
    assert whole == pieces


def test_a_rule_lives_while_it_is_used_and_idles_out_after():
    routes = routes_of([0, 59, 118, 179], [0] * 4, [4] * 4)
    result = simulate(routes, {"": Scenario(Settings(), 3, HALVES, {})}, 60)["scenarios"][""]
    assert result["requests_by_bin"] == [1, 0, 1]


def test_years_of_silence_in_a_trace_are_skipped():
    routes = routes_of([0, 10**10], [0, 1], [4, 5])
    report = simulate(routes, {"": Scenario(Settings(), 3, HALVES, {}, Regrouping())})
    assert report["flows_by_bin"][0] == report["flows_by_bin"][-1] == 1
    assert len(report["flows_by_bin"]) <= 30


def test_dynamic_groups_follow_a_shift_that_static_groups_miss():
    random, count = np.random.default_rng(0), 20_000
    time = np.sort(random.uniform(0, 2000, count))
    circles = np.where(time[:, None, None] < 500, [[0, 1, 2], [3, 4, 5]], [[0, 1, 5], [3, 4, 2]])
    side, one = random.integers(2, size=count), random.integers(3, size=count)
    src, dst = (circles[np.arange(count), side, end % 3] for end in (one, one + 1))
    settings = Settings(rules="flow")
    scenarios = {
        name: Scenario(settings, 3, HALVES, {}, how) for name, how in (("s", None), ("d", Regrouping()))
    }
    static, dynamic = simulate(routes_of(time, src, dst), scenarios, 500)["scenarios"].values()
    assert static["requests_by_bin"][0] == 0 and static["requests_by_bin"][3] > 3000
    assert dynamic["requests_by_bin"][2:] == [0, 0]
    assert dynamic["regroupings_by_bin"] == [0, 1, 0, 0] and dynamic["switches_moved"] == 2
    assert dynamic["state"]["regrouping"]["peer_bytes"] > static["state"]["regrouping"]["peer_bytes"] == 0


@given(
    st.dictionaries(
        st.tuples(st.integers(0, 1), st.integers(0, 39), st.integers(0, 39)),
        st.sampled_from([1, 127, 128, 255, 256, 65_535, 65_536, 2**32]),
    ),
    st.integers(0, 20),
)
def test_flow_reports_cost_what_the_real_messages_encode_to(counts, block):
    counts |= {(0, edge, peer): 1 for edge in range(block) for peer in range(block)}
    designated, expected = np.arange(40) // 20 * 20, Cost()
    for period in (0, 1):
        rows, outbox = defaultdict(dict), Outbox()
        relays = {edge: Designated(outbox) for edge in (0, 20)}
        for (when, edge, peer), count in counts.items():
            if when == period:
                rows[edge][FIRST_ADDRESS + peer] = count
        for edge, row in rows.items():
            message = StandInSigner().seal(FIRST_ADDRESS + edge, State(flows={FIRST_ADDRESS + edge: row}))
            expected.peer(len(encode(message)), edge not in relays)
            relays[designated[edge]].gather_sealed(*message.sealed)
        for relay in relays.values():
            relay.report_flows()
        for message in outbox.central:
            expected.central(len(encode(message)))
    table = np.array([(*key, count) for key, count in sorted(counts.items())], np.int64).reshape(-1, 4)
    assert flow_reports(table[:, 0], table[:, 1], table[:, 3], designated) == expected


@given(st.lists(st.floats(0, 3), min_size=1, max_size=30))
def test_fractional_weights_become_whole_flows_with_their_sum_kept(weights):
    count = len(weights) + 1
    routes = routes_of(range(count), [0] * count, [1] * count, [1, *weights], batch=4)
    whole = Flows.join(list(tunneled(routes.trace, routes.sites, Counter()))).weight
    assert (whole % 1 == 0).all() and abs(whole.sum() - 1 - sum(weights)) <= 0.5 + 1e-9


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("budget", [3, 1000])
@pytest.mark.parametrize("rules", ["host", "flow"])
def test_guests_on_demand_equal_the_daemons_objects_too(rules, budget, seed):
    """For the first minute, after which an edge with a full budget drops what it has not used."""
    routes = random_routes(np.random.default_rng(seed))
    settings = Settings("lazy", rules, 20, filters=budget)
    scenario = Scenario(settings, 3, HALVES, {})
    fast, slow = (
        Run(routes, Census(routes.sites, settings), scenario, 10, 13),
        Network(routes.sites, scenario),
    )
    (flows,) = tunneled(routes.trace, routes.sites)
    for step in itertools.islice(routes.steps(routes.trace, 0, 10), 6):
        before, part = slow.central.router.requests.total(), flows[flows.time // 10 == step.start // 10]
        for row in np.repeat(np.arange(len(part)), part.weight.astype(int)):
            slow.send(int(part.src[row]), int(part.dst[row]), part.time[row])
        assert fast.forward(step).requests.sum() == slow.central.router.requests.total() - before
    sizes = [edge.filters.gfib.size() for edge in slow.edges.values()]
    assert fast.result(60)["gfib_bytes"] == {"mean": np.mean(sizes), "max": max(sizes)}
    assert any(edge.filters.on_demand for edge in slow.edges.values())


def test_a_run_from_the_middle_starts_with_the_guests_of_the_hour_before():
    routes = routes_of([0, 2000, 4000, 4001], [0] * 4, [3, 4, 9, 10])
    result = simulate(routes, {"": Scenario(Settings(filters=1000), 3, HALVES, {})}, 1, 4000)["scenarios"][""]
    assert result["requests_by_bin"] == [1, 0] and result["uncovered_flows"] == 1


def test_the_peak_of_a_gfib_outlasts_its_guests():
    routes = routes_of([0, 0, 9000], [0] * 3, [3, 4, 1])
    result = simulate(routes, {"": Scenario(Settings(filters=1000), 3, HALVES, {})})["scenarios"][""]
    assert result["peak_gfib_bytes"]["max"] == 2 * result["gfib_bytes"]["max"]


def test_a_guest_is_kept_for_an_hour_after_its_last_flow():
    routes = routes_of([0, 3000, 6000, 10_000], [0] * 4, [4, 10, 4, 10])
    result = simulate(routes, {"": Scenario(Settings(filters=1000), 3, HALVES, {})}, 3000)["scenarios"][""]
    assert result["requests_by_bin"] == [1, 0, 0, 1]
