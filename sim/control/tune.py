"""Sweeps size limits and filter budgets: fits on the earlier flows, and simulates the later ones."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from msgspec.structs import replace

from ...grouping import Grouping, Matrix, evaluate, group
from ...wire.links.messages import Settings
from .experiment import Scenario, matrix_between, simulate
from .routes import Routes
from .traffic import tunneled

LIMITS = (8, 16, 32, 46, 64)
MOST_SETTINGS = 200
LOCALITY = 0.1  # below this, groups do next to nothing that chance would not
NEAR_BEST = 0.95  # of the largest saving


def default_limits(switches: int) -> list[int]:
    return sorted({min(limit, switches) for limit in ((2, 4, *LIMITS) if switches <= LIMITS[1] else LIMITS)})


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
    """Each limit is tried alone, and with each budget that leaves room for guests.

    By default the budgets are those of the larger limits, so that equal G-FIBs can be compared.
    """
    limits = sorted({min(limit, len(routes.sites.switches)) for limit in limits})
    budgets = sorted({limit - 1 for limit in limits} if budgets is None else set(budgets))
    shapes = [
        (limit, budget)
        for limit in limits
        for budget in (None, *budgets)
        if budget is None or budget >= limit
    ]
    if len(shapes) * len(bits) > MOST_SETTINGS:
        raise ValueError(
            f"that is {len(shapes) * len(bits)} settings, and a sweep has at most {MOST_SETTINGS}"
        )
    cut = _split(routes, fit)
    earlier, later = matrix_between(routes, -math.inf, cut), matrix_between(routes, cut, math.inf)
    scenarios = {"normal": Scenario(replace(settings, mode="normal"), 1, (), {})}
    rows: list[dict[str, Any]] = []
    for limit, budget in shapes:
        progress(f"grouping by {limit}" + (f", with {budget} filters" if budget else ""))
        fitted = group(earlier, limit, filters=budget, seed=seed)
        for each in sorted(set(bits)):
            lazy = replace(settings, filter_bits=each)
            scenarios[str(len(rows))] = Scenario(lazy, limit, fitted.groups, fitted.guests)
            rows.append({"limit": limit, "filters": budget, "filter_bits": each} | _shares(fitted, later))
    simulated = simulate(routes, scenarios, start=cut, progress=progress)
    normal, *results = simulated["scenarios"].values()
    for row, result in zip(rows, results, strict=True):
        row |= _figures(result, normal["requests"], simulated["duration"], simulated["switches"])
    return {
        **{key: simulated[key] for key in ("simulated", "switches", "hosts", "left_out")},
        "rules": settings.rules,
        "fitted_flows": round(earlier.total),
        "scored_flows": simulated["flows"],
        "normal_requests": normal["requests"],
        "settings": rows,
        **advise(rows, simulated["switches"], most_bytes),
    }


def advise(rows: Sequence[dict[str, Any]], switches: int, most_bytes: float) -> dict[str, Any]:
    """The smallest G-FIB that comes near the best saving, unless the saving is only that of size."""
    localities = [1 - row["flow_share"] / row["chance_share"] for row in rows if 0 < row["chance_share"] < 1]
    locality = max(localities, default=None)
    allowed = [row for row in rows if row["gfib_bytes"] <= most_bytes]
    best = max((1 - row["request_share"] for row in allowed), default=0.0)
    near = [row for row in allowed if 1 - row["request_share"] >= NEAR_BEST * best]
    chosen = min(near, key=lambda row: (row["gfib_bytes"], row["requests"]), default=None)
    if chosen is None:
        verdict = f"No setting tried fits in {most_bytes:,.0f} bytes: try smaller --limits or --filter-bits."
    elif locality is not None and locality < LOCALITY and not any(row["groups"] == 1 for row in allowed):
        chosen = None
        gain = f"at best {locality:.1%}" if locality > 0 else "no"
        verdict = (
            "Grouping will not help: this traffic has no locality that lasts. Fitted groups leave central"
            f" {gain} fewer flows than random groups of the same size, so the only"
            f" saving is from holding more of the {switches:,} switches' filters."
        )
    elif not best:
        chosen, verdict = None, "Grouping will not help at these sizes: no setting tried saves a request."
    else:
        verdict = (
            f"Grouping helps: with `{flags(chosen)}`, central gets {1 - chosen['request_share']:.1%} fewer"
            f" requests, for a G-FIB of at most {chosen['gfib_bytes']:,} bytes."
        )
    return {"locality": locality, "recommended": chosen, "verdict": verdict}


def flags(row: dict[str, Any]) -> str:
    words = f"--group-size {row['limit']}" + (f" --filters {row['filters']}" if row["filters"] else "")
    bits = row["filter_bits"]
    return words if bits == Settings().filter_bits else f"{words} --filter-bits {bits:g}"


def _split(routes: Routes, fit: float) -> float:
    """The time before which about `fit` of the flows start. Flows of one instant stay together."""
    seen, first, last = 0.0, math.inf, math.inf
    for batch in tunneled(routes.trace.in_time_order(), routes.sites):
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


def _shares(fitted: Grouping, later: Matrix) -> dict[str, Any]:
    """Shares of flows that no filter covers. By chance, a switch's filters cover their share of all."""
    held = {
        name: len(members) - 1 + len(fitted.guests.get(name, ()))
        for members in fitted.groups
        for name in members
    }
    covered = np.average([held[name] for name in later.names], weights=later.weights.sum(axis=1))
    return {
        "groups": len(fitted.groups),
        "fitted_share": fitted.central_share,
        "flow_share": evaluate(later, fitted.groups, fitted.guests).central_share,
        "chance_share": round(1 - float(covered) / (len(later.names) - 1), 12),
    }


def _figures(result: dict[str, Any], normal: int, duration: float, switches: int) -> dict[str, Any]:
    steady = sum(result["state"][kind]["peer_bytes"] for kind in ("flow_reports", "keepalives"))
    return {
        "requests": result["requests"],
        "request_share": result["requests"] / normal,
        "gfib_bytes": result["gfib_bytes"]["max"],
        "mean_gfib_bytes": round(result["gfib_bytes"]["mean"]),
        "false_positive_rate": result["false_positive_rate"]["mean"],
        "stray_copies": result["stray_copies"],
        "peer_bytes_per_second": round(steady / duration / switches, 1),
        "host_change_bytes": result["host_change"]["peer_bytes"] + result["host_change"]["central_bytes"],
        "host_change_peer_bytes": result["host_change"]["peer_bytes"],
        "host_change_central_bytes": result["host_change"]["central_bytes"],
    }
