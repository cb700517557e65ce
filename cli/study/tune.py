"""`lazyctrl tune`: would grouping help this network, and at what size?"""

import argparse
import csv
import math
import textwrap
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

from ...bloom import BITS_PER_KEY
from ...sim.control.tune import LIMITS, default_limits, tune
from ...traffic.write import output_file
from ...wire.links.messages import Settings
from ..daemons.central import FILTERS
from ..output import print_json, print_table, progress
from ..values import number, whole
from .inputs import open_input
from .studies import add_study_arguments, check_outputs, routes_of, timed, treatment_of_replies

T = TypeVar("T")

_SAMPLE = 2_000_000
_COLUMNS = {  # each with its cell, and its meaning
    "limit": ("{limit}", "the most edges in a group (central's --group-size)"),
    "guests": (
        "{guests}",
        "filters from outside the group: none (--no-guests), on demand (central's default), or planned"
        " within a budget of filters for each edge (--filters), with what is left of it on demand",
    ),
    "bits": ("{filter_bits:g}", "of a filter, for each address (--filter-bits)"),
    "requests": ("{requests:,}", "at central, from the later flows"),
    "of normal": ("{request_share:.1%}", "the same, as a share of normal mode's"),
    "flows left": ("{flow_share:.1%}", "later flows whose edge had no filter for their destination"),
    "by chance": ("{chance_share:.1%}", "the same, had each edge held as many filters at random"),
    "G-FIB B": ("{mean_gfib_bytes:,}", "bytes of filters on an edge, on average, at their peak"),
    "fullest": ("{gfib_bytes:,}", "the same, on the fullest edge"),
    "false pos.": ("{false_positive_rate:.4%}", "the chance that a lookup matches a wrong edge"),
    "peer B/s": ("{peer_bytes_per_second:,.0f}", "an edge's keep-alives and flow reports inside its group"),
    "B/change": (
        "{host_change_peer_bytes:,}+{host_change_central_bytes:,}",
        "bytes to spread the news of one host, on peer links + on central's",
    ),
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
        help="budgets of filters for each edge; 0 tries only plain groups"
        " (default: those of the larger limits, and central's own guests on demand)",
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
    routes = routes_of(*timed(args, trace, placement, _SAMPLE), args.replies)
    report = tune(
        routes,
        Settings(rules=args.rules or "host", idle_timeout=args.idle_timeout, filters=FILTERS),
        args.limits or default_limits(len(routes.sites.switches)),
        args.filters,
        args.filter_bits,
        args.fit / 100,
        args.max_bytes or math.inf,
        args.seed,
        progress,
    )
    report["timed"] = trace.timed
    report["warnings"] += _caveats(report)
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


def _caveats(report: dict[str, Any]) -> Iterator[str]:
    if not report["timed"]:
        yield "The file has no times, so this cannot tell whether its pattern lasts."
    if report["hosts"] == report["switches"]:
        matrix = "" if report["timed"] else ", or --hosts-per-switch for a matrix,"
        yield f"Each switch has one host here. --host-map or --subnet{matrix} would put several on each."


def _print(report: dict[str, Any]) -> None:
    print(
        "Simulated: {switches:,} switches, {hosts:,} hosts, {rules} rules.\n"
        "Grouped on the first {fitted_flows:,} flows. The other {scored_flows:,} make {normal_requests:,}"
        " requests in normal mode.".format_map(report)
    )
    print(treatment_of_replies(report["replies"]), end="\n\n")
    rows, columns = report["settings"], dict(_COLUMNS)
    if {row["filter_bits"] for row in rows} == {BITS_PER_KEY}:
        del columns["bits"]

    def cells(row: dict[str, Any]) -> list[str]:
        budget = {"guests": f"budget {row['filters']}"} if row["guests"] == "planned" else {}
        mark = "*" * (row is report["recommended"])
        return [mark, *(cell.format_map(row | budget) for cell, _ in columns.values())]

    print_table(["", *columns], map(cells, rows))
    print()
    for name, (_, meaning) in columns.items():
        print(textwrap.fill(f"{name:<12}{meaning}", 100, subsequent_indent=" " * 12, break_on_hyphens=False))
    if report["recommended"]:
        print(f"{'*':<12}recommended: the cheapest of the settings that save nearly the most")
    for note in (report["verdict"], *report["warnings"]):
        print("\n" + textwrap.fill(note, 100, break_on_hyphens=False))
