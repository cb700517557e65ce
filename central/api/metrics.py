"""Central's metrics, read off its status."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from ...wire.http.metrics import Family, counter, gauge, labelled
from ..failover.wheel import Fault

LINK_STATES = ("on", "off", "waking", "draining", "failed")
_UNUSUAL_REQUESTS = ("resolved", "unknown", "inspected", "excluded", "refused")


def network_families(status: dict[str, Any]) -> Iterator[Family]:
    edges, requests = status["edges"], status["requests"]
    yield gauge("edges", "Edges that central knows.", len(edges))
    yield gauge("edges_up", "Edges whose agent and bridge both answer.", sum(edge["up"] for edge in edges))
    yield gauge("groups", "Local control groups.", len(status["groups"]))
    yield gauge("hosts", "Hosts in the C-LIB.", status["hosts"])
    yield gauge("tenants", "Tenants that have a port.", status["tenants"])
    if declared := status["declared"]:
        yield gauge("declared", "What is declared.", labelled("kind", declared))
    yield counter("requests", "Packet-ins that central has answered.", requests["total"])
    yield counter(
        "unusual_requests",
        "Those of the packet-ins that were not plainly routed.",
        labelled("kind", {kind: requests[kind] for kind in _UNUSUAL_REQUESTS}),
    )
    yield counter(
        "flows",
        "New flows between edges, by who forwarded them.",
        labelled("handled", {who: status["flows"][who] for who in ("local", "central")}),
    )
    yield counter("regroupings", "Changes of the groups.", status["regroupings"])
    faults = Counter(failure["fault"] for failure in status["failures"])
    yield gauge(
        "failures", "Standing failures.", labelled("fault", {one.value: faults[one.value] for one in Fault})
    )

    def by_edge(key: str) -> list[tuple[dict[str, str], float]]:
        return [({"edge": edge["name"]}, edge[key]) for edge in edges]

    yield gauge("edge_up", "Whether the edge's agent and bridge both answer.", by_edge("up"))
    yield gauge("edge_hosts", "Hosts that the edge reports.", by_edge("hosts"))
    yield counter("edge_requests", "Packet-ins from the edge.", by_edge("requests"))
    if "controllers" in status:
        yield from _cluster(status)
    if status.get("fabric"):
        yield from _fabric(status["fabric"])


def _cluster(status: dict[str, Any]) -> Iterator[Family]:
    def by_controller(key: str) -> list[tuple[dict[str, str], float]]:
        return [({"controller": one["name"]}, one[key]) for one in status["controllers"] if key in one]

    yield gauge("controller_up", "Whether the leader hears the controller.", by_controller("up"))
    unfit = [
        ({"controller": one["name"], "cause": one["unfit"]}, 1.0)
        for one in status["controllers"]
        if one.get("unfit")
    ]
    yield gauge("controller_unfit", "A controller that is unfit to serve, and why.", unfit)
    yield gauge("controller_edges", "Edges that the controller is master of.", by_controller("edges"))
    yield gauge("controller_cpu_ratio", "The share of a core that it uses.", by_controller("cpu"))
    yield gauge("controller_load", "Its load, in the unit of its capacity.", by_controller("load"))
    yield gauge("controller_capacity", "The load that it can take.", by_controller("capacity"))
    yield counter("migrations", "Edges moved between controllers.", status["migrations"]["total"])
    yield gauge("store_up", "Whether the leader can write to etcd.", status["store"]["up"])


def _fabric(fabric: dict[str, Any]) -> Iterator[Family]:
    states = Counter(dict.fromkeys(LINK_STATES, 0))
    states.update(link["state"] for link in fabric["links"])
    yield gauge("fabric_links", "Links of the fabric.", labelled("state", states))
    yield gauge("fabric_watts", "The fabric's power, by its model.", fabric["watts"])
    yield gauge("fabric_full_watts", "The same with everything on.", fabric["full_watts"])
