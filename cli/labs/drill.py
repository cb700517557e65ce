"""`lazyctrl drill`."""

import argparse
import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

from ...lab.drills import cluster, edges, fabric, gateways, half_failures, headless, tenants
from ...lab.drills.chaos import chaos_spec, run_chaos
from ...lab.drills.frame import Result, Unsuited, perform
from ...lab.instruments.recorder import Recorder
from ...lab.lookup import attach
from ...lab.network import Lab
from ...lab.spec import Spec
from ..output import print_json, print_table, printable, progress
from ..values import number, whole
from .lab import add_switch_arguments
from .reports import add_report_argument, prepare_report, write_report

DRILLS = (
    edges.DRILLS
    | headless.DRILLS
    | tenants.DRILLS
    | gateways.DRILLS
    | half_failures.DRILLS
    | cluster.DRILLS
    | fabric.DRILLS
)
SUMMARIES = {name: drill.summary for name, drill in DRILLS.items()}
SUMMARIES |= {
    "all": "each of the above; with --lab, those that suit it",
    "chaos": "random faults, for --duration",
}
_HEAD = "drill", "verdict", "detect", "recover", "target", "packets lost", "reordered", "result"

Outcome = tuple[Result, dict[str, Any] | None]  # with its series, for a report


def _name(text: str) -> str:
    if text not in SUMMARIES:
        raise argparse.ArgumentTypeError(f"there is no drill {text!r}; `lazyctrl drill` lists them")
    return text


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.epilog = "drills:\n" + "\n".join(f"  {name:22}{summary}" for name, summary in SUMMARIES.items())
    add = parser.add_argument
    add("names", nargs="*", type=_name, metavar="NAME", help="see below; with none, they are listed")
    add("--lab", metavar="NAME", help="use a lab that is up, or vagrant:FOLDER, rather than a new one")
    add("--json", action="store_true")
    add_report_argument(parser)
    add_switch_arguments(parser)
    add = parser.add_argument_group("chaos").add_argument
    add("--seed", type=whole(0), default=0, metavar="N")
    add("--duration", type=number(1, 20 * 3600), default=60.0, metavar="SECONDS", help="default: 60")
    add("--edges", type=whole(4, 64), default=12, metavar="N", help="default: 12")


@contextlib.contextmanager
def _lab(args: argparse.Namespace, spec: Spec) -> Iterator[Lab]:
    if not args.lab:
        spec.gfib, spec.ovs, spec.datapath = args.gfib, args.ovs, args.datapath
        progress(f"starting a lab of {len(spec.edges)} edges")
    with attach(args.lab) if args.lab else Lab.up(spec) as lab:
        progress(f"watch it at {lab.dashboard()}")
        yield lab


def _recorded(args: argparse.Namespace, lab: Lab, play: Callable[[], Result]) -> Outcome:
    with Recorder(lab) if args.report else contextlib.nullcontext() as recorder:
        result = play()
    return result, recorder.series(result.fault_time) if recorder else None


def _perform(args: argparse.Namespace, skipped: dict[str, str]) -> Iterator[Outcome]:
    names = [one for name in args.names for one in (DRILLS if name == "all" else [name]) if one != "chaos"]
    for _, batch in itertools.groupby(names, lambda name: args.lab or DRILLS[name].spec):
        alike = list(batch)
        with _lab(args, DRILLS[alike[0]].spec()) as lab:
            for name in alike:
                progress(f"{name}: {DRILLS[name].summary}")
                try:
                    yield _recorded(args, lab, functools.partial(perform, name, DRILLS[name], lab))
                except Unsuited as error:
                    if name in args.names or not args.lab:
                        raise
                    skipped[name] = str(error)
                    progress(f"{name}: skipped, since {error}")
    if "chaos" in args.names:
        with _lab(args, chaos_spec(args.edges)) as lab:
            yield _recorded(args, lab, functools.partial(run_chaos, lab, args.seed, args.duration, progress))


def _time(seconds: float | None) -> str:
    return "-" if seconds is None else f"{seconds * 1000:,.0f} ms"


def _row(one: Result) -> tuple[object, ...]:
    return (
        one.drill,
        one.verdict or "-",
        *map(_time, (one.detect, one.recover, one.target)),
        f"{one.lost:,} of {one.sent:,}",
        one.reordered,
        "pass" if one.passed else "FAIL" if one.faults else "LATE",
    )


def _list(as_json: bool) -> int:
    if as_json:
        drills = (
            {"drill": name, "summary": one.summary, "target": one.target} for name, one in DRILLS.items()
        )
        print_json({"drills": list(drills)})
    else:
        print_table(("drill", "what happens"), SUMMARIES.items())
    return 0


def run(args: argparse.Namespace) -> int:
    if not args.names:
        return _list(args.json)
    prepare_report(args)
    skipped: dict[str, str] = {}
    outcomes: list[Outcome] = []
    try:
        for outcome in _perform(args, skipped):
            outcomes.append(outcome)
    except BaseException:  # or the results of an hour would go with it
        for one, _ in outcomes:
            progress(f"{one.drill} had ended: " + "; ".join(map(str, (*_row(one)[1:], *one.faults))))
        raise
    results = [result for result, _ in outcomes]
    passed = all(result.passed for result in results)
    drills = [dataclasses.asdict(result) | {"passed": result.passed} for result in results]
    document = {"passed": passed, "drills": drills, "skipped": skipped}
    rows = list(map(_row, results))
    notes = [f"{one.drill}: {text}" for one in results for text in (*one.faults, *one.notes)]
    notes += [f"skipped, since they need another lab: {', '.join(skipped)}"] * bool(skipped)
    if args.json:
        print_json(document)
    else:
        print_table(_HEAD, rows)
        for note in notes:
            print(printable(note))
    if args.report:
        plots: dict[str, Any] = {}
        for result, series in outcomes:
            names = (result.drill + f"-{turn}" * (turn > 1) for turn in itertools.count(1))
            plots[next(name for name in names if name not in plots)] = {result.drill: series}
        write_report(args.report, "LazyCtrl drills", [_HEAD, *rows], notes, plots, document)
    return 0 if passed else 1
