"""`lazyctrl drill`."""

import argparse
import contextlib
import dataclasses
import itertools
from collections.abc import Iterator

from ...lab.attach import attach
from ...lab.drills import cluster, edges, fabric, gateways, half_failures, headless, tenants
from ...lab.drills.chaos import chaos_spec, run_chaos
from ...lab.drills.frame import Result, perform
from ...lab.network import Lab
from ...lab.spec import Spec
from ..output import print_json, print_table, progress
from ..values import number, whole
from .lab import add_switch_arguments

DRILLS = (
    edges.DRILLS
    | headless.DRILLS
    | tenants.DRILLS
    | gateways.DRILLS
    | half_failures.DRILLS
    | cluster.DRILLS
    | fabric.DRILLS
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    summaries = {name: drill.summary for name, drill in DRILLS.items()}
    summaries |= {"all": "each of the above", "chaos": "random faults, for --duration"}
    parser.epilog = "drills:\n" + "\n".join(f"  {name:22}{summary}" for name, summary in summaries.items())
    add = parser.add_argument
    add("names", nargs="+", choices=list(summaries), metavar="NAME", help="see below")
    add("--lab", metavar="NAME", help="use a lab that is up, or vagrant:FOLDER, rather than a new one")
    add("--json", action="store_true")
    add_switch_arguments(parser)
    add = parser.add_argument_group("chaos").add_argument
    add("--seed", type=whole(0), default=0, metavar="N")
    add("--duration", type=number(1, 20 * 3600), default=60.0, metavar="SECONDS", help="default: 60")
    add("--edges", type=whole(4, 64), default=12, metavar="N", help="default: 12")


def _lab(args: argparse.Namespace, spec: Spec) -> contextlib.AbstractContextManager[Lab]:
    if args.lab:
        return contextlib.nullcontext(attach(args.lab))
    spec.gfib, spec.ovs, spec.datapath = args.gfib, args.ovs, args.datapath
    progress(f"starting a lab of {len(spec.edges)} edges")
    return Lab.up(spec)


def _perform(args: argparse.Namespace) -> Iterator[Result]:
    names = [one for name in args.names for one in (DRILLS if name == "all" else [name]) if one != "chaos"]
    for make_spec, batch in itertools.groupby(names, lambda name: DRILLS[name].spec):
        with _lab(args, make_spec()) as lab:
            for name in batch:
                progress(f"{name}: {DRILLS[name].summary}")
                yield perform(name, DRILLS[name], lab)
    if "chaos" in args.names:
        with _lab(args, chaos_spec(args.edges)) as lab:
            yield run_chaos(lab, args.seed, args.duration, progress)


def _time(seconds: float | None) -> str:
    return "-" if seconds is None else f"{seconds * 1000:,.0f} ms"


def run(args: argparse.Namespace) -> int:
    results = list(_perform(args))
    passed = all(result.passed for result in results)
    if args.json:
        drills = [dataclasses.asdict(result) | {"passed": result.passed} for result in results]
        print_json({"passed": passed, "drills": drills})
    else:
        rows = [
            (
                one.drill,
                one.verdict or "-",
                *map(_time, (one.detect, one.recover, one.target)),
                f"{one.lost:,} of {one.sent:,}",
                one.reordered,
                "pass" if one.passed else "FAIL" if one.faults else "LATE",
            )
            for one in results
        ]
        print_table(
            ("drill", "verdict", "detect", "recover", "target", "packets lost", "reordered", "result"), rows
        )
        for one in results:
            for text in (*one.faults, *one.notes):
                print(f"{one.drill}: {text}")
    return 0 if passed else 1
