"""What `tune` reports, beside a count that shares no code with it."""

import numpy as np
import pytest

from lazyctrl.grouping import group
from lazyctrl.sim.control import tune as sweeps
from lazyctrl.sim.control.routes import Routes
from lazyctrl.traffic import Flows, Placement, Site, Trace, draw_flows, open_trace
from lazyctrl.wire.links.messages import Settings
from support.algorithms.uncovered import flows_of, share_of_row


@pytest.fixture
def check(monkeypatch):
    plans = {}

    def briefly(matrix, limit, filters, seed):
        plans[limit, filters] = group(matrix, limit, filters=filters, seed=seed, budget=0.02)
        return plans[limit, filters]

    monkeypatch.setattr(sweeps, "group", briefly)

    def check(trace, placement, limits, rules="host", replies=False):
        routes, settings = Routes(trace, placement, replies), Settings(rules=rules, filters=1000)
        report = sweeps.tune(routes, settings, limits, None, [28])
        flows = flows_of(trace, placement, replies)
        for row in report["settings"]:
            share = share_of_row(row, report, flows, plans)
            assert row["flow_share"] == share, row["flags"]
            assert rules == "host" or row["request_share"] == share
        assert {row["guests"] for row in report["settings"]} == {"none", "planned", "on demand"}

    return check


@pytest.mark.parametrize("replies", [False, True])
@pytest.mark.parametrize("rules", ["host", "flow"])
@pytest.mark.parametrize("seed", range(3))
def test_flows_left_equal_a_count_flow_by_flow(check, seed, rules, replies):
    """The pattern turns halfway, so that guests come and go."""
    random, count = np.random.default_rng(seed), 1500
    sites = {f"h{host}": Site(f"s{host % 16}") for host in range(48)}
    time = np.sort(random.uniform(0, 12_000, count))
    src, dst = ((random.zipf(1.6, (2, count)) + [[0], [5]] * (1 + (time > 7000))) % 48).astype(np.int32)
    trace = Trace("test", "generated", lambda *_: [Flows(time, src, dst, np.ones(count))], endpoints=sites)
    check(trace, Placement(sites), [2, 7], rules, replies)


@pytest.mark.parametrize("name", ["cisco-g7.csv.gz", "lazyctrl-272.graph"])
def test_and_so_they_do_on_public_traffic(check, public_data, name):
    trace = open_trace(public_data / "traffic" / name)
    check(trace if trace.timed else draw_flows(trace, 20_000, duration=1000)[0], Placement(), [8, 16])
