"""Counts the flows that no filter covers, one by one, as docs/tuning.md describes and with no simulator."""

import math
from collections import defaultdict

HOUR, MINUTE = 3600, 60


def flows_of(trace, placement, replies):
    """For a trace of one tenant, with whole weights."""
    at = [placement.site(host).switch for host in trace.scan().endpoints]
    return [
        (time, at[one], other, at[other])
        for rows in trace.in_time_order()
        for time, src, dst, weight in zip(
            rows.time.tolist(), rows.src.tolist(), rows.dst.tolist(), rows.weight.tolist(), strict=True
        )
        for one, other in ((src, dst), (dst, src))[: 1 + replies] * int(weight)
        if at[src] != at[dst]
    ]


def share_of_row(row, report, flows, plans):
    """For one of `tune`'s settings. `plans` are its groupings, by limit and planned budget."""
    plan = plans[row["limit"], row["filters"] if row["guests"] == "planned" else None]
    budget, by_host = row["filters"] or 0, report["rules"] == "host"
    return uncovered_share(flows, report["split"], plan.groups, plan.guests, budget, by_host)


def uncovered_share(flows, split, groups, guests, budget, by_host):
    """`flows` are (time, switch, host, the host's switch), in time order. Rules idle out after a minute."""
    fixed = defaultdict(set, {name: {*its, *guests.get(name, ())} - {name} for its in groups for name in its})
    demand, rules = defaultdict(dict), {}
    recent = [flow for flow in flows if split - HOUR <= flow[0] < split]
    for time, edge, _, owner in reversed(recent):
        if owner not in fixed[edge] and len(fixed[edge]) + len(demand[edge]) < budget:
            demand[edge].setdefault(owner, time - split)

    later, missed, reviewed = [flow for flow in flows if flow[0] >= split], 0, -1
    for time, edge, host, owner in later:
        now = time - split
        if reviewed < (reviewed := now // MINUTE * MINUTE):
            for name, held in demand.items():
                lifetime = MINUTE if len(fixed[name]) + len(held) >= budget else HOUR
                demand[name] = {guest: at for guest, at in held.items() if reviewed - at <= lifetime}
        is_ruled = now < rules.get((edge, host), -math.inf)
        is_covered = owner in fixed[edge] or owner in demand[edge]
        missed += not is_covered
        has_room = len(fixed[edge]) + len(demand[edge]) < budget
        if owner in demand[edge] or (has_room and not is_covered and not is_ruled):
            demand[edge][owner] = now
        if by_host and (is_ruled or not is_covered):
            rules[edge, host] = now + MINUTE
    return missed / len(later)
