"""Samples of ours beside a peer's from the same run, as a table, JSON and a plot."""

import argparse
import json
import math
import os
import statistics
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path

from lazyctrl.cli.output import print_table

ROOT = Path(__file__).resolve().parents[1]
PATCHED = Path(os.environ.get("LAZYCTRL_OVS_PREFIX") or ROOT / "build" / "ovs")
DATA = Path(os.environ.get("LAZYCTRL_DATA") or ROOT.parent / "shared" / "data")  # public traces and graphs
JOB = "--job"  # a benchmark starts itself with this, to measure one piece of work in a fresh process


@dataclass
class Figure:
    """A target bounds the ratio of the medians, ours over the peer's, or with no peer our own median."""

    name: str
    unit: str
    ours: Sequence[float]
    peer: str = ""
    theirs: Sequence[float] = field(default_factory=list)
    at_most: float | None = None
    at_least: float | None = None

    @property
    def value(self) -> float | None:
        """None beside a peer's zero, to which there is no ratio."""
        divisor = statistics.median(self.theirs) if self.theirs else 1
        return statistics.median(self.ours) / divisor if divisor else None

    @property
    def met(self) -> bool | None:
        if self.at_most is None and self.at_least is None:
            return None
        if self.value is None:
            return self.at_most is None or not statistics.median(self.ours)
        return (self.at_most is None or self.value <= self.at_most) and self.value >= (
            self.at_least or -math.inf
        )

    def row(self) -> list[str]:
        bounds = ("at least", self.at_least), ("at most", self.at_most)
        bound = " and ".join(f"{words} {number:g}" for words, number in bounds if number is not None)
        verdict = "" if self.met is None else f"{bound}: {'met' if self.met else 'MISSED'}"
        peer = f"{self.peer} {spread(self.theirs)}" if self.theirs else ""
        return [
            f"{self.name}, {self.unit}",
            spread(self.ours),
            peer,
            "" if not peer else "none" if self.value is None else _number(self.value),
            verdict,
        ]


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.4g}" if abs(value) >= 10 else f"{value:.3g}"


def spread(samples: Sequence[float]) -> str:
    """The median, with the range of a few samples or the quartiles of many."""
    if min(samples) == max(samples):
        return _number(samples[0])
    low, _, high = statistics.quantiles(samples) if len(samples) > 9 else (min(samples), 0, max(samples))
    return f"{_number(statistics.median(samples))} ({_number(low)} to {_number(high)})"


def plot(figures: Iterable[Figure], path: Path) -> None:
    from matplotlib.figure import Figure as Canvas

    compared = [figure for figure in figures if figure.theirs]
    if not compared:
        return
    canvas = Canvas(figsize=(9, 1.15 * len(compared) + 0.2), layout="constrained")
    for axes, figure in zip(canvas.subplots(len(compared), squeeze=False).flat, compared, strict=True):
        samples = figure.theirs, figure.ours
        bars = axes.barh(
            [figure.peer, "LazyCtrl"], list(map(statistics.median, samples)), color=["#999", "#1f6fb4"]
        )
        axes.bar_label(bars, list(map(spread, samples)), padding=4, fontsize=8)
        axes.set_title(f"{figure.name}, {figure.unit}", loc="left", fontsize=10)
        axes.set(xticks=[], xlim=(0, 1.4 * max(map(statistics.median, samples)) or 1))
        axes.spines[["top", "right", "bottom"]].set_visible(False)
    canvas.savefig(path, dpi=110)


def main(
    measure: Callable[[argparse.Namespace], Iterable[Figure]], summary: str, **numbers: int
) -> list[Figure]:
    """`numbers` are further flags, with their defaults."""
    parser = argparse.ArgumentParser(description=summary)
    parser.add_argument("--quick", action="store_true", help="smaller, and with fewer repeats")
    parser.add_argument("--json", type=Path, metavar="FILE")
    parser.add_argument("--plot", type=Path, metavar="FILE")
    for name, default in numbers.items():
        parser.add_argument(f"--{name}", type=int, default=default, metavar="N")
    args = parser.parse_args()
    figures: list[Figure] = []
    try:
        for figure in measure(args):
            figures.append(figure)
    finally:  # what was measured before a failure still counts
        print_table(("figure", "LazyCtrl", "peer", "ratio", "target"), (figure.row() for figure in figures))
    if args.json:
        rows = [asdict(figure) | {"value": figure.value, "met": figure.met} for figure in figures]
        args.json.write_text(json.dumps(rows, indent=1))
    if args.plot:
        plot(figures, args.plot)
    return figures


def cpu_seconds(proc: Path) -> float:
    """Of all threads that a process has now, from its folder in /proc."""
    return sum(int(path.read_text().split()[0]) for path in proc.glob("task/*/schedstat")) / 1e9


def megabytes(proc: Path, key: str = "VmRSS") -> float:
    line = next(line for line in (proc / "status").read_text().splitlines() if line.startswith(key))
    return int(line.split()[1]) / 1024


def peak_megabytes() -> float:
    """Of this process. Unlike ru_maxrss, it does not start from the peak of the parent."""
    return megabytes(Path("/proc/self"), "VmHWM")
