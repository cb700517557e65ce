"""An agent's state as its API shows it."""

from ...wire.addresses import dotted, ip_text
from ..core import Edge
from ..fabric.flowsets import FlowSets
from ..pipeline import stages as pipeline
from ..pipeline.reconciler import cookie_of


def fresh_rules(edge: Edge, tunnels: pipeline.Tunnels | None) -> dict[str, object]:
    """The cookies of all wanted rules, computed without regard to what was sent to the switch."""
    if tunnels is None or edge.assignment is None:
        return {"cookies": []}
    keys = edge.forwarder.cache.keys()
    rules = (*pipeline.rules(edge, tunnels), *(pipeline.cached_rule(edge, key) for key in keys))
    return {"cookies": [hex(cookie_of(rule)) for rule in rules if rule is not None]}


def describe(edge: Edge) -> dict[str, object]:
    assignment = edge.assignment
    names = assignment.names if assignment else {}

    def name(address: int) -> str:
        return names.get(address) or dotted(address)

    designated = edge.member.designated
    return {
        "settled": edge.settled,
        "mode": edge.settings.mode,
        "gfib": "native" if edge.forwarder.native else "agent",
        "central": edge.hears_central,
        "switch": edge.switch_up,
        "version": edge.publisher.version,
        "advert_version": edge.publisher.advert.version,
        "group": [name(address) for address in assignment.group] if assignment else [],
        "guests": [name(address) for address in assignment.guests] if assignment else [],
        "outages": [name(address) for address in assignment.outages] if assignment else [],
        "designated": None if designated is None else name(designated),
        "filters": {name(address): advert.version for address, advert in edge.filters.adverts.items()},
        "filter_bytes": edge.filters.gfib.size(),
        "false_positive_rate": edge.filters.gfib.false_positive_rate(),
        "limits": edge.limits._asdict(),
        "ports": {port.name: port.tenant for port in edge.lfib.ports.values()},
        "hosts": [
            {
                "tenant": tenant,
                "mac": mac.hex(":"),
                "ips": [ip_text(ip) for ip in entry.ips],
                "port": entry.port.name,
                "heard": entry.heard,
                "shared_with": [
                    *(edge.lfib.ports[number].name for number in entry.others),
                    *map(name, edge.forwarder.rivals.sharers.get((tenant, mac), ())),
                ],
            }
            for (tenant, mac), entry in edge.lfib.hosts.items()
        ],
        "tenants": {
            str(tenant): list(map(dotted, sorted(to))) for tenant, to in edge.forwarder.tenant_edges.items()
        },
        "fabric": edge.flow_sets and _fabric(edge.flow_sets),
        "busy": edge.probes.busy,
        "known_edges": len(edge.reach.roster),
        "unprobed": list(map(dotted, edge.probes.cold)),
        "unheard": list(map(name, edge.member.unheard())),
        "detours": {name(peer): name(via) for peer, via in edge.detours.via.items()},
        "counters": {
            **{
                key: edge.counts[key]
                for key in ("packets", "flow_mods", "resyncs", "forgeries", "oversized", "over_budget")
            },
            "bounces": edge.forwarder.bounces.count,
            "cached_rules": edge.forwarder.cache.lookups,
            "corrections": len(edge.forwarder.cache.corrections),
            "refused_addresses": edge.lfib.refused,
        },
    }


def _fabric(flow_sets: FlowSets) -> dict[str, object]:
    return {
        "epoch": flow_sets.plan.epoch,
        "rates": {egress: round(rate) for egress, rate in flow_sets.rates.items()},
        "flow_sets": [
            {
                "table": one.table,
                "index": one.index,
                "route": one.route,
                "rate": round(one.rate),
                "bytes": one.counter,
            }
            for one in flow_sets.scheduler.flow_sets()
        ],
        "dead_routes": [
            {"egress": egress, "route": route} for egress, route in sorted(flow_sets.probes.dead)
        ],
    }
