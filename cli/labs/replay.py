"""`lazyctrl replay`: sends a trace through a lab, and counts what arrives."""

import argparse
import math
import os
import shlex
from collections.abc import Sequence
from typing import Any

from ...grouping import evaluate, group
from ...lab.lookup import attach
from ...lab.machines import COUNTER_LAG, check_tools
from ...lab.replay.player import WINDOW, Replay
from ...lab.replay.script import MOST_FLOWS, make_script
from ...lab.replay.tally import is_flawless
from ...lab.sandbox import living_labs
from ...lab.spec import MAX_EDGES, STAGE, Spec, numbered_edges
from ..daemons.central import planned_filters
from ..daemons.central_files import read_groups
from ..output import print_json, print_table, printable, progress
from ..progress_bar import ProgressBar
from ..study.inputs import (
    add_idle_timeout_argument,
    add_input_arguments,
    add_seed_argument,
    match_groups,
    open_input,
)
from ..study.studies import add_replies_argument
from ..values import number, whole
from .lab import add_switch_arguments
from .reports import add_report_argument, prepare_report, write_report

MODES = ("normal", "lazy")
_SHORTEST = 5.0  # seconds that a replay lasts at its default speed, unless the trace is shorter


def add_lab_arguments(parser: argparse.ArgumentParser, flows: int, rate: int) -> None:
    """Those that `demo` has too."""
    add = parser.add_argument
    add("--rules", choices=("host", "flow"), default="host", help="a rule per destination, or per connection")
    add(
        "--edges", type=whole(2, MAX_EDGES), default=12, metavar="N", help="the busiest switches to take (12)"
    )
    add("--group-size", type=whole(1, MAX_EDGES), metavar="N", help="default: a third of the edges")
    add("--no-guests", action="store_true", help="the paper's plain groups, with no guests' filters")
    add(
        "--flows", type=whole(1, MOST_FLOWS), default=flows, metavar="N", help=f"the most to send ({flows:,})"
    )
    add(
        "--rate",
        type=number(0.01, 1e7),
        default=rate,
        metavar="N",
        help=f"the most flows a second ({rate:,})",
    )
    add_seed_argument(parser)
    add("--json", action="store_true", help="print the results as JSON")
    add_switch_arguments(parser)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--mode", choices=(*MODES, "both"), default="both", help="default: both, each in a fresh lab")
    add(
        "--speed",
        type=number(1e-3),
        metavar="FACTOR",
        help="1 is the trace's own pace (default: what averages half of --rate)",
    )
    add_lab_arguments(parser, flows=100_000, rate=2000)
    add("--lab", metavar="vagrant:FOLDER", help="borrow the machines of a Vagrant lab")
    add("--groups", metavar="FILE", help="as `lazyctrl group --json` prints them (default: computed)")
    add("--filters", type=whole(0, 1000), metavar="N", help="each edge's budget; spare filters go to guests")
    add("--regroup", action="store_true", help="let central regroup during the replay")
    add_replies_argument(parser)
    add_report_argument(parser)
    add_idle_timeout_argument(parser)
    add(
        "--window",
        type=whole(0),
        default=WINDOW,
        metavar="N",
        help=f"the most packets under way; 0 keeps to the schedule whatever is lost ({WINDOW})",
    )
    add("--central-flags", type=shlex.split, default=[], metavar="FLAGS", help="as for `lab up`")
    add("--edge-flags", type=shlex.split, default=[], metavar="FLAGS", help="as for `lab up`")
    add_input_arguments(parser)


def base_spec(args: argparse.Namespace) -> Spec:
    """Refuses a machine that cannot run a lab before any long reading."""
    spec = Spec(
        numbered_edges(1), gfib=args.gfib, ovs=args.ovs, datapath=args.datapath, directory=os.getcwd()
    )
    living_labs()
    check_tools(spec)
    return spec


def group_size(args: argparse.Namespace, switches: int) -> int:
    return int(args.group_size or max(math.ceil(switches / 3), 2))


