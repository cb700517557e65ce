import pytest

from lazyctrl.sim.control.paper import Latencies, steady_latency


def test_the_steady_latency_spreads_each_first_packets_delay_over_all_packets_of_two_hours():
    scenarios = {
        "normal": {"requests_by_bin": [100, 300, 50], "lookups_by_bin": [0, 0, 0]},
        "static": {"requests_by_bin": [10, 30, 0], "lookups_by_bin": [90, 270, 50]},
    }
    report = {"bin": 3600, "flows_by_bin": [100, 300, 50], "scenarios": scenarios}
    normal, lazy = steady_latency(report, Latencies(1.0, 1.5, 3.0), 10)["scenarios"].values()
    assert normal["ms_by_bin"] == pytest.approx([1.2, 1.2])
    assert lazy["ms_by_bin"] == pytest.approx([1 + (40 * 2 + 360 * 0.5) / 4000, 1.05])
    assert lazy["reduction"] == pytest.approx(1 - (1 + 285 / 4500) / 1.2)
