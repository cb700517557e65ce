"""Sweeps size limits and filter budgets: fits on the earlier flows, and simulates the later ones."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from msgspec.structs import replace

from ...grouping import Grouping, evaluate, group
from ...wire.links.messages import Settings
from .advice import advise
from .experiment import Scenario, matrix_between, simulate
from .routes import Routes

LIMITS = (8, 16, 32, 46, 64)
MOST_SETTINGS = 200
_REVIEW = 60  # the most seconds between two looks for unused guests


class Setting(NamedTuple):
    """One way to start central. Planned guests leave the rest of `filters` to those on demand."""

    limit: int
    guests: Literal["none", "on demand", "planned"]
    filters: int | None

    def flags(self, bits: float) -> str:
        guests = {"none": " --no-guests", "on demand": "", "planned": f" --filters {self.filters}"}
        words = f"--group-size {self.limit}{guests[self.guests]}"
        return words if bits == Settings().filter_bits else f"{words} --filter-bits {bits:g}"


def default_limits(switches: int) -> list[int]:
    return sorted({min(limit, switches) for limit in ((2, 4, *LIMITS) if switches <= LIMITS[1] else LIMITS)})


def sweep(limits: Sequence[int], budgets: Sequence[int] | None, usual: int) -> list[Setting]:
    """Each limit with no guests, and with each budget that leaves room for some.

    By default the budgets are those of the larger limits, so that equal G-FIBs can be compared, and then
    the `usual` one, which a central with no `--filters` spends on demand.
    """
    planned = sorted({limit - 1 for limit in limits} if budgets is None else set(budgets))
    settings = []
    for limit in limits:
        settings.append(Setting(limit, "none", None))
        settings += [Setting(limit, "planned", budget) for budget in planned if budget >= limit]
        if budgets is None and usual >= limit:
            settings.append(Setting(limit, "on demand", usual))
    return settings


def tune(
    routes: Routes,
    settings: Settings,
    limits: Sequence[int],
    budgets: Sequence[int] | None,
    bits: Sequence[float],
    fit: float = 0.5,
    most_bytes: float = math.inf,
    seed: int = 0,
    progress: Callable[[str], None] = lambda _: None,
) -> dict[str, Any]:
    """`settings` are central's, with the budget of filters that it has by default."""
    limits = sorted({min(limit, len(routes.sites.switches)) for limit in limits})
    tried = [(one, each) for one in sweep(limits, budgets, settings.filters) for each in sorted(set(bits))]
    if len(tried) > MOST_SETTINGS:
        raise ValueError(f"that is {len(tried)} settings, and a sweep has at most {MOST_SETTINGS}")
    cut = _split(routes, fit)
    earlier, later = matrix_between(routes, -math.inf, cut), matrix_between(routes, cut, math.inf)

    @functools.cache
    def fitted(limit: int, budget: int | None) -> Grouping:
        progress(f"grouping by {limit}" + (f", with {budget} filters" if budget else ""))
        return group(earlier, limit, filters=budget, seed=seed)

    plans = [fitted(one.limit, one.filters if one.guests == "planned" else None) for one, _ in tried]
    scenarios = {"normal": Scenario(replace(settings, mode="normal"), 1, (), {})}
    for (one, each), plan in zip(tried, plans, strict=True):
        lazy = replace(settings, filter_bits=each, filters=one.filters or 0)
        scenarios[str(len(scenarios))] = Scenario(lazy, one.limit, plan.groups, plan.guests)
    simulated = simulate(routes, scenarios, _bin_width(routes, settings.idle_timeout), cut, progress)
    normal, *results = simulated["scenarios"].values()
    rows = [
        one._asdict()
        | {
            "filter_bits": each,
            "flags": one.flags(each),
            "groups": len(plan.groups),
            "fitted_share": plan.central_share,
            "planned_share": evaluate(later, plan.groups, plan.guests).central_share,
        }
        | _figures(result, normal["requests"], simulated)
        for (one, each), plan, result in zip(tried, plans, results, strict=True)
    ]
    report = {
        **{key: simulated[key] for key in ("simulated", "switches", "hosts", "left_out", "replies")},
        "talking_switches": len(np.union1d(routes.pair_edge, routes.pair_owner)),
        "rules": settings.rules,
        "split": cut,
        "fitted_flows": round(earlier.total),
        "scored_flows": simulated["flows"],
        "normal_requests": normal["requests"],
        "settings": rows,
    }
    report |= advise(report, most_bytes)
    if (chosen := report["recommended"]) is not None:
        plan = plans[rows.index(chosen)]
        report |= {"groups": plan.groups, "guests": dict(plan.guests)}
    return report


def _bin_width(routes: Routes, timeout: int) -> int:
    """One bin for the whole trace. A step is the greatest common divisor of this and the timeout."""
    step = max(seconds for seconds in range(1, _REVIEW + 1) if timeout % seconds == 0)
    span = (routes.trace.end or 0.0) - (routes.trace.start or 0.0) + 1
    return step + timeout * math.ceil(span / timeout)


def _split(routes: Routes, fit: float) -> float:
    """The time before which about `fit` of the flows start. Flows of one instant stay together."""
    seen, first, last = 0.0, math.inf, math.inf
    for batch in routes.carried(routes.trace.in_time_order()):
        assert batch.time is not None
        sums = seen + np.cumsum(batch.weight)
        seen, first, last = sums[-1], min(first, float(batch.time[0])), float(batch.time[-1])
        if len(later := batch.time[(sums > fit * routes.flows) & (batch.time > first)]):
            return float(later[0])
    if last == first:
        raise ValueError(
            f"{routes.trace.name}: all flows start at one instant, so there is no later part to score on;"
            " `--columns time=` treats them as a matrix"
        )
    return last


def _figures(result: dict[str, Any], normal: int, simulated: dict[str, Any]) -> dict[str, Any]:
    duration, switches, flows = (simulated[key] for key in ("duration", "switches", "flows"))
    steady = sum(result["state"][kind]["peer_bytes"] for kind in ("flow_reports", "keepalives"))
    return {
        "flow_share": result["uncovered_flows"] / flows,
        "chance_share": round(result["uncovered_by_chance"] / flows, 12),
        "requests": result["requests"],
        "request_share": result["requests"] / normal,
        "central_messages_per_second": round(result["central_messages"] / duration, 1),
        "gfib_bytes": result["peak_gfib_bytes"]["max"],
        "mean_gfib_bytes": round(result["peak_gfib_bytes"]["mean"]),
        "false_positive_rate": result["false_positive_rate"]["mean"],
        "stray_copies": result["stray_copies"],
        "peer_bytes_per_second": round(steady / duration / switches, 1),
        "host_change_bytes": result["host_change"]["peer_bytes"] + result["host_change"]["central_bytes"],
        "host_change_peer_bytes": result["host_change"]["peer_bytes"],
        "host_change_central_bytes": result["host_change"]["central_bytes"],
    }
