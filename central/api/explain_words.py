"""Tells a packet's way step by step, from what its first edge has said and what the C-LIB holds."""

from collections.abc import Iterator
from typing import Any

from ...wire.layout import Table
from ..core import Central

# For each cause that an agent gives: the table that decides, and why.
_CAUSES = {
    "locked": (Table.GUARD, "the port is locked to other addresses, so the packet is dropped"),
    "filtered": (Table.VERDICT, "the packet is dropped"),
    "no_router": (Table.DISPATCH, "this edge lacks the network's router, so the packet is dropped"),
    "no_route": (Table.ROUTE, "router {route[router]} has no route there, and says so"),
    "router": (Table.ROUTE, "that is an address of router {route[router]}, for which the agent answers"),
    "gateway": (Table.ONWARD, "it goes to the router's active gateway"),
    "denied": (Table.POLICY, "the packet is dropped"),
    "local": (Table.LFIB, "the L-FIB has the destination, on port {target_port}"),
    "shared": (Table.LFIB, "ports on several edges share the address, and these get a copy: {peers}"),
    "inspected": (Table.INSPECTED, "central routes each such connection"),
    "excluded": (Table.CENTRAL, "the source is excluded from the filters, so central routes its packets"),
    "outside": (Table.CACHE, "an exact rule skips the G-FIB, whose match has proved false"),
    "corrected": (Table.CACHE, "an exact rule, made after a false positive, sends it to {peers} alone"),
    "located": (Table.CACHE, "an exact rule, made while central was away, sends it to {peers}"),
    "noted": (Table.RECENT, "the destination's ARP or ND has just come from {peers}, so it goes there"),
    "cached": (Table.CACHE, "a rule from an earlier G-FIB lookup sends it to {peers}"),
    "ruled": (Table.CENTRAL, "a rule from central sends it to {peers}"),
    "normal": (Table.DECIDE, "no rule matches, and normal mode has no G-FIB"),
    "matched": (
        Table.GFIB,
        "{looker} tests its filters ({filters_held}), and sends it to: {peers}",
    ),
    "unmatched": (Table.GFIB, "{looker} tests its filters ({filters_held}), and none matches"),
}
_VERDICTS = dict.fromkeys(("locked", "filtered", "denied", "no_router", "no_route"), "dropped")
_VERDICTS |= {"router": "answered"}
_MOST_RULES = 12  # that are listed when none allows a packet
_SCREENED = Table.SCREEN, "the switch can tell that none of the agent's filters matches"


def step(at: str, table: Table | None, text: str) -> dict[str, object]:
    return {"at": at, "table": None if table is None else table.name, "text": text}


def judged(groups: Any) -> Iterator[str]:
    """What a port's security groups say, as its agent has told it."""
    port, named = f"port {groups['port']}", "rule {number} of group {group} ({rule})".format_map
    if groups["trouble"]:
        yield f"{port} passes nothing: {groups['trouble']}"
    elif groups["allowed"]:
        allowing = [f"{named(one)} allows it" for one in groups["rules"] if one["miss"] is None]
        yield next(iter(allowing), f"the groups of {port} have no out rule, so it may send anything")
    else:
        yield from (f"{named(one)} does not match: {one['miss']}" for one in groups["rules"][:_MOST_RULES])
        yield f"no {groups['direction']} rule of {', '.join(groups['groups'])} allows it, so {port} denies it"


