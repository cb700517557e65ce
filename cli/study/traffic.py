"""`lazyctrl traffic info|convert|generate`."""

import argparse
import os
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import asdict
from datetime import UTC, datetime, timedelta
from typing import IO, Any

import numpy as np

from ...traffic import Flows, Placement, Site, Trace, draw_flows, expand, read_curve, synthetic, to_matrix
from ...traffic.aggregate import SwitchTotals
from ...traffic.endpoints import is_host
from ...traffic.generate.curves import with_sizes
from ...traffic.generate.draw import MOST_FLOWS
from ...traffic.generate.synthetic import GROUPS, LARGEST_SCALE, PROFILES, SMALLEST_SCALE, average_centrality
from ...traffic.write import output_file, write_flows, write_hosts, write_metis, write_pairs
from ..output import print_json, printable, progress
from ..values import number, whole
from . import inputs

_DEFAULT_FLOWS = 1_000_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(metavar="ACTION", required=True)
    info = _action(actions, "info", "say what a file holds, and what in it was skipped", _info, writes=False)
    inputs.add_input_arguments(info)
    info.add_argument("--centrality", action="store_true", help="also group it, and measure its locality")

    convert = _action(actions, "convert", "write a file as CSV flows, or as a switch matrix", _convert)
    inputs.add_input_arguments(convert)
    convert.add_argument(
        "--to",
        choices=("flows", "pairs", "metis"),
        help="flows between hosts as CSV, or totals between switches as CSV or a METIS graph"
        " (default: metis for a name ending in .graph or .metis, else flows)",
    )
    convert.add_argument("--sort", action="store_true", help="put the flows in time order")

    summary = "make a trace, and measure its centrality"
    generate = actions.add_parser("generate", help=summary, description=summary, allow_abbrev=False)
    kinds = generate.add_subparsers(dest="kind", metavar="KIND", required=True)
    for name, profile in PROFILES.items():
        syn = _action(
            kinds, name, f"the paper's {name.title()}, of centrality {profile.centrality}", _synthetic
        )
        syn.add_argument(
            "--scale",
            type=number(SMALLEST_SCALE, LARGEST_SCALE),
            default=1.0,
            help="the network's size; the default, 1, is the paper's 2,713 switches and 65,090 hosts",
        )
        _add_drawing(syn, f"{_DEFAULT_FLOWS:,}; the paper has {profile.flows:,}")

    day = _action(kinds, "day", "timed flows in the proportions of a matrix or of another trace", _day)
    inputs.add_input_arguments(day)
    _add_drawing(day, "as many as FILE has")
    day.add_argument("--hosts-per-switch", type=whole(1), default=1, metavar="N", help="default: 1")
    day.add_argument(
        "--host-pairs",
        type=whole(1),
        metavar="N",
        help="pairs of hosts for each pair of switches (default: all)",
    )

    expanded = _action(
        kinds, "expanded", "a trace with extra flows between hosts that never talked", _expanded
    )
    inputs.add_input_arguments(expanded)
    add = expanded.add_argument
    add(
        "--extra",
        type=number(1e-6, 10_000),
        default=30.0,
        metavar="PERCENT",
        help="extra flows (default: 30)",
    )
    add("--hours", type=_hours, default=(8, 24), metavar="FROM-TO", help="when they start (default: 8-24)")
    add(
        "--new-pairs",
        type=whole(1),
        metavar="N",
        help="pairs that share them (default: PERCENT of FILE's pairs)",
    )
    add("--seed", type=whole(0, 2**64), default=0, help="default: 0")


def _action(
    actions: Any,
    name: str,
    summary: str,
    action: Callable[[argparse.Namespace], dict[str, Any]],
    writes: bool = True,
) -> argparse.ArgumentParser:
    parser: argparse.ArgumentParser = actions.add_parser(
        name, help=summary, description=summary, allow_abbrev=False
    )
    parser.set_defaults(action=action, output=None)
    if writes:
        add = parser.add_argument
        add(
            "-o",
            "--output",
            required=True,
            metavar="OUT",
            help="gzipped if it ends in .gz; - is standard output",
        )
        add(
            "--output-map",
            metavar="FILE",
            help="where the host map goes (default: beside OUT, as NAME.hosts.csv)",
        )
    parser.add_argument("--json", action="store_true", help="print the summary as JSON")
    return parser


