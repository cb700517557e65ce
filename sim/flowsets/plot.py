"""The flow-set experiment's report as one figure."""

from itertools import accumulate
from typing import Any

from matplotlib.figure import Figure

# Schemes often coincide, so the later lines are thinner or broken and the earlier show through.
_STYLES: dict[str, dict[str, Any]] = {
    "aggreflow": {"label": "AggreFlow", "color": "#0072B2", "linewidth": 2.8},
    "balance-aware": {"label": "balance-aware", "color": "#009E73", "linewidth": 1.4},
    "balance-oblivious": {
        "label": "balance-oblivious",
        "color": "#D55E00",
        "linewidth": 1.4,
        "linestyle": "--",
    },
    "oblivious-slack": {
        "label": "the same with slack",
        "color": "#E69F00",
        "linewidth": 1.2,
        "linestyle": "-.",
    },
    "ecmp": {"label": "ECMP", "color": "#000000", "linewidth": 1.2, "linestyle": ":"},
}


def draw(report: dict[str, Any]) -> Figure:
    figure = Figure(figsize=(11, 7.5), layout="constrained")
    figure.suptitle(
        f"Simulated: a fat-tree of {report['pods']} pods, {report['flows']:,} ON/OFF flows, "
        f"K = {report['flow_sets']}"
    )
    power, rmse, loss, messages = figure.subplots(2, 2, sharex=True).ravel()
    slots, all_on = report["slots"], report["all_on_watts"] or 1.0
    load = [100 * share for share in slots["utilization"]]
    power.fill_between(range(len(load)), load, color="0.88", label="offered load (% of hosts' links)")
    for name, style in _STYLES.items():
        series = slots[name]
        power.plot([100 * watts / all_on for watts in series["watts"]], **style)
        rmse.plot([100 * value for value in series["load_rmse"]], **style)
        loss.plot([100 * value for value in series["loss"]], **style)
        messages.plot([total or float("nan") for total in accumulate(series["control_messages"])], **style)
    for axes, title, unit in (
        (power, "Power", "% of the whole fabric's"),
        (rmse, "Load RMSE over active links", "% of a link"),
        (loss, "Loss", "% of offered load"),
    ):
        axes.set(title=title, ylabel=unit)
        axes.set_ylim(bottom=0)
    messages.set(title="Control messages", ylabel="total so far", yscale="log")
    for axes in (loss, messages):
        axes.set_xlabel("slot (s)")
    for axes in figure.axes:
        axes.grid(alpha=0.3)
    figure.legend(*power.get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False)
    return figure
