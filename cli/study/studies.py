"""What `simulate control` and `tune` share: a timed trace to study, and files for the results."""

import argparse
import os
from pathlib import Path
from typing import TYPE_CHECKING

from ..output import progress
from ..values import number, whole
from .inputs import add_idle_timeout_argument, add_input_arguments, add_seed_argument, input_files

if TYPE_CHECKING:
    from ...sim.control.routes import Routes
    from ...traffic import Placement, Trace

_PLOT_TYPES = (".png", ".svg", ".pdf")
_DRAWING = ("flows", "curve", "duration", "hosts_per_switch", "host_pairs")
_SHARES_SAMPLE = 1_000_000
_FLOWS_PER_PAIR = 20


def add_replies_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--replies",
        action="store_true",
        help="follow each flow with one the other way, for a file that lists each connection once",
    )


def treatment_of_replies(replies: bool) -> str:
    if replies:
        return "Each flow gets a reply, which counts as a flow."
    return "A flow goes from its source to its destination only. --replies adds the way back."


def add_study_arguments(parser: argparse.ArgumentParser, default_flows: str) -> None:
    add = parser.add_argument
    add("--rules", choices=("host", "flow"), help="a rule per destination (the default), or per connection")
    add_replies_argument(parser)
    add_idle_timeout_argument(parser)
    add_seed_argument(parser)
    add("--plot", type=Path, metavar="FILE", help="draw the results as PNG, SVG or PDF")
    add("--json", action="store_true", help="print the results as JSON")
    add = parser.add_argument_group("drawing flows, when FILE has no times").add_argument
    add("--flows", type=whole(1, 10**11), metavar="N", help=f"how many (default: {default_flows})")
    add("--curve", metavar="FILE", help="rows of hour,flows that shape the day (default: flat)")
    add("--duration", type=number(1, 1e9), metavar="SECONDS", help="default: the curve's hours, or a day")
    add("--hosts-per-switch", type=whole(1), metavar="N", help="for a matrix between switches (1)")
    add("--host-pairs", type=whole(1), metavar="N", help="that talk, for each pair of switches (all)")
    add_input_arguments(parser)


def check_outputs(args: argparse.Namespace, *paths: Path | None) -> None:
    """Refuses now what would otherwise fail, or destroy an input, after minutes of work."""
    if args.plot and args.plot.suffix.lower() not in _PLOT_TYPES:
        raise ValueError(f"{args.plot}: the plot's name must end in one of {', '.join(_PLOT_TYPES)}")
    sources = [*input_files(args), *(getattr(args, name, None) for name in ("host_map", "curve", "groups"))]
    taken = [os.path.realpath(source) for source in sources if source]
    for path in filter(None, (args.plot, *paths)):
        if path.is_dir() or not path.parent.is_dir():
            raise ValueError(f"{path}: this is not a file in a folder that exists")
        if os.path.realpath(path) in taken:
            raise ValueError(f"{path} is also an input, or another output: write to another file")
        taken.append(os.path.realpath(path))


def timed(
    args: argparse.Namespace, trace: "Trace", placement: "Placement", most: int | None = None
) -> tuple["Trace", "Placement"]:
    """The trace itself, or flows drawn from one that has no times.

    With `most`, it is a sample to be split: no larger than that, at the same rate, and large enough for a
    pair to be in both parts.
    """
    from ...traffic import draw_flows, read_curve

    if trace.timed:
        if given := [name for name in _DRAWING if getattr(args, name)]:
            raise ValueError(
                f"{trace.name} has times of its own, so --{given[0].replace('_', '-')} does not apply;"
                " `traffic generate day` draws new flows from any trace"
            )
        return trace, placement
    curve = read_curve(args.curve, args.encoding) if args.curve else [1.0] * 24
    count = args.flows or (round(trace.flows) if trace.flows >= trace.records else _SHARES_SAMPLE)
    duration = args.duration or 3600.0 * len(curve)
    if most and not args.flows:
        count = max(count, min(_FLOWS_PER_PAIR * trace.records, most))
    if most and count > most and not (args.flows or args.curve or args.duration):
        count, duration = most, max(duration * most / count, 10.0 * args.idle_timeout)
    progress(f"{trace.name} has no times: drawing {count:,} flows over {duration:,.0f} s from it")
    drawn, placement = draw_flows(
        trace,
        count,
        duration=duration,
        curve=curve,
        hosts_per_switch=args.hosts_per_switch or 1,
        host_pairs=args.host_pairs,
        placement=placement,
        seed=args.seed,
    )
    drawn.name = trace.name
    return drawn, placement


def routes_of(trace: "Trace", placement: "Placement", replies: bool) -> "Routes":
    from ...sim.control.routes import Routes

    routes = Routes(trace, placement, replies)
    for reason, count in routes.left_out.items():
        progress(f"{trace.name}: left out {count:,} flows that {reason}")
    return routes