def _add_drawing(parser: argparse.ArgumentParser, default_flows: str) -> None:
    add = parser.add_argument
    add("--flows", type=whole(1, MOST_FLOWS), metavar="N", help=f"how many flows (default: {default_flows})")
    add("--curve", metavar="FILE", help="rows of hour,flows that shape the day (default: flat)")
    add("--duration", type=number(1e-3, 1e9), metavar="SECONDS", help="default: the curve's hours, or a day")
    add("--sizes", metavar="FILE", help="rows of `bytes cdf`, to give each flow a size")
    add("--seed", type=whole(0, 2**64), default=0, help="default: 0")


def _hours(text: str) -> tuple[float, float]:
    match = re.fullmatch(r"(\d+\.?\d*)[-,](\d+\.?\d*)", text.strip())
    if not match or not float(match[1]) < float(match[2]) <= 1e5:
        raise argparse.ArgumentTypeError(f"{text!r} is not a range of hours such as 8-24")
    return float(match[1]), float(match[2])


def run(args: argparse.Namespace) -> int:
    if args.json and "-" in (args.output, getattr(args, "output_map", None)):
        raise ValueError("--json needs standard output for itself: write to a file")
    if args.output is not None:
        _refuse_clashes(args)
    summary = args.action(args)
    if args.json:
        print_json(summary)
        return 0
    show = progress if "-" in (args.output, getattr(args, "output_map", None)) else print
    for key, value in summary.items():
        if value is not None and key not in ("skipped", "warnings"):
            show(f"{key.replace('_', ' '):<18}{_shown(key, value)}")
    return 0


def _shown(key: str, value: Any) -> str:
    if key in ("start", "end"):
        date = datetime.fromtimestamp(0, UTC) + timedelta(seconds=max(value, 0))
        return f"{date:%Y-%m-%d %H:%M:%S} UTC" if value > 1e8 else f"{value:,.3f} s"
    if key == "centrality":
        return f"{value:.3f} (measured: the mean of {GROUPS} even groups)"
    return printable(value) if isinstance(value, str) else f"{round(value, 3):,}".removesuffix(".0")


def _tidy(value: float | None) -> float | None:
    return int(value) if value is not None and value.is_integer() else value


def _info(args: argparse.Namespace) -> dict[str, Any]:
    trace, placement = inputs.open_unread(args, multicast=True)
    inputs.report(trace.scan(), placement)
    sites = placement.locate(trace.endpoints)
    summary = {
        "format": trace.format,
        "records": trace.records,
        "endpoints": len(trace.endpoints),
        "flows": _tidy(trace.flows),
        "bytes": _tidy(trace.bytes),
        "start": trace.start,
        "end": trace.end,
        "switches": None if placement.is_default else len(sites.switches),
        "tenants": None if placement.is_default else len(set(sites.tenant.tolist())),
        "skipped": [{"reason": reason, **asdict(skipped)} for reason, skipped in trace.skipped.items()],
        "warnings": trace.warnings,
    }
    if args.centrality:
        switches = dict.fromkeys(placement.site(host).switch for host in filter(is_host, trace.endpoints))
        hosts = np.array(list(map(is_host, trace.endpoints)), dtype=bool)
        matrix = to_matrix(trace, placement, (batch[hosts[batch.src] & hosts[batch.dst]] for batch in trace))
        summary["centrality"] = average_centrality(matrix.over(switches))
    return summary


def _convert(args: argparse.Namespace) -> dict[str, Any]:
    form = args.to or ("metis" if re.search(r"\.(graph|metis)(\.gz)?$", args.output.lower()) else "flows")
    trace, placement = inputs.open_unread(args, multicast=form == "flows")
    with ExitStack() as stack:
        file = stack.enter_context(output_file(args.output))
        if form == "flows":
            rows = write_flows(file, trace.endpoints, trace.in_time_order() if args.sort else trace)
        else:
            matrix = to_matrix(trace, placement)
            rows = (write_metis if form == "metis" else write_pairs)(file, matrix)
        inputs.report(trace, placement)
        inputs.require_flows(trace)
        if form == "metis" and any(name != str(place + 1) for place, name in enumerate(matrix.names)):
            # METIS has no names, so the map is the only record of which vertex is which.
            sites = ((host, placement.site(host)) for host in trace.endpoints)
            placement = Placement(
                {host: Site(str(matrix.index[at] + 1), tenant) for host, (at, tenant) in sites}
            )
        host_map = _write_map(args, stack, trace, placement)
    return {"output": args.output, "host_map": host_map, "format": form, "rows": rows}


