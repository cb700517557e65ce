"""Central's load against each thing that it costs to lower it."""

import textwrap
from typing import Any

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .advice import COSTS, Row, costs_of

_KINDS = {
    "none": ("s", "no guests"),
    "planned": ("o", "planned guests, at each budget"),
    "on demand": ("*", "guests on demand (the default)"),
}
_RING: dict[str, Any] = {"marker": "o", "fillstyle": "none", "color": "black"}


def draw(report: dict[str, Any]) -> Figure:
    rows, chosen = report["settings"], report["recommended"]
    costs = costs_of(rows) or COSTS[:1]
    down, across = (2, 2) if len(costs) > 3 else (1, len(costs))
    figure = Figure(figsize=(12, 2 + 3.5 * down), layout="constrained")
    title = "Simulated: {switches:,} switches, {scored_flows:,} later flows, {rules} rules".format_map(report)
    figure.suptitle(f"{title}\n{textwrap.fill(report['verdict'].replace('`', ''), 140)}", fontsize=11)
    series: dict[tuple[int, float], list[Row]] = {}
    for row in rows:
        series.setdefault((row["limit"], row["filter_bits"]), []).append(row)

    panels = figure.subplots(down, across, sharey=True, squeeze=False)
    for axes, cost in zip(panels.flat, costs, strict=True):
        for place, points in enumerate(series.values()):
            x = [cost.factor * row[cost.key] for row in points]
            y = [100 * row["request_share"] for row in points]
            look: dict[str, Any] = {"color": f"C{place % 10}", "clip_on": False}
            axes.plot(x, y, linewidth=1, alpha=0.5, **look)
            for row, *spot in zip(points, x, y, strict=True):
                axes.plot(*spot, **_marker(row["guests"]), **look)
                if row is chosen:
                    axes.plot(*spot, clip_on=False, markersize=20, **_RING)
        widest = max(cost.least, *(row[cost.key] for row in rows))
        axes.set(xlabel=cost.label, xlim=(0, 1.08 * cost.factor * widest))
        axes.grid(alpha=0.25)
    panels[0][0].set_ylim(0, 110 * max(row["request_share"] for row in rows) or 100)
    for axes in panels[:, 0]:
        axes.set_ylabel("requests at central, % of normal mode")

    several = len({bits for _, bits in series}) > 1
    key = [
        Line2D([], [], color=f"C{place % 10}", label=f"groups of {limit}" + f", {bits:g} bits" * several)
        for place, (limit, bits) in enumerate(series)
    ]
    for kind in dict.fromkeys(row["guests"] for row in rows):
        key.append(Line2D([], [], color="0.3", linestyle="", label=_KINDS[kind][1], **_marker(kind)))
    if chosen:
        key.append(Line2D([], [], linestyle="", label="recommended", markersize=13, **_RING))
    figure.legend(handles=key, loc="outside lower center", ncols=5, fontsize=9)
    return figure


def _marker(kind: str) -> dict[str, Any]:
    fill = {"markerfacecolor": "white"} if kind == "planned" else {}
    return {"marker": _KINDS[kind][0], "markersize": 12 if kind == "on demand" else 6, **fill}
