"""`lazyctrl simulate flowsets`: AggreFlow against flow-level schedulers and ECMP."""

import argparse
import io
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...flowsets import DEFAULT_POLICY, PowerModel, SubnetPolicy
from ..output import print_json, print_table
from ..progress_bar import ProgressBar
from ..values import number, whole

if TYPE_CHECKING:
    from ...sim.flowsets.sizes import FlowSizes

_PLOT_FORMATS = ("png", "svg", "pdf")
_SIZING, _POWER = SubnetPolicy(), PowerModel()


def add_arguments(parser: argparse.ArgumentParser) -> None:
    def option(name: str, kind: Any, default: object, metavar: str, text: str) -> None:
        shown = "" if default is None else " (default: %(default)s)"
        parser.add_argument(name, type=kind, default=default, metavar=metavar, help=text + shown)

    option("--pods", whole(2, 64), 32, "K", "pods of the fat-tree, an even number")
    option("--seed", whole(0, 2**64), 1, "N", "seed of the traffic")
    option("--flows", whole(1), 1300, "N", "flows from each edge in each of the two waves")
    option("--peak", number(0.01, 1), 0.6, "SHARE", "share of the hosts' links that a wave fills")
    option("--flow-sizes", str, None, "FILE", "lines of `bytes cdf`; rates follow this distribution")
    option("--encoding", str, None, "NAME", "encoding of that file, if it is not UTF-8 or UTF-16")
    parser.add_argument(
        "--paper",
        action="store_true",
        help="the paper's tables and LP, with 40 flow-sets, a patience of 0.5 s and a hold of 2 s",
    )
    option(
        "--flow-sets", whole(1, 256), None, "K", f"as a fabric's flow_sets (default: {DEFAULT_POLICY.count})"
    )
    option(
        "--hold", number(0, 1000), None, "SECONDS", f"before the subnet shrinks (default: {_SIZING.hold:g})"
    )
    option(
        "--threshold",
        number(0.001, 1),
        None,
        "SHARE",
        "share of a link that a move must gain (default: 0.08); with --paper, by which a link may differ "
        "from the mean (default: about its random spread)",
    )
    option("--margin", number(0, 0.9), _SIZING.margin, "SHARE", "safety margin of each link")
    option("--redundancy", whole(1, 32), _SIZING.redundancy, "N", "least separate routes between two edges")
    option("--relief", number(0, 1), _SIZING.relief, "SHARE", "share of the switches that hot links may wake")
    parser.add_argument(
        "--grow-on",
        choices=("load", "link"),
        default="link",
        help="grow the subnet by total load alone, or also for a link past the margin (default)",
    )
    option("--switch-watts", number(0, 1e6), _POWER.switch_watts, "W", "power of a switch with no port up")
    option("--port-watts", number(0, 1e6), _POWER.port_watts, "W", "power of each end of a link")
    option("--sleep-watts", number(0, 1e6), _POWER.sleep_watts, "W", "power of a switch outside the subnet")
    option("--plot", Path, None, "FILE", "draw the results to a .png, .svg or .pdf file")
    parser.add_argument("--json", action="store_true", help="print one JSON document")


def run(args: argparse.Namespace) -> int:
    if args.plot:
        _check_plot(args.plot)
    sizes = None if args.flow_sizes is None else _read_sizes(args.flow_sizes, args.encoding)

    from ...sim.flowsets.experiment import PAPER_POLICY, PAPER_SIZING, Experiment, simulate
    from ...sim.flowsets.traffic import SLOTS

    policy, sizing = (PAPER_POLICY, PAPER_SIZING) if args.paper else (DEFAULT_POLICY, _SIZING)
    hold = sizing.hold if args.hold is None else args.hold
    experiment = Experiment(
        pods=args.pods,
        seed=args.seed,
        flows=args.flows,
        peak=args.peak,
        policy=replace(policy, count=args.flow_sets or policy.count),
        threshold=args.threshold,
        sizing=replace(sizing, margin=args.margin, hold=hold, redundancy=args.redundancy, relief=args.relief),
        grow_on=args.grow_on,
        power=PowerModel(args.switch_watts, args.port_watts, args.sleep_watts),
        sizes=sizes,
    )
    with ProgressBar("slots", SLOTS) as bar:
        report = simulate(experiment, lambda slot: bar.show(slot + 1))
    (print_json if args.json else _print_report)(report)
    if args.plot:
        from ...sim.flowsets.plot import draw

        picture = io.BytesIO()
        draw(report).savefig(picture, format=args.plot.suffix[1:].lower(), dpi=120)
        args.plot.write_bytes(picture.getvalue())
    return 0


def _check_plot(path: Path) -> None:
    if path.suffix[1:].lower() not in _PLOT_FORMATS:
        raise ValueError(f"{path}: the plot's name must end in .png, .svg or .pdf")
    if path.is_dir():
        raise ValueError(f"{path}: this is a folder")
    if not path.parent.is_dir():
        raise ValueError(f"{path}: there is no folder {path.parent}")


def _read_sizes(path: str, encoding: str | None) -> "FlowSizes":
    from ...sim.flowsets.sizes import parse_flow_sizes
    from ...traffic.text.source import Source
    from ...traffic.trace import Notes

    try:
        "0".encode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"{encoding!r} is not a text encoding") from None
    source = Source(path, encoding)
    try:
        return parse_flow_sizes(line for _, line in source.numbered_lines(Notes()))
    except ValueError as error:
        raise ValueError(f"{source.name}: {error}") from None


def _show(value: float | None, style: str) -> str:
    return "-" if value is None else format(value, style)


def _print_report(report: dict[str, Any]) -> None:
    print("Simulated: {pods} pods, {flows:,} flows, K = {flow_sets}\n".format_map(report))
    print_table(
        ("scheme", "control messages", "energy (kJ)", "of all on", "load RMSE", "loss"),
        (
            (
                name,
                f"{result['control_messages']:,}",
                f"{result['energy'] / 1000:,.0f}",
                _show(result["power_share"], ".1%"),
                f"{result['load_rmse']:.4f}",
                f"{result['loss']:.3%}",
            )
            for name, result in report["schemes"].items()
        ),
    )
    ratios = report["comparison"]
    print(
        "\nAggreFlow:\n"
        f"  {_show(ratios['messages_over_balance_aware'], '.2%')} of balance-aware's messages, "
        f"at {_show(ratios['energy_over_balance_aware'], '.3f')} times its energy\n"
        f"  {_show(ratios['energy_over_ecmp'], '.3f')} times ECMP's energy, "
        f"and {_show(ratios['load_rmse_over_ecmp'], '.3f')} times its load RMSE\n"
        f"  {_show(ratios['saving_over_balance_oblivious'], '.1%')} of balance-oblivious's energy saved "
        f"(the paper: {ratios['saving_in_paper']:.0%})"
    )
