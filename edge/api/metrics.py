"""An agent's metrics, read off its status."""

from collections.abc import Iterator
from typing import Any

from ...wire.http.metrics import Family, counter, gauge, labelled

_COUNTERS = {
    "packets": "Tenants' frames that the switch has sent to the agent.",
    "flow_mods": "Changes of rules sent to the switch.",
    "resyncs": "Complete reports that central has asked for.",
    "forgeries": "Adverts passed over for a wrong signature.",
    "bounces": "Frames that came back from an edge that lacks their destination.",
    "refused_addresses": "Addresses that were not learned, because of a limit or a lock.",
    "oversized": "Frames that were too large to be sent to the agent or central.",
    "over_budget": "Segments of offloaded frames that the agent dropped for being over a budget.",
    "headless_spells": "Times that the edge has stopped waiting for central.",
    "dhcp_answers": "Answers to declared ports' DHCP, router solicitations and ARP for the server.",
    "dhcp_over_budget": "Those left out, because their port has asked too often.",
    "searches": "Hosts that it has looked for without central.",
    "sought_frames": "Frames that it then gave to all of a tenant's edges, since none claimed their host.",
    "router_answers": "Pings that its routers have answered.",
    "router_errors": "ICMP errors that they have sent.",
    "router_over_budget": "Answers and errors left out, because their port or router has had too many.",
    "fragmented": "Packets that they have cut into fragments.",
    "takeovers": "Times that it has taken another gateway's place.",
    "denied": "Packets that no rule of a security group has allowed, as last read from the switch.",
}


def agent_families(status: dict[str, Any]) -> Iterator[Family]:
    counters = status["counters"]
    yield gauge("agent_central_up", "Whether the agent hears central.", status["central"])
    yield gauge("agent_headless", "Whether the edge forwards without central.", status["headless"])
    yield gauge("agent_relayed", "Whether the control link runs through a neighbour.", status["relayed"])
    yield gauge("agent_switch_up", "Whether the bridge answers.", status["switch"])
    yield gauge(
        "agent_designated", "Whether this is a designated switch.", status["designated"] == status["name"]
    )
    yield gauge("agent_ports", "Ports that belong to a tenant.", len(status["ports"]))
    yield gauge("agent_hosts", "Hosts in the L-FIB.", len(status["hosts"]))
    yield gauge("agent_rules", "The agent's rules in the bridge.", status["rules"])
    yield gauge("agent_cached_rules", "Rules from G-FIB lookups.", counters["cached_rules"])
    yield gauge("agent_corrections", "Rules that correct a false positive.", counters["corrections"])
    yield gauge("agent_filters", "Filters in the G-FIB.", len(status["filters"]))
    yield gauge("agent_filter_bytes", "Their size.", status["filter_bytes"])
    yield gauge("agent_false_positive_ratio", "Expected, for the whole G-FIB.", status["false_positive_rate"])
    yield gauge("agent_unheard_peers", "Peers whose keep-alives are missing.", len(status["unheard"]))
    yield gauge("agent_detours", "Peers that are reached through another edge.", len(status["detours"]))
    yield gauge("agent_warnings", "Those that `lazyctrl status` shows for it.", len(status["warnings"]))
    yield gauge("agent_routers", "Routers that it routes with.", len(status["routers"]))
    yield gauge("agent_routers_served", "Those whose active gateway it is.", len(status["serves"]))
    yield gauge("agent_filtered_ports", "Ports that have security groups.", len(status["security_groups"]))
    connections = labelled("zone", status["connections"])
    yield gauge("agent_connections", "Tracked connections of a port or a router.", connections)
    for key, meaning in _COUNTERS.items():
        yield counter(f"agent_{key}", meaning, counters[key])
    if fabric := status["fabric"]:
        yield gauge("agent_flow_sets", "Flow-sets that have a route.", len(fabric["flow_sets"]))
        yield gauge("agent_dead_routes", "Routes that do not answer probes.", len(fabric["dead_routes"]))
