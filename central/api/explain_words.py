"""Tells a packet's way step by step, from what its first edge has said and what the C-LIB holds."""

from typing import Any

from ...wire.layout import Table
from ..core import Central

# For each cause that an agent gives: the table that decides, and why.
_CAUSES = {
    "locked": (Table.GUARD, "the port is locked to other addresses, so the packet is dropped"),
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
_SCREENED = Table.SCREEN, "the switch can tell that none of the agent's filters matches"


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
        cause, peers = facts["cause"], facts["peers"]
        dropped = cause in ("locked", "denied")
        found = facts["filters"] if cause in ("matched", "cached") else ()  # after a bounce, if not at once
        asks_central = not dropped and cause not in ("local", "shared") and egress not in (*peers, *found)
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
        if not dropped and cause != "local" and egress is not None:
            way += self._to_egress(egress)
        return {
            "verdict": "dropped" if dropped else "flooded" if egress is None else "delivered",
            "cause": cause,
            "table": table.name,
            "policy": facts["policy"],
            "filters": [{"edge": name(peer), "false_positive": peer != egress} for peer in facts["filters"]],
            "sent_to": list(map(name, peers)),
            "asks_central": asks_central,
            "edges": list(map(name, way)),
            "fabric": None if dropped else facts["fabric"],
            "steps": self._steps,
        }

    def _step(self, edge: int | None, table: Table | None, text: str) -> None:
        at = "central" if edge is None else self._central.edges.name(edge)
        self._steps.append({"at": at, "table": None if table is None else table.name, "text": text})

    def _at_ingress(self) -> Table:
        facts, here = self._facts, self._ingress
        cause, peers = facts["cause"], ", ".join(map(self._central.edges.name, facts["peers"]))
        self._step(here, Table.CLASSIFY, f"it enters on port {facts['port']}, of tenant {self._tenant}")
        if cause != "locked" and facts["policy"]:
            self._step(
                here, Table.POLICY, "entry {entry} of the policy says {action}".format(**facts["policy"])
            )
        elif cause != "locked" and self._central.settings.policy:
            self._step(here, Table.POLICY, "no entry of the policy matches")
        table, words = _SCREENED if cause == "unmatched" and facts.get("screened") else _CAUSES[cause]
        if table > Table.LFIB and cause != "inspected":
            self._step(here, Table.LFIB, "the destination is not on this edge")
        looker = "the switch" if facts["native"] else "the agent"
        self._step(here, table, words.format_map({**facts, "peers": peers, "looker": looker}))
        if peers and cause in ("inspected", "excluded", "outside"):
            self._step(here, max(table, Table.CENTRAL), _CAUSES["ruled"][1].format(peers=peers))
        return table

    def _at_central(self) -> None:
        name = self._central.edges.name
        if self._egress is None:
            count = len(self._central.clib.tenants.get(self._tenant, ()))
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
        self._step(egress, Table.LFIB, f"the L-FIB delivers it{down}")
        return [edge for edge in (via, egress) if edge not in (None, here)]
