"""A lab of many real edges replays the busiest part of a matrix. Needs root.

By default that is 64 edges of the LazyCtrl authors' matrix, if it is at hand.
"""

import os
import time
from pathlib import Path

from benchmarks.figures import DATA, PATCHED, Figure, main
from lazyctrl.cli.labs.demo import HOSTS_PER_SWITCH, local_traffic
from lazyctrl.cli.output import progress
from lazyctrl.grouping import group
from lazyctrl.lab.network import Lab
from lazyctrl.lab.replay.player import Replay
from lazyctrl.lab.replay.script import make_script
from lazyctrl.lab.spec import Spec
from lazyctrl.traffic import draw_flows, read_matrix

MATRIX = DATA / "traffic" / "lazyctrl-272.graph"


def _memory_in_use() -> float:
    sizes = {line.split()[0]: int(line.split()[1]) for line in Path("/proc/meminfo").read_text().splitlines()}
    return (sizes["MemTotal:"] - sizes["MemAvailable:"]) / 1024


def _idle_seconds() -> float:
    return float(Path("/proc/uptime").read_text().split()[1])


def measure(args):
    edges, flows = (16, 2000) if args.quick else (args.edges, args.flows)
    limit = min(edges // 4, 46)
    matrix = read_matrix(MATRIX).busiest(edges) if MATRIX.exists() else local_traffic(edges, limit, seed=0)
    script = make_script(
        *draw_flows(matrix, flows, duration=1e-3, hosts_per_switch=HOSTS_PER_SWITCH), edges, flows
    )
    grouping = group(matrix, limit)
    base = Spec(["e1"], ovs=str(PATCHED))
    replay = Replay(script, grouping.groups, base=base, rules="flow", rate=1000)
    progress(f"starting {edges} edges, for {MATRIX.name if MATRIX.exists() else 'a generated matrix'}")
    started, before = time.monotonic(), _memory_in_use()
    with Lab.up(replay.spec("lazy")) as lab:
        yield Figure(f"{edges} real edges come up", "s", [time.monotonic() - started])
        idle = _idle_seconds()
        time.sleep(3)
        yield Figure("at rest they take", "cores", [os.cpu_count() - (_idle_seconds() - idle) / 3])
        yield Figure("and", "MB", [_memory_in_use() - before])
        progress(f"up after {time.monotonic() - started:.0f} s; introducing {len(script.hosts):,} hosts")
        replay.prepare(lab)
        progress(f"replaying after {time.monotonic() - started:.0f} s")
        counts = replay.play(lab)
    wrong = flows - counts["delivered"] + counts["duplicated"] + counts["misdelivered"]
    yield Figure("lost, duplicated or misdelivered", f"of {flows:,} flows", [wrong], at_most=0)
    yield Figure("sent", "flows a second", [counts["flows_per_second"]])


if __name__ == "__main__":
    main(measure, __doc__, edges=64, flows=20_000)
