"""An agent's state as its API shows it."""

from ..core import Edge
from ..pipeline.reconciler import cookie_of


def fresh_rules(edge: Edge) -> dict[str, object]:
    """The cookies of all wanted rules, computed without regard to what was sent to the switch."""
    rules = (*edge.rules(), *edge.forwarder.cached_rules()) if edge.config.assignment else ()
    return {"cookies": [hex(cookie_of(rule)) for rule in rules]}


def describe(edge: Edge) -> dict[str, object]:
    counters = {key: count for part in edge.parts for key, count in part.counters().items()}
    return {
        "settled": edge.settled,
        "mode": edge.config.settings.mode,
        "gfib": "native" if edge.switch.native else "agent",
        "switch": edge.switch.up,
        "connections": {zone.owner: edge.switch.connections.get(n, 0) for n, zone in edge.zones().items()},
        "known_edges": len(edge.config.roster),
        **{key: value for part in edge.parts for key, value in part.status().items()},
        "counters": counters | {"flow_mods": edge.counts["flow_mods"]},
    }
