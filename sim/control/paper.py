"""The experiments behind the LazyCtrl paper's figures 6, 7 and 8."""

import math
import time
from collections.abc import Callable
from typing import Any

from ...grouping import group
from ...traffic import synthetic, to_matrix
from ...traffic.generate.synthetic import PROFILES

HOSTS_PER_SWITCH = 24  # 6,509 hosts on 272 switches
HOST_PAIRS = 3  # for each pair of switches: 11,602 pairs of hosts talked, over 4,748 pairs of switches
REDUCTION = (0.61, 0.82)
UPDATES_PER_HOUR = {"real": 10, "expanded": 34}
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
