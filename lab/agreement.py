"""Compares what central and each agent say with the truth, which the edges own."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from ..wire.layout import CENTRALS_TABLES, Table
from .spec import Spec


def disagreement(spec: Spec, central: Any, agents: Mapping[str, Any]) -> str | None:
    """The first thing that is not yet as it should be."""
    return next(_disagreements(spec, central, agents), None)


def wrong_rule(cookies: Iterable[str], dump: str) -> str | None:
    """Compares the cookies of the wanted rules with what `ovs-ofctl dump-flows` printed."""
    missing = set(cookies)
    for line in dump.splitlines():
        cookie, table = re.search(r"cookie=(\w+)", line), re.search(r"\btable=(\d+)", line)
        if table and int(table[1]) in (*CENTRALS_TABLES, Table.RECENT):
            continue
        if cookie is None or cookie[1] not in missing:
            return f"a rule is not wanted: {line.strip()}"
        missing.remove(cookie[1])
    return f"{len(missing)} rules are missing" if missing else None


def _has_plan(own: Any, fabric: Any) -> bool:
    in_use = fabric and any(one["state"] == "on" and one["layer"] != "edge" for one in fabric["switches"])
    return bool(own and in_use and own["epoch"] == fabric["epoch"])


def _disagreements(spec: Spec, central: Any, agents: Mapping[str, Any]) -> Iterator[str]:
    seen = {edge["name"]: edge for edge in central["edges"]}
    groups = {name: group for group in central["groups"] for name in group["members"]}
    holders = defaultdict(set)
    for name, agent in agents.items():
        if name not in groups or not seen[name]["up"] or not agent["settled"] or agent["relayed"]:
            yield f"{name} is not up" + "".join(f"; {warning}" for warning in agent["warnings"])
        for tenant in agent["ports"].values():
            holders[tenant].add(agent["address"])
    controllers = {one["name"]: one for one in central.get("controllers", ())}
    for name in spec.controllers if spec.etcd else ():
        if controllers.get(name, {}).get("bridges") != len(agents) or not central["store"]["up"]:
            yield f"the controller {name} does not hear etcd and all bridges"
        elif unfit := controllers[name].get("unfit"):
            yield f"the controller {name} is unfit: {unfit}"
    if central.get("store", {}).get("unrecorded"):
        yield "etcd lacks some masters"
    for failure in central["failures"]:
        yield f"central sees a failure: {failure}"
    for host in spec.hosts:
        if host.name not in agents[host.edge]["ports"]:
            yield f"{host.edge} lacks the port {host.name}"
    for name, agent in agents.items():
        group, lazy = groups[name], central["mode"] == "lazy"
        guests = {*seen[name]["guests"], *seen[name].get("guests_on_demand", ())}
        peers = {*group["members"], *guests} - {name} if lazy else set()
        checks = {
            "its hosts": seen[name]["version"] == agent["version"],
            "the fabric": spec.fabric is None or _has_plan(agent["fabric"], central.get("fabric")),
            "central's answers": not agent.get("headless"),
            "the mode": agent["mode"] == central["mode"],
            "its group": sorted(agent["group"]) == group["members"] and not agent["outages"],
            "the designated switch": agent["designated"] == group["designated"] and not agent["unheard"],
            "its filters": agent["filters"] == {peer: agents[peer]["advert_version"] for peer in peers},
            "the other edges": agent["known_edges"] == len(seen)
            and not agent["unprobed"]
            and not agent["detours"],
            "its tenants' edges": all(
                set(edges) >= holders[int(tenant)] - {agent["address"]}
                for tenant, edges in agent["tenants"].items()
            ),
        }
        yield from (f"{name} is not in step about {what}" for what, agrees in checks.items() if not agrees)
