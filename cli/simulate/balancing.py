"""`lazyctrl simulate balancing`: LBDC's grid, with every policy."""

import argparse
from pathlib import Path
from typing import Any

from ..output import print_json, print_table, progress
from ..values import whole

_PLOT_TYPES = (".png", ".svg", ".pdf")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--start",
        choices=("scattered", "in-turn", "random", "hot-spots"),
        default="scattered",
        help="how switches are first assigned (default %(default)s)",
    )
    parser.add_argument(
        "--side", type=whole(20, 150), default=100, metavar="N", help="switches along a side (default 100)"
    )
    parser.add_argument("--seed", type=whole(0), default=1, metavar="N", help="for the loads (default 1)")
    parser.add_argument(
        "--sweep", action="store_true", help="also vary the controllers, and run ten time slots"
    )
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the results as PNG, SVG or PDF")
    parser.add_argument("--json", action="store_true", help="print the results as JSON")


def run(args: argparse.Namespace) -> int:
    if args.plot and args.plot.suffix.lower() not in _PLOT_TYPES:
        raise ValueError(f"{args.plot}: the plot's name must end in one of {', '.join(_PLOT_TYPES)}")
    if args.plot and not args.plot.parent.is_dir():
        raise ValueError(f"{args.plot.parent}: there is no such folder for the plot")
    from ...sim.balancing.experiment import TARGET, simulate

    report = simulate(args.side, args.start, args.seed, args.sweep, progress)
    if args.json:
        print_json(report)
    else:
        _print(report, TARGET)
    if args.plot:
        from ...sim.balancing.plot import draw

        draw(report).savefig(args.plot)
    return 0


def _outcome(row: dict[str, Any]) -> list[object]:
    return [f"{row['initial']:.1f}", f"{row['deviation']:.1f}", row["migrations"]]


def _print(report: dict[str, Any], target: float) -> None:
    outcome = ["deviation before", "after", "migrations"]
    print("Simulated: {switches} switches, {controllers} controllers, {start} start\n".format_map(report))
    print_table(
        ["policy", *outcome, "CPU s"],
        ([name, *_outcome(row), f"{row['cpu_seconds']:.2f}"] for name, row in report["policies"].items()),
    )
    print("\nTable 2: naive LBDC-CM\n")
    print_table(
        ["alpha", "beta", "gamma", *outcome, "paper: before", "after", "migrations"],
        ([r["alpha"], r["beta"], r["gamma"], *_outcome(r), *_outcome(r["paper"])] for r in report["table2"]),
    )
    print("\nThe default policy from each start\n")
    print_table(
        ["start", *outcome, "must shed", f"fewest for {target}", "CPU s"],
        (
            [name, *_outcome(row), row["must_shed"], row["fewest_for_target"], f"{row['cpu_seconds']:.2f}"]
            for name, row in report["starts"].items()
        ),
    )
    if "by_slot" in report:
        sweeps = [("controllers", "By number of controllers", report["by_controllers"])]
        sweeps += [("slot", f"With {kind} traffic", series) for kind, series in report["by_slot"].items()]
        for key, title, series in sweeps:
            print(f"\n{title}: deviation (migrations)\n")
            print_table(
                [key, *series],
                (
                    [rows[0][key], *(f"{row['deviation']:.1f} ({row['migrations']})" for row in rows)]
                    for rows in zip(*series.values(), strict=True)
                ),
            )
