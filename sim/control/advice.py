"""Picks a setting from a sweep, and says how far the choice can be trusted."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

Row = dict[str, Any]

LOCALITY = 0.1  # below this, filters do next to nothing that chance would not
NEAR = 0.05
FEWEST_SWITCHES = 4  # with fewer, every group either holds one pair or is the whole network
FEWEST_FLOWS = 30  # in each part of the trace
FEW_FLOWS = 3  # for each switch


class Cost(NamedTuple):
    key: str
    label: str
    factor: float = 1
    least: float = 0.5  # below this the table shows a zero


COSTS = (
    Cost("mean_gfib_bytes", "mean G-FIB, bytes"),
    Cost("false_positive_rate", "false positives, % of lookups", 100, 5e-7),
    Cost("peer_bytes_per_second", "peer links, bytes a second for each edge"),
    Cost("host_change_bytes", "bytes for each host that comes or goes"),
)


def costs_of(rows: Sequence[Row]) -> list[Cost]:
    """Those that are not zero throughout. The choice weighs them, and the plot shows them."""
    return [cost for cost in COSTS if any(row[cost.key] >= cost.least for row in rows)]


def cheapest_near_best(rows: Sequence[Row], costs: Sequence[Cost]) -> Row:
    """A setting is out if another has at most 5% more requests, costs less in one way, and more in none.

    Should that be true of all that are near the best, the next best is taken.
    """

    def beats(row: Row, other: Row) -> bool:
        pairs = [(row[cost.key], other[cost.key]) for cost in costs]
        is_cheaper = all(own <= its for own, its in pairs) and any(own < its for own, its in pairs)
        return is_cheaper and row["requests"] <= (1 + NEAR) * other["requests"]

    best = min(rows, key=lambda row: row["requests"])
    unbeaten = [row for row in rows if not any(beats(other, row) for other in rows)]
    near = [
        row
        for row in unbeaten
        if _saving(row) >= (1 - NEAR) * _saving(best) or row["requests"] <= (1 + NEAR) * best["requests"]
    ] or [min(unbeaten, key=lambda row: row["requests"])]
    # Costs have different units, so each counts as a share of its largest among the candidates.
    scales = {cost.key: max(cost.least, *(row[cost.key] for row in near)) for cost in costs}

    def rank(row: Row) -> tuple[float, int, bool]:
        return (
            sum(row[key] / scale for key, scale in scales.items()),
            row["requests"],
            row["guests"] != "on demand",
        )

    return min(near, key=rank)


def advise(report: dict[str, Any], most_bytes: float) -> dict[str, Any]:
    rows, switches = report["settings"], report["switches"]
    locality = max(_localities(rows), default=None)
    allowed = [row for row in rows if row["gfib_bytes"] <= most_bytes]
    is_thin = report["fitted_flows"] < FEW_FLOWS * report["talking_switches"]

    def advice(verdict: str, chosen: Row | None = None, warnings: Sequence[str] = ()) -> dict[str, Any]:
        return {"locality": locality, "recommended": chosen, "verdict": verdict, "warnings": list(warnings)}

    if lack := _lack(report):
        return advice(f"This trace is too small to tell: {lack}.")
    if not allowed:
        return advice(
            f"No setting tried fits in {most_bytes:,.0f} bytes: try smaller --limits or --filter-bits."
        )
    chosen = cheapest_near_best(allowed, costs_of(rows))
    is_scattered = locality is not None and locality < LOCALITY
    if is_scattered and not any(row["groups"] == 1 for row in allowed):
        if is_thin:
            return advice(
                f"This trace is too small to tell: {report['fitted_flows']:,} flows to group"
                f" {report['talking_switches']:,} switches on show no locality, and more of them might."
            )
        gain = f"at best {locality:.1%}" if (locality or 0) > 0 else "no"
        verdict = (
            "Grouping will not help: this traffic has no locality that lasts. The filters chosen leave"
            f" central {gain} fewer flows than as many random ones, so the only saving is from holding"
            f" more of the {switches:,} switches' filters."
        )
        return advice(verdict + (f" Even so, {_effect(chosen)}." if _saving(chosen) > 0 else ""))
    if _saving(chosen) <= 0:
        return advice(
            f"Grouping will not help at these sizes: no setting tried saves over {NEAR:.0%} of the requests."
        )
    warnings = list(_ends_of_sweep(chosen, allowed, rows, switches))
    if chosen["guests"] == "planned":
        warnings.append(
            "These guests are planned from this trace: give central's --groups what --json prints."
        )
    if is_thin:
        warnings.append("These are few flows for so many switches: a longer trace may give other advice.")
    opening = (
        "This traffic has no locality, but an edge can hold all of the network's filters"
        if is_scattered
        else "Grouping helps"
    )
    return advice(f"{opening}: {_effect(chosen)}.{_part_of_guests(chosen, rows)}", chosen, warnings)


def _saving(row: Row) -> float:
    return float(1 - row["request_share"])


def _localities(rows: Sequence[Row]) -> Iterator[float]:
    """Guests on demand that fill most of the network cover nearly all flows, whatever their pattern."""
    for row in rows:
        if (0 if row["guests"] == "none" else 0.5) < row["chance_share"] < 1:
            yield 1 - row["flow_share"] / row["chance_share"]


def _lack(report: dict[str, Any]) -> str | None:
    if (switches := report["talking_switches"]) < FEWEST_SWITCHES:
        return f"only {switches} switches exchange flows, and a choice of groups needs {FEWEST_SWITCHES}"
    if min(report["fitted_flows"], report["scored_flows"]) < FEWEST_FLOWS:
        return (
            f"it has {report['fitted_flows']:,} flows to group on and {report['scored_flows']:,} to score on,"
            f" and each part needs {FEWEST_FLOWS}"
        )
    return None


def _effect(row: Row) -> str:
    return (
        f"with `{row['flags']}`, central gets {_saving(row):.1%} fewer requests, for a G-FIB of"
        f" {row['mean_gfib_bytes']:,} bytes on average and {row['gfib_bytes']:,} at most"
    )


def _part_of_guests(chosen: Row, rows: Sequence[Row]) -> str:
    plain = next(
        row
        for row in rows
        if row["guests"] == "none"
        and row["limit"] == chosen["limit"]
        and row["filter_bits"] == chosen["filter_bits"]
    )
    if plain["requests"] <= chosen["requests"]:
        return ""
    return (
        f" Groups of that size alone save {_saving(plain):.1%}. Guests save the rest, and their filters grow"
        " stale while central is down."
    )


def _ends_of_sweep(chosen: Row, allowed: Sequence[Row], rows: Sequence[Row], switches: int) -> Iterator[str]:
    """Where a setting that was not tried is likely to save more, or to save as much for less."""
    limits, budgets = {row["limit"] for row in rows}, {row["filters"] or 0 for row in rows}
    bits = {row["filter_bits"] for row in rows}
    best = min(allowed, key=lambda row: (row["requests"], row["limit"], row["filters"] or 0))
    if best["requests"]:
        ends = []
        if best["limit"] == max(limits) < switches:
            ends.append("--limits")
        if best["guests"] == "planned" and best["filters"] == max(budgets) < switches - 1:
            ends.append("--filters")
        if ends:
            yield (
                f"The fewest requests, {best['request_share']:.1%} of normal with `{best['flags']}`, lie"
                f" at the end of the sweep: larger {' or '.join(ends)} may save more."
            )
    if chosen["limit"] == min(limits) > 2:
        yield (
            f"Groups of {chosen['limit']} are at the low end of the sweep: smaller --limits may cost less."
        )
    if len(bits) > 1 and chosen["filter_bits"] in (min(bits), max(bits)):
        way = "fewer" if chosen["filter_bits"] == min(bits) else "more"
        yield f"{chosen['filter_bits']:g} bits are at the end of the sweep: try {way} --filter-bits too."
