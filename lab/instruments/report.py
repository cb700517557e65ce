"""Writes the report of a replay or of drills: a page, its plots, and the same figures as JSON."""

import html
import json
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

Series = Mapping[str, Any]  # as `Recorder.series` gives it

_COLORS = {"normal": "0.35"}
_MOST_MARKS = 8  # with more, as in chaos, their words would cover the plot
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; max-width: 1000px; margin: 2em auto; padding: 0 1em; }
img { max-width: 100%; }
table { border-collapse: collapse; }
td, th { padding: 3px 16px 3px 0; border-bottom: 1px solid #ccd; text-align: left; }
"""


def draw(title: str, runs: Mapping[str, Series]) -> Figure:
    """Of one drill, or of a replay in each of its modes."""
    figure = Figure(figsize=(10, 8), layout="constrained")
    figure.suptitle(title, parse_math=False)
    requests, latency, loss = figure.subplots(3)
    is_drill = any("around_fault" in series for series in runs.values())
    for name, series in runs.items():
        look = {"color": _COLORS.get(name, "tab:blue"), "baseline": None}
        label, packets = f"{name}, " * (len(runs) > 1), series["packets"]
        _steps(requests, series["requests"], "per_second", label=name * (len(runs) > 1), **look)
        _steps(latency, packets, "median_ms", label=f"{label}median", linewidth=1.5, **look)
        _steps(latency, packets, "p99_ms", label=f"{label}99th percentile", linewidth=0.8, alpha=0.5, **look)
        close = series.get("around_fault", packets)
        shares = [
            100 * lost / sent if sent else None
            for lost, sent in zip(close["lost"], close["sent"], strict=True)
        ]
        counts = f"{label}{sum(close['lost']):,} of {sum(close['sent']):,} lost"
        red = {"color": "tab:red", "fill": True, "baseline": 0} if is_drill else {}
        _steps(loss, close | {"share": shares}, "share", label=counts, **look | red)
    for axes, key in (
        (requests, "packets"),
        (latency, "packets"),
        (loss, "around_fault" if is_drill else "packets"),
    ):
        ends = [series[key]["edges"][end] for series in runs.values() for end in (0, -1)]
        axes.set(
            xlim=(min(ends), max(ends)), xlabel=f"seconds from the {'fault' if is_drill else 'first flow'}"
        )
        _marks(axes, [mark for series in runs.values() for mark in series["marks"]], axes is not latency)
        axes.grid(alpha=0.25)
        if axes.get_legend_handles_labels()[0]:
            axes.legend(fontsize=8, ncols=2, loc="upper right")
    top = max(1.25 * requests.get_ylim()[1], 1)
    requests.set(
        title="Requests at central; a gap where it gave no count", ylabel="a second", ylim=(-top / 50, top)
    )
    is_measured = any(any(series["packets"]["median_ms"]) for series in runs.values())
    latency.set(title="Latency", ylabel="ms", yscale="log" if is_measured else "linear")
    latency.yaxis.set_major_formatter("{x:g}")
    loss.set(title="Loss" + " round the fault" * is_drill, ylabel="% of packets sent", ylim=(-2, 125))
    return figure


def _steps(axes: Axes, series: Series, key: str, **look: Any) -> None:
    if series[key]:
        axes.stairs(np.array(series[key], float), series["edges"], **look)


def _marks(axes: Axes, marks: Sequence[Mapping[str, Any]], with_words: bool) -> None:
    start, end = axes.get_xlim()
    shown = [mark for mark in marks if start <= mark["time"] <= end]
    for place, mark in enumerate(shown):
        axes.axvline(mark["time"], color="tab:orange", linewidth=1, linestyle="--")
        if with_words and len(shown) <= _MOST_MARKS:
            is_late = mark["time"] > start + 0.75 * (end - start)
            axes.text(
                mark["time"],
                0.8 - 0.1 * place,
                f" {mark['text']} ",
                transform=axes.get_xaxis_transform(),
                fontsize=8,
                horizontalalignment="right" if is_late else "left",
                parse_math=False,
            )


def write(
    folder: Path,
    title: str,
    table: Sequence[Sequence[object]],
    notes: Iterable[str],
    plots: Mapping[str, Mapping[str, Series]],
    document: Mapping[str, Any],
) -> Path:
    """The table's first row is its head. Each plot's name is also that of its file. Returns the page."""
    parts = [
        f"<title>{html.escape(title)}</title><style>{_STYLE}</style><h1>{html.escape(title)}</h1><table>"
    ]
    for place, row in enumerate(table):
        tag = "td" if place else "th"
        parts.append(f"<tr>{''.join(f'<{tag}>{html.escape(str(cell))}</{tag}>' for cell in row)}</tr>")
    parts += ["</table>", *(f"<p>{html.escape(note)}</p>" for note in notes)]
    for name, runs in plots.items():
        draw(name, runs).savefig(folder / f"{name}.png", dpi=100)
        parts.append(f'<p><img src="{name}.png" alt="Requests, latency and loss over time: {name}"></p>')
    (folder / "report.json").write_text(json.dumps({**document, "series": plots}, allow_nan=False))
    page = folder / "report.html"
    page.write_text("\n".join(['<!doctype html><html lang="en"><meta charset="utf-8">', *parts, ""]), "utf-8")
    return page
