"""A lab of many real edges replays the busiest part of a matrix, beside the simulator. Needs root.

By default that is all 272 switches of the LazyCtrl authors' matrix, if it is at hand. The lab takes 13 GB.
"""

import os
import time
from pathlib import Path

from benchmarks.figures import DATA, PATCHED, Figure, main
from lazyctrl.cli.daemons.central import FILTERS, GROUP_SIZE
from lazyctrl.cli.labs.demo import HOSTS_PER_SWITCH, local_traffic
from lazyctrl.cli.output import progress
from lazyctrl.grouping import group
from lazyctrl.lab.network import Lab
from lazyctrl.lab.replay.player import Replay
from lazyctrl.lab.replay.script import make_script
from lazyctrl.lab.spec import Spec
from lazyctrl.sim.control.experiment import Scenario, simulate
from lazyctrl.sim.control.routes import Routes
from lazyctrl.traffic import draw_flows, read_matrix
from lazyctrl.wire.links.messages import Settings

MATRIX = DATA / "traffic" / "lazyctrl-272.graph"
AT_REST = 10  # seconds


def _memory_in_use() -> float:
    sizes = {line.split()[0]: int(line.split()[1]) for line in Path("/proc/meminfo").read_text().splitlines()}
    return (sizes["MemTotal:"] - sizes["MemAvailable:"]) / 1024


def _cpu_seconds(lab: Lab) -> float:
    """Of all of its processes."""
    tasks = lab.sandbox.proc("central", "central").parent.glob("[0-9]*/task/*/schedstat")
    return sum(int(path.read_text().split()[0]) for path in tasks) / 1e9


def measure(args):
    edges, flows = (16, 2000) if args.quick else (args.edges, args.flows)
    limit = min(edges // 4, GROUP_SIZE)
    matrix = read_matrix(MATRIX).busiest(edges) if MATRIX.exists() else local_traffic(edges, limit, seed=0)
    drawn = draw_flows(matrix, flows, duration=flows / args.rate, hosts_per_switch=HOSTS_PER_SWITCH)
    script, groups = make_script(*drawn, edges, flows), group(matrix, limit).groups
    scenario = Scenario(Settings(filters=FILTERS), limit, groups, {})
    simulated = simulate(Routes(*drawn), {"lazy": scenario})["scenarios"]["lazy"]["requests"]
    base = Spec(["e1"], ovs=str(PATCHED), central_flags=["--group-size", str(limit)])
    replay = Replay(script, groups, base=base, rate=2 * args.rate)
    edges = len(replay.edges)
    progress(f"starting {edges} edges, for {MATRIX.name if MATRIX.exists() else 'a generated matrix'}")
    started, before = time.monotonic(), _memory_in_use()
    with Lab.up(replay.spec("lazy"), f"big-{os.getpid()}") as lab:
        yield Figure(f"{edges} real edges come up", "s", [time.monotonic() - started], at_most=600)
        progress(f"up after {time.monotonic() - started:.0f} s; introducing {len(script.hosts):,} hosts")
        introduced = time.monotonic()
        replay.prepare(lab)
        yield Figure(f"they learn {len(script.hosts):,} hosts", "s", [time.monotonic() - introduced])
        used = _cpu_seconds(lab)
        time.sleep(AT_REST)
        yield Figure("then they take", "cores", [(_cpu_seconds(lab) - used) / AT_REST])
        yield Figure("and", "MB", [_memory_in_use() - before])
        progress(f"replaying after {time.monotonic() - started:.0f} s")
        counts = replay.play(lab)
    for flaw in counts["flawed"]:
        progress(str(flaw))
    wrong = flows - counts["delivered"] + counts["duplicated"] + counts["misdelivered"]
    yield Figure("lost, duplicated or misdelivered", f"of {flows:,} flows", [wrong], at_most=0)
    yield Figure("sent", "flows a second", [counts["flows_per_second"]])
    yield Figure("median latency", "ms", [counts["latency_ms"]["all"]["median"]])
    yield Figure("requests", "at central", [counts["requests"]], "simulated", [simulated], 1.05, 0.95)


if __name__ == "__main__":
    main(measure, __doc__, edges=272, flows=100_000, rate=500)
