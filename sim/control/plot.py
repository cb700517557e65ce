"""Central's load and regroupings over time, and the paper's figures 6 to 9."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .experiment import HOUR
from .paper import UPDATES_PER_HOUR

_COLORS = {"normal": "0.35", "static": "tab:blue", "dynamic": "tab:orange"}


def draw(report: dict[str, Any]) -> Figure:
    paper = "figure6" in report
    figure = Figure(figsize=(12, 12 if paper else 4.6), layout="constrained")
    figure.suptitle(
        "Simulated: {switches:,} switches, {flows:,} flows, {rules} rules, groups of {limit}".format_map(
            report
        )
    )
    rows: Any = figure.subplots(1 + 2 * paper, 2, squeeze=False)
    load, updates = rows[int(paper)]
    traces = {"real": report, "expanded": report["expanded"]} if paper else {"": report}
    for (trace, part), style in zip(traces.items(), ("-", "--"), strict=False):
        for name, result in part["scenarios"].items():
            look = {
                "label": f"{name}, {trace}" if trace else name,
                "color": _COLORS[name],
                "linestyle": style,
            }
            _over_time(
                load, part, result["requests_by_bin"], 1, linewidth=3 if name == "static" else 1.5, **look
            )
            if name == "dynamic":
                _over_time(updates, part, result["regroupings_by_bin"], HOUR, linewidth=1.5, **look)
    load.set(title="Figure 7: " * paper + "Load at central", ylabel="requests a second")
    updates.set(title="Figure 8: " * paper + "Regroupings", ylabel="regroupings an hour")
    if paper:
        for (trace, most), style in zip(UPDATES_PER_HOUR.items(), ("-", "--"), strict=True):
            label = f"the paper, {trace}: {'up to' if trace == 'expanded' else 'about'} {most}"
            updates.axhline(most, color="0.6", linestyle=style, linewidth=1, label=label)
        _grouping(rows[0][0], rows[0][1], report["figure6"])
        _latency(rows[2][0], report["figure9"])
        rows[2][1].remove()
    for axes in figure.axes:
        axes.set_ylim(0, axes.get_ylim()[1] * 1.25)
        axes.grid(alpha=0.25)
        if axes.get_legend_handles_labels()[0]:
            axes.legend(fontsize=8, ncols=3 if axes is not updates else 2, loc="upper left")
    return figure


def _over_time(axes: Axes, report: dict[str, Any], counts: list[int], per: int, **look: Any) -> None:
    unit, name = (HOUR, "hours") if report["duration"] > 2 * HOUR else (1, "seconds")
    edges = np.arange(len(counts) + 1) * report["bin"]
    axes.stairs(np.array(counts) * per / report["bin"], edges / unit, baseline=None, **look)
    axes.set(xlabel=f"{name} from the first flow", xlim=(0, edges[-1] / unit))


def _latency(axes: Axes, figure9: dict[str, Any]) -> None:
    for name, one in figure9["scenarios"].items():
        edges = np.arange(len(one["ms_by_bin"]) + 1) * figure9["bin"] / HOUR
        look = {"label": name, "color": _COLORS[name], "linewidth": 3 if name == "static" else 1.5}
        axes.stairs(one["ms_by_bin"], edges, baseline=None, **look)
    title = f"Figure 9: Latency of all packets, {figure9['packets']:g} in each flow"
    axes.set(title=title, xlabel="hours from the first flow", ylabel="mean, ms")


def _grouping(quality: Axes, speed: Axes, series: dict[str, list[Any]]) -> None:
    for (name, rows), marker in zip(series.items(), "os^", strict=True):
        shares = [100 * row["inter_group_share"] for row in rows]
        quality.plot([row["groups"] for row in rows], shares, marker=marker, label=name.title())
        seconds = [row["cpu_seconds"] for row in rows]
        speed.plot([row["limit"] for row in rows], seconds, marker=marker, label=name.title())
    speed.axhline(5, color="0.6", linewidth=1, label="the paper: under 5 s")
    quality.set(title="Figure 6a: Traffic between groups", xlabel="groups", ylabel="% of flows")
    speed.set(title="Figure 6b: Time to group", xlabel="group size limit", ylabel="CPU seconds")