class Story:
    def __init__(self, central: Central, tenant: int, ingress: int, egress: int | None, facts: Any) -> None:
        self._central = central
        self._tenant = tenant
        self._ingress = ingress
        self._egress = egress
        self._facts = facts
        self._steps: list[dict[str, object]] = []

    def told(self) -> dict[str, object]:
        facts, name, egress = self._facts, self._central.edges.name, self._egress
        cause, peers, route = facts["cause"], facts["peers"], facts.get("route")
        ends_here = cause in _VERDICTS
        found = facts["filters"] if cause in ("matched", "cached") else ()  # after a bounce, if not at once
        is_known = cause in ("local", "shared", "gateway") or egress in (*peers, *found)
        asks_central = not (ends_here or is_known)
        table = self._at_ingress()
        for peer in peers:
            if peer != egress and cause != "shared":
                text = "the destination is not here, so the copy bounces, and the sender corrects itself"
                self._step(
                    peer, Table.LFIB, ("a false positive: " if peer in facts["filters"] else "") + text
                )
        if asks_central:
            self._at_central()
        way = [self._ingress]
        if not ends_here and cause != "local" and egress is not None:
            way += self._to_egress(egress)
        lost = "searched" if facts.get("route") else "flooded"
        return {
            "verdict": _VERDICTS.get(cause, lost if egress is None else "delivered"),
            "cause": cause,
            "table": table.name,
            "policy": facts["policy"],
            "route": route and {key: route.get(key) for key in ("router", "prefix", "via", "network")},
            "security_groups": [facts["groups"]] if facts.get("groups") else [],
            "filters": [{"edge": name(peer), "false_positive": peer != egress} for peer in facts["filters"]],
            "sent_to": list(map(name, peers)),
            "asks_central": asks_central,
            "edges": list(map(name, way)),
            "fabric": None if ends_here else facts["fabric"],
            "steps": self._steps,
        }

    def _step(self, edge: int | None, table: Table | None, text: str) -> None:
        self._steps.append(step("central" if edge is None else self._central.edges.name(edge), table, text))

    def _at_ingress(self) -> Table:
        facts, here = self._facts, self._ingress
        cause, peers = facts["cause"], ", ".join(map(self._central.edges.name, facts["peers"]))
        if facts["port"] is not None:
            self._at_port()
        route = facts.get("route") or {}
        if "network" in route and cause not in _VERDICTS:
            hop = f" by {route['via']}" if route["via"] else ""
            self._step(
                here, Table.ROUTE, "router {router} has {prefix} on network {network}".format(**route) + hop
            )
        table, words = _SCREENED if cause == "unmatched" and facts.get("screened") else _CAUSES[cause]
        if Table.LFIB < table < Table.LEAVE and cause != "inspected":
            self._step(here, Table.LFIB, "the destination is not on this edge")
        looker = "the switch" if facts["native"] else "the agent"
        self._step(here, table, words.format_map({**facts, "peers": peers, "looker": looker}))
        if peers and cause in ("inspected", "excluded", "outside"):
            self._step(here, max(table, Table.CENTRAL), _CAUSES["ruled"][1].format(peers=peers))
        return table

    def _at_port(self) -> None:
        facts, here = self._facts, self._ingress
        self._step(here, Table.CLASSIFY, f"it enters on port {facts['port']}, of tenant {self._tenant}")
        if facts["cause"] == "locked":
            return
        for text in judged(facts["groups"]) if facts.get("groups") else ():
            self._step(here, Table.ALLOW, text)
        if facts["cause"] == "filtered":
            return
        if facts["policy"]:
            self._step(
                here, Table.POLICY, "entry {entry} of the policy says {action}".format(**facts["policy"])
            )
        elif self._central.settings.policy:
            self._step(here, Table.POLICY, "no entry of the policy matches")

    def _at_central(self) -> None:
        name = self._central.edges.name
        route = self._facts.get("route")
        count = len(self._central.clib.tenants.get(route["tenant"] if route else self._tenant, ()))
        if self._egress is None and route:
            text = f"the C-LIB lacks the address, so the network's {count} edges search for it"
            self._step(None, None, f"{text}. If none finds it, the router says that it is unreachable")
        elif self._egress is None:
            self._step(
                None, None, f"the C-LIB lacks the destination, so the tenant's {count} edges get a copy"
            )
        else:
            text = f"the C-LIB has the destination on {name(self._egress)}"
            self._step(None, None, f"{text}, and {name(self._ingress)} gets a rule")

    def _to_egress(self, egress: int) -> list[int]:
        """Returns the edges after the first."""
        name, here, fabric = self._central.edges.name, self._ingress, self._facts["fabric"]
        via = None if fabric else dict(self._facts["detours"]).get(egress)
        if via:
            self._step(here, Table.TUNNEL, f"the path to {name(egress)} is cut: a detour through {name(via)}")
        elif egress != here:
            self._step(here, Table.TUNNEL, f"VXLAN to {name(egress)}")
        if fabric:
            text = f"its hash picks one of the {fabric['count']} flow-sets of table {fabric['table']}"
            self._step(here, Table.FLOW_SET, text)
            for route in fabric["routes"]:
                takers = [*map(str, route["flow_sets"]), *["any that is new"] * route["takes_new"]]
                self._step(here, Table.FLOW_SET, f"{' > '.join(route['path'])} for {', '.join(takers)}")
            if not fabric["routes"]:
                self._step(here, Table.FLOW_SET, "no route is left, so it goes to the tunnel address")
        down = "" if self._central.wheel.is_up(egress) else ", but central does not hear this edge now"
        what = "the gateway takes it" if self._facts["cause"] == "gateway" else "the L-FIB delivers it"
        self._step(egress, Table.LFIB, what + down)
        return [edge for edge in (via, egress) if edge not in (None, here)]
