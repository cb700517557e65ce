"""`lazyctrl tune` with its default flags on each public trace, beside a count of the flows one by one.

The exit status is 1 if a share differs from the count, or if a cheaper setting is as good as the chosen one.
"""

import contextlib
import io
import json
import sys
import time
from collections.abc import Iterator
from unittest.mock import patch

from benchmarks.figures import DATA, Figure, main
from lazyctrl.cli.main import main as lazyctrl
from lazyctrl.cli.output import progress
from lazyctrl.cli.study import tune as command
from lazyctrl.grouping import group
from lazyctrl.sim.control import tune as sweeps
from lazyctrl.traffic import open_trace
from lazyctrl.traffic.readers.formats import CURVE
from tests.support.algorithms.uncovered import flows_of, share_of_row

COSTS = "mean_gfib_bytes", "false_positive_rate", "peer_bytes_per_second", "host_change_bytes"


def examine(name: str, *flags: str) -> Iterator[Figure]:
    plans, started = {}, time.process_time()

    def recorded(matrix, limit, filters, seed):
        plans[limit, filters] = group(matrix, limit, filters=filters, seed=seed)
        return plans[limit, filters]

    with (
        patch.object(sweeps, "group", recorded),
        patch.object(command, "routes_of", wraps=command.routes_of) as routes_of,
        contextlib.redirect_stdout(io.StringIO()) as printed,
    ):
        if lazyctrl(["tune", str(DATA / "traffic" / name), "--json", *flags]):
            raise ValueError(f"tune refused {name}")
    yield Figure(f"{name}: tune", "s of CPU", [time.process_time() - started])
    report = json.loads(printed.getvalue())
    progress(f"{name}: {report['verdict']}")
    flows, rows = flows_of(*routes_of.call_args.args), report["settings"]
    errors = [abs(row["flow_share"] - share_of_row(row, report, flows, plans)) for row in rows]
    yield Figure(f"{name}: flows left, of {len(rows)} settings", "most error", [max(errors)], at_most=0)
    if chosen := report["recommended"]:
        rivals = [row for row in rows if row["requests"] <= 1.05 * chosen["requests"]]
        differences = [[row[cost] - chosen[cost] for cost in COSTS] for row in rivals]
        cheaper = sum(min(its) < 0 and max(its) <= 0 for its in differences)
        yield Figure(f"{name}: {chosen['flags']}", "% of normal's requests", [100 * chosen["request_share"]])
        yield Figure(f"{name}: within 5% of it and cheaper", "settings", [cheaper], at_most=0)


def measure(args):
    paths = sorted((DATA / "traffic").glob("*"))
    if not paths:
        progress(f"there are no traces in {DATA / 'traffic'}")
    for path in paths:
        if open_trace(path).format != CURVE:
            yield from examine(path.name, *["--limits", "8,16"] * args.quick)


if __name__ == "__main__":
    sys.exit(any(figure.met is False for figure in main(measure, __doc__)))
