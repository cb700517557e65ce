"""`lazyctrl simulate control`: requests at central over a trace, with static and with dynamic groups."""

import argparse
from typing import TYPE_CHECKING, Any

from ...bloom import BITS_PER_KEY
from ...wire.links.messages import Settings
from ..output import print_json, print_table, progress
from ..study.inputs import match_groups, open_input
from ..study.studies import add_study_arguments, check_outputs, routes_of, timed, treatment_of_replies
from ..values import number, whole

if TYPE_CHECKING:
    from ...sim.control.experiment import Scenario
    from ...sim.control.routes import Routes

_HOUR = 3600
_LATENCIES = 0.56, 0.63, 1.42
_FIGURE_6 = """\
The paper's traces are not public. These are drawn from its table 2: switches on a hidden ring,
with just enough far pairs for five arcs to have the stated centrality. So the row for five groups
mostly shows that choice."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--group-size", type=whole(1, 1001), metavar="N", help="the most edges in a group (46)")
    add("--filters", type=whole(0, 1000), metavar="N", help="each edge's budget; spare filters go to guests")
    add("--no-guests", action="store_true", help="as at central: the paper's plain groups")
    add(
        "--filter-bits",
        type=number(0.01, 256),
        default=BITS_PER_KEY,
        metavar="BITS",
        help="for each address (28)",
    )
    add("--groups", metavar="FILE", help="starting groups, as `lazyctrl group --json` prints them")
    add(
        "--fit",
        type=number(1e-3),
        metavar="SECONDS",
        help="or the time to compute them from (the first hour, or quarter of a shorter trace)",
    )
    add("--static-groups", action="store_true", help="leave out the dynamic groups, which take longest")
    add(
        "--regroup-interval", type=whole(1, 10**6), default=120, metavar="SECONDS", help="as at central (120)"
    )
    add("--high-load", type=number(1e-3), metavar="RATE", help="as at central")
    add("--low-load", type=number(0), metavar="RATE", help="as at central")
    add("--bin", type=whole(1), metavar="SECONDS", help="the length of a row in the table over time")
    add(
        "--paper",
        nargs="?",
        const=1.0,
        type=number(0.005, 30),
        metavar="SCALE",
        help="the LazyCtrl paper's figures 6 to 9; SCALE is the size of its synthetic networks (1)",
    )
    add("--flow-packets", type=number(1), default=10.0, metavar="N", help="in each flow, for figure 9 (10)")
    add(
        "--latencies",
        nargs=3,
        type=number(1e-6),
        default=_LATENCIES,
        metavar=("RULE", "LOOKUP", "CENTRAL"),
        help="a packet's, in ms, for figure 9 (default: those of the benchmark `datapath`)",
    )
    add_study_arguments(parser, "as many as FILE has")


def run(args: argparse.Namespace) -> int:
    check_outputs(args)
    if args.low_load is not None and not args.low_load <= (args.high_load or -1):
        raise ValueError("--low-load needs a --high-load that is at least as large")
    from ...sim.control import paper
    from ...sim.control.experiment import simulate
    from ...traffic import expand

    trace, placement = open_input(args)
    args.rules = args.rules or ("flow" if args.paper else "host")
    args.no_guests |= bool(args.paper) and args.filters is None
    if args.paper and not trace.timed:
        args.hosts_per_switch = args.hosts_per_switch or paper.HOSTS_PER_SWITCH
        args.host_pairs = args.host_pairs or paper.HOST_PAIRS
    trace, placement = timed(args, trace, placement)
    routes = routes_of(trace, placement, args.replies)
    expanded = expand(trace, placement, seed=args.seed) if args.paper else None
    scenarios = _scenarios(args, routes)
    report = {"rules": args.rules, "limit": scenarios["static"].limit, "filters": args.filters}
    report |= _compared(simulate(routes, scenarios, args.bin, progress=progress))
    if expanded:
        progress("now with 30% more flows, between hosts that never talked")
        routes = routes_of(expanded, placement, args.replies)
        more = simulate(routes, scenarios, report["bin"], progress=progress)
        report["expanded"] = _compared(more)
        report["figure6"] = paper.grouping_quality(args.paper, args.seed, progress)
        report["figure9"] = paper.steady_latency(report, paper.Latencies(*args.latencies), args.flow_packets)
    if args.json:
        print_json(report)
    else:
        _print(report)
        if args.paper:
            _print_paper(report)
    if args.plot:
        from ...sim.control.plot import draw

        draw(report).savefig(args.plot)
    return 0


def _scenarios(args: argparse.Namespace, routes: "Routes") -> dict[str, "Scenario"]:
    from ...central.group.regrouping import Regrouping
    from ...grouping import group
    from ...sim.control.experiment import Scenario, matrix_between
    from ..daemons.central import GROUP_SIZE, demand_filters, planned_filters
    from ..daemons.central_files import read_groups

    most = 1001 if args.filters is None else args.filters + 1
    limit = min(args.group_size or GROUP_SIZE, most)
    start: Any
    if args.groups:
        start, names = read_groups(args.groups), set(routes.sites.switches)
        start = match_groups(args.groups, start, names)
        largest = max((len(names.intersection(members)) for members in start.groups), default=0)
        if not largest:
            raise ValueError(f"{args.groups}: no group has any of the switches, such as {min(names)!r}")
        if largest > (allowed := min(args.group_size or most, most)):
            raise ValueError(
                f"{args.groups}: a group has {largest} edges, and --group-size and --filters allow {allowed}"
            )
        limit = args.group_size or largest
    else:
        first, last = routes.trace.start or 0.0, routes.trace.end or 0.0
        fit = args.fit or min(_HOUR, max((last - first) / 4, 1e-3))
        progress(f"grouping {len(routes.sites.switches):,} switches on the first {fit:,.4g} s")
        start = group(
            matrix_between(routes, first, first + fit), limit, filters=planned_filters(args), seed=args.seed
        )

    def scenario(mode: Any, regrouping: Regrouping | None = None) -> Scenario:
        settings = Settings(
            mode, args.rules, args.idle_timeout, args.filter_bits, filters=demand_filters(args)
        )
        return Scenario(settings, limit, start.groups, start.guests, regrouping)

    scenarios = {"normal": scenario("normal"), "static": scenario("lazy")}
    if not args.static_groups:
        config = Regrouping(args.regroup_interval, args.high_load, args.low_load, planned_filters(args))
        scenarios["dynamic"] = scenario("lazy", config)
    return scenarios


def _compared(report: dict[str, Any]) -> dict[str, Any]:
    for result in report["scenarios"].values():
        result["reduction"] = 1 - result["requests"] / report["scenarios"]["normal"]["requests"]
    return report


def _print(report: dict[str, Any]) -> None:
    print(
        "Simulated: {switches:,} switches, {hosts:,} hosts, {flows:,} flows in {duration:,} s, {rules} rules,"
        " groups of up to {limit}".format_map(report)
    )
    print(treatment_of_replies(report["replies"]), end="\n\n")
    scenarios, width = report["scenarios"], report["bin"]
    columns = {"flows": report["flows_by_bin"]}
    columns |= {
        f"requests: {name}" if name == "normal" else name: one["requests_by_bin"]
        for name, one in scenarios.items()
    }
    if "dynamic" in scenarios:
        columns["regroupings"] = scenarios["dynamic"]["regroupings_by_bin"]
    unit, name = (_HOUR, "hour") if width % _HOUR == 0 else (1, "second")
    rows = enumerate(zip(*columns.values(), strict=True))
    print_table([name, *columns], ([at * width // unit, *(f"{n:,}" for n in row)] for at, row in rows))
    print()
    summaries = [_summary(result) for result in scenarios.values()]
    print_table(["", *scenarios], ([row, *(cells[row] for cells in summaries)] for row in summaries[0]))


def _summary(result: dict[str, Any]) -> dict[str, str]:
    cells = {
        "requests at central": f"{result['requests']:,}",
        "fewer than normal": f"{result['reduction']:.1%}",
        "flows that no filter covers": f"{result['uncovered_flows']:,}",
        "all messages at central": f"{result['central_messages']:,}",
        "regroupings an hour": f"{result['regroupings_per_hour']:.2f}",
        "switches moved": f"{result['switches_moved']:,}",
        "mean G-FIB, bytes": f"{result['gfib_bytes']['mean']:,.0f}",
        "largest G-FIB, bytes": f"{result['gfib_bytes']['max']:,}",
        "copies sent by false positives": f"{result['stray_copies']:,}",
    }
    for link, label in (("central", "state at central"), ("peer", "peer links")):
        for kind, cost in result["state"].items():
            text = f"{cost[f'{link}_messages']:,} ({cost[f'{link}_bytes'] / 1e6:,.2f} MB)"
            cells[f"{label}: {kind.replace('_', ' ')}"] = text
    return cells


def _print_paper(report: dict[str, Any]) -> None:
    from ...sim.control.paper import LATENCY_SAVED, REDUCTION, UPDATES_PER_HOUR

    print("\nFigure 6: traffic between groups (groups, CPU seconds)")
    print(_FIGURE_6, end="\n\n")
    cell = "{inter_group_share:.1%} ({groups}, {cpu_seconds} s)".format_map
    series = report["figure6"]
    print_table(
        ["size limit", *series],
        ([row[0]["limit"], *map(cell, row)] for row in zip(*series.values(), strict=True)),
    )
    print("\nFigures 7 and 8\n")
    rows = [
        [
            f"{trace}, {name}",
            f"{result['reduction']:.1%}",
            "{:.0%} to {:.0%}".format(*REDUCTION),
            f"{max(result['regroupings_by_bin']) * _HOUR / part['bin']:.0f}",
            UPDATES_PER_HOUR[trace] if name == "dynamic" else 0,
        ]
        for trace, part in (("real", report), ("expanded", report["expanded"]))
        for name, result in part["scenarios"].items()
        if name != "normal"
    ]
    print_table(["", "fewer requests", "paper", "most regroupings an hour", "paper"], rows)
    latency = report["figure9"]
    print(f"\nFigure 9: the mean latency of all packets, with {latency['packets']:g} in each flow\n")
    rows = [
        [
            name,
            f"{one['ms']:.3f} ms",
            f"{one['reduction']:.1%}",
            "" if name == "normal" else f"{LATENCY_SAVED:.0%}",
        ]
        for name, one in latency["scenarios"].items()
    ]
    print_table(["", "latency", "less than normal", "paper"], rows)
