"""Central's load against each thing that it costs to lower it."""

from typing import Any

from matplotlib.figure import Figure

_COSTS = (
    ("mean_gfib_bytes", 1, "mean G-FIB, bytes"),
    ("false_positive_rate", 100, "false positives, % of lookups"),
    ("peer_bytes_per_second", 1, "peer links, bytes a second for each edge"),
    ("host_change_bytes", 1, "bytes for each host that comes or goes, on peer links and central's"),
)
_MARKERS = "os^vDP<>"


def draw(report: dict[str, Any]) -> Figure:
    figure = Figure(figsize=(12, 8), layout="constrained")
    verdict = report["verdict"].replace("`", "").partition(". ")[0].removesuffix(".")
    figure.suptitle(
        "Simulated: {switches:,} switches, {scored_flows:,} later flows, {rules} rules\n".format_map(report)
        + verdict,
        fontsize=11,
    )
    rows, chosen = report["settings"], report["recommended"]
    series: dict[tuple[int, float], list[Any]] = {}
    for row in rows:
        series.setdefault((row["limit"], row["filter_bits"]), []).append(row)
    several = len({bits for _, bits in series}) > 1
    panels: Any = figure.subplots(2, 2, sharey=True)
    for axes, (key, factor, label) in zip(panels.flat, _COSTS, strict=True):
        for place, ((limit, bits), points) in enumerate(series.items()):
            x, y = [factor * row[key] for row in points], [100 * row["request_share"] for row in points]
            look = {"marker": _MARKERS[place % len(_MARKERS)], "color": f"C{place % 10}", "clip_on": False}
            axes.plot(x, y, markerfacecolor="white", linewidth=1, **look)
            axes.plot(x[0], y[0], label=f"groups of {limit}" + f", {bits:g} bits" * several, **look)
        if chosen:
            spot = factor * chosen[key], 100 * chosen["request_share"]
            axes.plot(*spot, "o", markersize=16, fillstyle="none", color="black", label="recommended")
        axes.set(xlabel=label, xlim=(0, 1.08 * max(0.001, *(factor * row[key] for row in rows))))
        axes.grid(alpha=0.25)
    first = panels[0][0]
    first.set_ylim(0, 115 * max(row["request_share"] for row in rows) or 100)
    first.plot([], [], "o", color="0.4", markerfacecolor="white", label="with guests, at each larger budget")
    for axes in panels[:, 0]:
        axes.set_ylabel("requests at central, % of normal mode")
    figure.legend(*first.get_legend_handles_labels(), loc="outside lower center", ncols=7, fontsize=9)
    return figure