def _drawing(args: argparse.Namespace) -> dict[str, Any]:
    curve = read_curve(args.curve, getattr(args, "encoding", None)) if args.curve else [1.0] * 24
    return {"curve": curve, "duration": args.duration or 3600.0 * len(curve), "seed": args.seed}


def _synthetic(args: argparse.Namespace) -> dict[str, Any]:
    trace, placement = synthetic(args.kind, args.scale, args.flows or _DEFAULT_FLOWS, **_drawing(args))
    return _write_generated(args, trace, placement) | {"paper_centrality": PROFILES[args.kind].centrality}


def _day(args: argparse.Namespace) -> dict[str, Any]:
    drawing = _drawing(args)
    source, placement = inputs.open_input(args)
    hosts = {"hosts_per_switch": args.hosts_per_switch, "host_pairs": args.host_pairs}
    return _write_generated(args, *draw_flows(source, args.flows, placement=placement, **hosts, **drawing))


def _expanded(args: argparse.Namespace) -> dict[str, Any]:
    source, placement = inputs.open_input(args)
    trace = expand(
        source, placement, extra=args.extra / 100, hours=args.hours, new_pairs=args.new_pairs, seed=args.seed
    )
    return _write_generated(args, trace, placement) | {"extra_flows": round(trace.flows - source.flows)}


def _write_generated(args: argparse.Namespace, trace: Trace, placement: Placement) -> dict[str, Any]:
    if getattr(args, "sizes", None):
        trace = with_sizes(trace, args.sizes, args.seed)
    totals = SwitchTotals(trace, placement)

    def counted(batches: Iterable[Flows]) -> Iterator[Flows]:
        for batch in batches:
            totals.add(batch)
            yield batch

    with ExitStack() as stack:
        file: IO[str] = stack.enter_context(output_file(args.output))
        host_map = _write_map(args, stack, trace, placement)
        write_flows(file, trace.endpoints, counted(trace))
    matrix = totals.matrix()
    return {
        "output": args.output,
        "host_map": host_map,
        "flows": _tidy(trace.flows),
        "hosts": len(trace.endpoints),
        "switches": len(matrix.names),
        "centrality": average_centrality(matrix),
    }


def _map_path(args: argparse.Namespace) -> str | None:
    if args.output_map:
        return str(args.output_map)
    if args.output == "-" or args.output.startswith("/dev/fd/") or args.output == "/dev/stdout":
        return None
    if os.path.exists(args.output) and not os.path.isfile(args.output):
        return None
    return re.sub(r"(\.csv)?(\.gz)?$", "", args.output, count=1, flags=re.IGNORECASE) + ".hosts.csv"


def _write_map(args: argparse.Namespace, stack: ExitStack, trace: Trace, placement: Placement) -> str | None:
    """The map appears when `stack` closes, and only if the rest of the output is whole."""
    if placement.is_default and not args.output_map:
        return None
    if (path := _map_path(args)) is None:
        progress("warning: hosts are not switches here, and their map is not written: give --output-map FILE")
        return None
    _refuse_inputs(args, path)
    write_hosts(stack.enter_context(output_file(path)), trace.endpoints, placement)
    return path


def _refuse_clashes(args: argparse.Namespace) -> None:
    _refuse_inputs(args, args.output)
    if args.output_map and os.path.realpath(args.output_map) == os.path.realpath(args.output):
        raise ValueError(f"{args.output} cannot hold both the output and its host map")


def _refuse_inputs(args: argparse.Namespace, path: str) -> None:
    others = (getattr(args, name, None) for name in ("host_map", "curve", "sizes"))
    for source in filter(None, (*inputs.input_files(args), *others)):
        known = os.path.isfile(path) and (source == "-" or os.path.exists(source))
        if known and os.path.samestat(os.stat(path), os.stat(0 if source == "-" else source)):
            raise ValueError(f"{path} is also an input: write to another file")
