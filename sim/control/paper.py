"""The experiments behind the LazyCtrl paper's figures 6 to 9."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...grouping import group
from ...traffic import synthetic, to_matrix
from ...traffic.generate.synthetic import PROFILES

HOSTS_PER_SWITCH = 24  # 6,509 hosts on 272 switches
HOST_PAIRS = 3  # for each pair of switches: 11,602 pairs of hosts talked, over 4,748 pairs of switches
REDUCTION = (0.61, 0.82)
UPDATES_PER_HOUR = {"real": 10, "expanded": 34}
LATENCY_SAVED = 0.1
LATENCY_BIN = 7200  # seconds
GROUP_COUNTS = (5, 10, 20, 40, 80, 140)
_SAMPLE = 3_000_000  # flows, some 25 for each pair of hosts


def grouping_quality(scale: float, seed: int, progress: Callable[[str], None]) -> dict[str, list[Any]]:
    """Figure 6: the traffic between groups, and the time to find them, by the number of groups."""
    results: dict[str, list[Any]] = {}
    for name in PROFILES:
        progress(f"figure 6: grouping {name}")
        matrix = to_matrix(*synthetic(name, scale, round(_SAMPLE * scale), seed=seed))
        results[name] = []
        for limit in dict.fromkeys(math.ceil(len(matrix.names) / count) for count in GROUP_COUNTS):
            began = time.process_time()
            grouping = group(matrix, limit, seed=seed)
            results[name].append(
                {
                    "limit": limit,
                    "groups": len(grouping.groups),
                    "inter_group_share": grouping.inter_group_share,
                    "cpu_seconds": round(time.process_time() - began, 2),
                }
            )
    return results


class Latencies(NamedTuple):
    """Milliseconds that a packet takes: by a rule, with a lookup in the G-FIB, and by way of central."""

    ruled: float
    looked_up: float
    asked: float


def steady_latency(report: dict[str, Any], latencies: Latencies, packets: float) -> dict[str, Any]:
    """Figure 9: the mean latency of all packets over each two hours, if each flow has so many `packets`.

    Only a flow's first packet can need a lookup or central, and central has no queue.
    """
    step = max(LATENCY_BIN // report["bin"], 1)

    def summed(counts: list[int]) -> Any:
        return np.add.reduceat(np.array(counts, float), range(0, len(counts), step))

    sent, series = packets * summed(report["flows_by_bin"]), {}
    for name, result in report["scenarios"].items():
        extra = summed(result["requests_by_bin"]) * (latencies.asked - latencies.ruled)
        extra += summed(result["lookups_by_bin"]) * (latencies.looked_up - latencies.ruled)
        series[name] = {
            "ms_by_bin": (latencies.ruled + extra / np.maximum(sent, 1)).tolist(),
            "ms": latencies.ruled + extra.sum() / sent.sum(),
        }
    for one in series.values():
        one["reduction"] = 1 - one["ms"] / series["normal"]["ms"]
    return {
        "bin": step * report["bin"],
        "packets": packets,
        "latencies": latencies._asdict(),
        "scenarios": series,
    }
