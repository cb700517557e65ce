import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lazyctrl.sim.control.advice import COSTS, advise, cheapest_near_best
from lazyctrl.sim.control.tune_plot import draw


def row(limit, requests, mean=None, filters=None, **more):
    """Of 1,000 in normal mode."""
    mean = mean or 10 * limit
    return {
        "limit": limit,
        "filters": filters,
        "guests": "planned" if filters else "none",
        "filter_bits": 28,
        "flags": f"--group-size {limit}",
        "groups": 9,
        "requests": requests,
        "request_share": requests / 1000,
        "flow_share": requests / 1000,
        "chance_share": 0.9,
        "gfib_bytes": 1000,
        "mean_gfib_bytes": mean,
        "false_positive_rate": 1e-13,
        "peer_bytes_per_second": 600,
        "host_change_bytes": 30 * limit,
    } | more


def advised(*rows, **more):
    report = {"switches": 300, "talking_switches": 300, "fitted_flows": 5000, "scored_flows": 5000}
    report |= {"rules": "host", "settings": rows} | more
    return report | advise(report, math.inf)


def test_a_small_gain_does_not_buy_four_times_the_mean_gfib():
    rows = row(8, 800), row(8, 520, 200, 63), row(46, 700), row(46, 505, 800, 63)
    assert advised(*rows)["recommended"] is rows[1]


def test_a_large_gain_does():
    assert advised(row(8, 500), row(46, 100))["recommended"]["limit"] == 46


@given(st.lists(st.tuples(st.integers(0, 1000), *[st.integers(0, 4)] * len(COSTS)), min_size=1, max_size=12))
def test_no_setting_within_5_percent_of_the_choice_is_cheaper_all_round(figures):
    keys = [cost.key for cost in COSTS]
    rows = [row(8, requests) | dict(zip(keys, costs, strict=True)) for requests, *costs in figures]
    chosen = cheapest_near_best(rows, COSTS)
    for other in rows:
        if other["requests"] <= 1.05 * chosen["requests"]:
            differences = [other[key] - chosen[key] for key in keys]
            assert max(differences) > 0 or not any(differences)


@pytest.mark.parametrize(
    ("rows", "ends"),
    [
        ([row(8, 600), row(16, 100)], ["larger --limits"]),
        ([row(8, 600), row(16, 0)], []),
        ([row(8, 600), row(16, 100), row(32, 100)], []),
        ([row(8, 600), row(300, 1)], []),
        ([row(8, 100), row(16, 100)], ["smaller --limits"]),
        ([row(2, 600), row(2, 100, filters=15), row(4, 500)], ["larger --filters", "--groups"]),
    ],
)
def test_a_best_setting_at_the_end_of_the_sweep_is_pointed_out(rows, ends):
    warnings = advised(*rows)["warnings"]
    assert len(warnings) == len(ends) and all(end in text for end, text in zip(ends, warnings, strict=True))


@pytest.mark.parametrize(
    ("requests", "size"),
    [(0, {"talking_switches": 3}), (0, {"scored_flows": 29}), (890, {"fitted_flows": 400})],
)
def test_a_small_trace_gets_no_verdict_either_way(requests, size):
    report = advised(row(8, requests), **size)
    assert report["recommended"] is None and "too small to tell" in report["verdict"]


def test_holding_nearly_every_filter_is_not_taken_for_locality():
    report = advised(row(8, 890), row(8, 0, filters=1000, guests="on demand", chance_share=0.02))
    assert report["recommended"] is None and "100.0% fewer requests" in report["verdict"]


@pytest.mark.parametrize(("rate", "panels"), [(1e-13, 3), (1e-4, 4)])
def test_the_plot_has_no_panel_of_zeros(rate, panels):
    labels = [axes.get_xlabel() for axes in draw(advised(row(8, 100, false_positive_rate=rate))).axes]
    assert len(labels) == panels and any("false positives" in label for label in labels) == (panels == 4)
