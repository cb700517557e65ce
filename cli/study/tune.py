"""`lazyctrl tune`: would grouping help this network, and at what size?"""

import argparse
import csv
import math
import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from ...bloom import BITS_PER_KEY
from ...sim.control.tune import LIMITS, default_limits, tune
from ...traffic.write import output_file
from ...wire.links.messages import Settings
from ..output import print_json, print_table, progress
from ..values import number, whole
from .inputs import open_input
from .studies import add_study_arguments, check_outputs, routes_of, timed

T = TypeVar("T")

_SAMPLE = 2_000_000
_FEW_FLOWS = 3  # for each switch
_COLUMNS = {
    "limit": "{limit}",
    "filters": "{filters}",
    "bits": "{filter_bits:g}",
    "requests": "{requests:,}",
    "of normal": "{request_share:.1%}",
    "flows left": "{flow_share:.1%}",
    "by chance": "{chance_share:.1%}",
    "G-FIB B": "{gfib_bytes:,}",
    "false pos.": "{false_positive_rate:.4%}",
    "peer B/s": "{peer_bytes_per_second:,.0f}",
    "B/change: peer+central": "{host_change_peer_bytes:,}+{host_change_central_bytes:,}",
}


def _list_of(parse: Callable[[str], T]) -> Callable[[str], list[T]]:
    return lambda text: [parse(part) for part in text.strip(", ").split(",")]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    limits = ",".join(map(str, LIMITS))
    add("--limits", type=_list_of(whole(1, 1001)), metavar="N,...", help=f"group size limits ({limits})")
    add(
        "--filters",
        type=_list_of(whole(0, 1000)),
        metavar="N,...",
        help="budgets of filters for each edge; 0 tries no guests (default: those of the larger limits)",
    )
    add(
        "--filter-bits",
        type=_list_of(number(0.01, 256)),
        default=[BITS_PER_KEY],
        metavar="BITS,...",
        help=f"for each address ({BITS_PER_KEY:g})",
    )
    add("--max-bytes", type=whole(1, 2**40), metavar="N", help="the largest G-FIB to recommend")
    add(
        "--fit",
        type=number(1, 99),
        default=50.0,
        metavar="PERCENT",
        help="the earlier flows, to group on (50)",
    )
    add("--csv", type=Path, metavar="FILE", help="write a row for each setting")
    add_study_arguments(parser, f"FILE's, from 20 a pair up to {_SAMPLE:,}")


def run(args: argparse.Namespace) -> int:
    check_outputs(args, args.csv)
    trace, placement = open_input(args)
    routes = routes_of(*timed(args, trace, placement, _SAMPLE))
    report = tune(
        routes,
        Settings(rules=args.rules or "host", idle_timeout=args.idle_timeout),
        args.limits or default_limits(len(routes.sites.switches)),
        args.filters,
        args.filter_bits,
        args.fit / 100,
        args.max_bytes or math.inf,
        args.seed,
        progress,
    )
    report["timed"] = trace.timed
    if args.csv:
        with output_file(str(args.csv)) as file:
            writer = csv.DictWriter(file, [*report["settings"][0], "recommended"], lineterminator="\n")
            writer.writeheader()
            writer.writerows(
                row | {"recommended": int(row is report["recommended"])} for row in report["settings"]
            )
    if args.plot:
        from ...sim.control.tune_plot import draw

        draw(report).savefig(args.plot)
    if args.json:
        print_json(report)
    else:
        _print(report)
    return 0


def _print(report: dict[str, Any]) -> None:
    print(
        "Simulated: {switches:,} switches, {hosts:,} hosts, {rules} rules.\n"
        "Grouped on the first {fitted_flows:,} flows. The other {scored_flows:,} make {normal_requests:,}"
        " requests in normal mode.\n".format_map(report)
    )
    print_table(
        ["", *_COLUMNS],
        (
            [
                "*" * (row is report["recommended"]),
                *(cell.format_map(row | {"filters": row["filters"] or "-"}) for cell in _COLUMNS.values()),
            ]
            for row in report["settings"]
        ),
    )
    notes = [report["verdict"]]
    if not report["timed"]:
        notes.append("The file has no times, so this cannot tell whether its pattern lasts.")
    if report["fitted_flows"] < _FEW_FLOWS * report["switches"]:
        notes.append(
            "These are few flows for so many switches: a longer trace may show locality that this cannot."
        )
    if report["hosts"] == report["switches"]:
        flags = "--host-map or --subnet" + (
            "" if report["timed"] else ", or --hosts-per-switch for a matrix,"
        )
        notes.append(f"Each switch has one host here. {flags} would put several on each.")
    for note in notes:
        print("\n" + textwrap.fill(note, 100, break_on_hyphens=False))