def run(args: argparse.Namespace) -> int:
    lab = attach(args.lab) if args.lab else None
    base = Spec(numbered_edges(1)) if lab else base_spec(args)
    edges = min(args.edges, len(lab.spec.edges)) if lab else args.edges
    prepare_report(args)
    given = read_groups(args.groups) if args.groups else None
    trace, placement = open_input(args)
    script = make_script(trace, placement, edges, args.flows, args.seed, args.replies)
    for reason, count in script.left_out.items():
        progress(f"{trace.name}: left out {count:,} flows that {reason}")
    limit = group_size(args, len(script.matrix.names))
    if given is None:
        grouping = group(script.matrix, limit, filters=planned_filters(args), seed=args.seed)
    else:
        given = match_groups(args.groups, given, script.sites.switches)
        grouping = evaluate(script.matrix, given.groups, given.guests)
        sizes = [sum(name in script.matrix.index for name in members) for members in given.groups]
        if not any(sizes):
            raise ValueError(
                f"{args.groups}: no group has any of the switches, such as {script.matrix.names[0]!r}"
            )
        limit = args.group_size or max(sizes)

    span = float(script.time[-1])
    speed = args.speed or max(span / max(2 * len(script) / args.rate, _SHORTEST), 1.0)
    shortest = 2 * COUNTER_LAG if len(script.matrix.names) > STAGE and not lab else 1
    timeout = min(max(round(args.idle_timeout / speed), shortest), 65_535)
    budget = [] if args.filters is None else ["--filters", str(args.filters)]
    budget += ["--no-guests"] * args.no_guests
    base.central_flags = ["--group-size", str(limit), *budget, *args.central_flags]
    base.edge_flags = args.edge_flags
    pace = {"speed": speed, "rate": args.rate, "window": args.window, "static": not args.regroup}
    replay = Replay(
        script,
        grouping.groups,
        grouping.guests,
        base,
        args.rules,
        timeout,
        **pace,
        lab=lab,
        recorded=bool(args.report),
    )
    progress(
        f"{len(script):,} flows at speed {speed:,.4g} take {script.schedule(speed, args.rate)[-1]:,.0f} s;"
        f" rules idle out after {timeout} s, which is {timeout * speed:,.0f} s of the trace"
    )
    report = play(replay, MODES if args.mode == "both" else (args.mode,))
    report |= {"speed": speed, "idle_timeout": timeout * speed, "left_out": dict(script.left_out)}
    series = {mode: result.pop("series", None) for mode, result in report["modes"].items()}
    if args.json:
        print_json(report)
    else:
        print_report(report, detailed=True)
    if args.report:
        title = printable(f"LazyCtrl replay of {trace.name}")
        write_report(args.report, title, _table(report, True), _setting(report), {"replay": series}, report)
    return verdict(report)


def play(replay: Replay, modes: Sequence[str]) -> dict[str, Any]:
    script, results = replay.script, {}
    for mode in modes:
        progress(f"{mode} mode: starting {len(replay.edges)} edges and {len(script.hosts):,} hosts")
        with ProgressBar(f"{mode} mode", len(script)) as bar:
            results[mode] = replay.run(mode, bar.show)
    in_use = evaluate(script.matrix, results[modes[-1]]["groups"])
    return {
        "rules": replay.rules,
        "flows": len(script),
        "hosts": len(script.hosts),
        "edges": replay.edges,
        "groups": [sorted(members, key=script.matrix.index.__getitem__) for members in in_use.groups],
        "guests": dict(replay.guests),
        "inter_group_share": in_use.inter_group_share,
        "modes": results,
    }


def print_report(report: dict[str, Any], detailed: bool) -> None:
    print("", *_setting(report), "", sep="\n")
    head, *rows = _table(report, detailed)
    print_table(head, rows)
    normal, lazy = (report["modes"].get(mode) for mode in MODES)
    if normal and lazy and normal["requests"]:
        change = lazy["requests"] / normal["requests"] - 1
        print(f"\nLazy mode made {abs(change):.1%} {'more' if change > 0 else 'fewer'} requests at central.")


def verdict(report: dict[str, Any]) -> int:
    flawed = {mode: result for mode, result in report["modes"].items() if not is_flawless(result)}
    for mode, result in flawed.items():
        faults = ("lost", "duplicated", "misdelivered", "unsent", "receiver_drops")
        counts = ", ".join(f"{result[key]:,} {key.replace('_', ' ')}" for key in faults if result[key])
        progress(f"in {mode} mode, not every packet arrived exactly once: {counts}")
        for one in result["flawed"][:3]:
            ends = " and ".join(at or "(altered)" for at in one["arrived_at"])
            left = f"flow {one['flow']} from {one['src']} to {one['dst']}, sent after {one['seconds']:g} s"
            progress(f"  {left}, {f'arrived at {ends}' if ends else 'did not arrive'}")
    return 1 if flawed else 0


def _setting(report: dict[str, Any]) -> list[str]:
    groups = (printable(f"group {n}: {' '.join(members)}") for n, members in enumerate(report["groups"], 1))
    return [f"{len(report['edges'])} edges, {report['hosts']:,} hosts, {report['rules']} rules", *groups]


def _table(report: dict[str, Any], detailed: bool) -> list[list[str]]:
    columns = [_column(result, report, detailed) for result in report["modes"].values()]
    return [["", *report["modes"]], *([row, *(cells[row] for cells in columns)] for row in columns[0])]


def _column(result: dict[str, Any], report: dict[str, Any], detailed: bool) -> dict[str, str]:
    def latency(kind: str, key: str = "median") -> str:
        spread = result["latency_ms"][kind]
        return f"{spread[key]:.2f} ms" if spread else "-"

    cells = {"packets delivered": f"{result['delivered']:,} of {report['flows']:,}"}
    if detailed:
        cells |= {key: f"{result[key]:,}" for key in ("lost", "duplicated", "misdelivered")}
        cells["dropped by the replay itself"] = f"{result['unsent'] + result['receiver_drops']:,}"
    cells["requests at central"] = f"{result['requests']:,}"
    if report["rules"] == "flow":
        cells["share of flows at central"] = f"{result['requests'] / max(result['sent'], 1):.1%}"
        cells["cut of the groups"] = f"{report['inter_group_share']:.1%}"
    cells["first packet inside a group, median"] = latency("first_inside")
    cells["first packet across groups, median"] = latency("first_across")
    if detailed:
        cells["any packet, median"] = latency("all")
        cells["any packet, 99th percentile"] = latency("all", "p99")
        cells["flows a second"] = f"{result['flows_per_second'] or 0:,.0f}"
        cells["most behind schedule"] = f"{result['lag_seconds']:.2f} s"
    return cells
