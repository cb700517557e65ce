"""The balancing experiment as one figure."""

import math
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

_MAPPED = ("lbdc-cm-naive", "lbdc-cm-limited", "lbdc-cm-priority", "lbdc-dm", "default")
_OURS, _OTHER = "tab:blue", "0.65"


def draw(report: dict[str, Any]) -> Figure:
    heights = [2.9, 3.9] + ([3.4] if "by_slot" in report else [])
    figure = Figure(figsize=(16, sum(heights) + 0.4), layout="constrained")
    figure.suptitle(
        "Simulated: {switches:,} switches, {controllers} controllers, {start} start".format_map(report)
    )
    parts: Any = figure.subfigures(len(heights), 1, height_ratios=heights)
    _maps(parts[0], report)
    deviations, migrations, table = parts[1].subplots(1, 3, width_ratios=[1, 0.8, 1.3])
    _bars(deviations, report, "deviation", "{:.1f}")
    deviations.set_title("Deviation after balancing")
    _bars(migrations, report, "migrations", "{:,.0f}")
    migrations.axvline(report["must_shed"], color="tab:red", linestyle=":", label="must be shed", zorder=0)
    migrations.set(title="Switches migrated", yticks=[])
    migrations.legend(loc="upper right", fontsize=8)
    _table(table, report["table2"])
    if "by_slot" in report:
        _sweeps(parts[2], report)
    return figure


def _maps(part: SubFigure, report: dict[str, Any]) -> None:
    maps = {"before": report["levels"]} | {name: report["policies"][name]["levels"] for name in _MAPPED}
    row = part.subplots(1, len(maps))
    x, y = zip(*report["sites"], strict=True)
    side = math.isqrt(report["switches"])
    for axes, (name, levels) in zip(row, maps.items(), strict=True):
        dots = axes.scatter(x, y, c=levels, s=22000 / len(x), marker="s", cmap="coolwarm", vmin=0, vmax=2)
        axes.set(title=name, xticks=[], yticks=[], xlim=(0, side), ylim=(0, side), aspect="equal")
    part.colorbar(dots, ax=row, label="controller's load / share", extend="max", shrink=0.8, pad=0.01)


def _bars(axes: Axes, report: dict[str, Any], key: str, label: str) -> None:
    names = list(report["policies"])
    colors = [_OURS if name == "default" else _OTHER for name in names]
    bars = axes.barh(names, [row[key] for row in report["policies"].values()], color=colors)
    axes.bar_label(bars, fmt=label, padding=3, fontsize=8)
    axes.margins(x=0.15)
    axes.invert_yaxis()


def _table(axes: Axes, rows: list[dict[str, Any]]) -> None:
    places = range(len(rows))
    axes.bar([p - 0.2 for p in places], [row["deviation"] for row in rows], 0.4, color=_OURS, label="ours")
    axes.bar(
        [p + 0.2 for p in places], [r["paper"]["deviation"] for r in rows], 0.4, color=_OTHER, label="paper"
    )
    axes.set_xticks(places, [f"{row['alpha']}\n{row['beta']}\n{row['gamma']}" for row in rows])
    axes.set(title="Table 2: naive LBDC-CM", xlabel="alpha, beta, gamma", ylabel="deviation")
    axes.margins(y=0.2)
    axes.legend(ncols=2, loc="upper right")


def _sweeps(part: SubFigure, report: dict[str, Any]) -> None:
    panels = (
        (report["by_controllers"], "controllers", "deviation", "By number of controllers"),
        (report["by_slot"]["steady"], "slot", "deviation", "Steady traffic"),
        (report["by_slot"]["changing"], "slot", "deviation", "Changing traffic"),
        (report["by_slot"]["changing"], "slot", "migrations", "Changing traffic"),
    )
    for axes, (series, x, y, title) in zip(part.subplots(1, len(panels)), panels, strict=True):
        for (policy, rows), marker in zip(series.items(), "osv^D", strict=True):
            axes.plot([row[x] for row in rows], [row[y] for row in rows], marker=marker, ms=4, label=policy)
        axes.set(title=title, xlabel=x, ylabel=y)
        axes.set_ylim(bottom=0)
    axes.legend(fontsize=8)
