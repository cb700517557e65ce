"""Follows a packet leg by leg: from its port to a host or a gateway, and from a gateway in again.

The agents say what their switches would do. Only NAT is told from the catalog.
"""

import ipaddress
from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple

from ...wire.addresses import ROUTER_MAC
from ...wire.layout import Table
from ...wire.links.routers import Router
from ..core import Central
from ..hosts.clib import Clib, key_of
from ..networks.catalog import Catalog
from .explain_words import Story, judged, step

Ask = Callable[[int, str, dict[str, str]], Awaitable[Any]]
Told = dict[str, Any]


class End(NamedTuple):
    mac: bytes | None = None
    ips: tuple[bytes, ...] = ()
    edge: int | None = None


def holder(clib: Clib, tenant: int, ip: bytes) -> End:
    if (edge := clib.ips.get(key_of(tenant, ip))) is None:
        return End(ips=(ip,))
    mac = next(
        one.mac for one in clib.replicas[edge].hosts.values() if one.tenant == tenant and ip in one.ips
    )
    return End(mac, (ip,), clib.macs[key_of(tenant, mac)])


def routers_for(catalog: Catalog, ip: str) -> list[Router]:
    """Those that take packets for this address from outside."""
    floating = next((one for one in catalog.floating_ips.values() if one.ip == ip and one.port), None)
    if floating is not None:
        return [catalog.routers[catalog.router_of[catalog.ports[floating.port].network]]]
    address = ipaddress.ip_address(ip)
    return [
        router
        for router in catalog.routers.values()
        if ip in router.ips
        or (
            router.external
            and not router.nat
            and any(catalog.networks[one].subnet_of(address) for one in router.networks)
        )
    ]


class Legs:
    def __init__(self, central: Central, catalog: Catalog, ask: Ask, protocol: int, port: int) -> None:
        self.target = End()  # where the packet ends
        self._central = central
        self._catalog = catalog
        self._ask = ask
        self._service = {"protocol": str(protocol), "port": str(port)}

    async def from_host(self, tenant: int, edge: int, source: bytes, target: End, ips: list[str]) -> Told:
        """A `target` that has the router's MAC address is found once the route is known."""
        self.target, far_tenant = target, tenant
        facts = await self._question(edge, "/explain", tenant, source, target, ips)
        route = facts.get("route") or {}
        if "network" in route:
            far_tenant, address = route["tenant"], ipaddress.ip_address(route["via"] or ips[1]).packed
            self.target = holder(self._central.clib, far_tenant, address)
            egress = route.get("gateway", self.target.edge)
            if self._central.settings.fabric:
                facts = await self._question(
                    edge, "/explain", tenant, source, target._replace(edge=egress), ips
                )
        else:
            self.target, egress = (End(), None) if target.mac == ROUTER_MAC else (target, target.edge)
        told = Story(self._central, tenant, edge, egress, facts).told()
        if facts["cause"] == "gateway":
            return await self._out(told, route, ips)
        if told["verdict"] == "delivered" and egress and ips and self._is_filtered(far_tenant):
            groups = await self._question(egress, "/judge", far_tenant, source, self.target, ips)
            return self._entered(told, egress, groups)
        return told

    async def from_outside(self, router: Router, ips: list[str]) -> Told:
        catalog, name = self._catalog, self._central.edges.name
        gateways = self._central.binder.plans(catalog).gateways[router.name]
        gateway = next((one for one in gateways if self._central.wheel.serves(one, router.number)), None)
        if gateway is None:
            raise ValueError(f"router {router.name!r} has no active gateway that central hears")
        source, at = ipaddress.ip_address(ips[0]), name(gateway)
        first = [step(at, Table.WIRE, f"it comes from network {router.external} to router {router.name}")]
        if any(catalog.networks[one].subnet_of(source) for one in router.networks):
            return _ended(
                first, at, "dropped", "spoofed", "its source is an address inside, so it is dropped"
            )
        if ips[1] in router.ips:
            is_ping = self._service["protocol"] in ("1", "58")
            text = "that is the router's own address, which takes in only replies and pings"
            return _ended(
                first, at, *(("answered", "router") if is_ping else ("dropped", "unsolicited")), text
            )
        for one in catalog.floating_ips.values():
            if (one.network, one.ip) == (router.external, ips[1]):
                first.append(step(at, Table.INBOUND, f"floating IP {one.name} leads to {one.port_ip}"))
                ips = [ips[0], one.port_ip]
                break
        tenant = catalog.networks[router.networks[0]].tenant
        told = await self.from_host(tenant, gateway, ROUTER_MAC, End(ROUTER_MAC), ips)
        return told | {"steps": first + told["steps"]}

    async def _out(self, told: Told, route: Told, ips: list[str]) -> Told:
        catalog, at = self._catalog, self._central.edges.name(route["gateway"])
        if (router := catalog.routers.get(route["router"])) is None:
            raise ValueError(f"router {route['router']!r} has just been deleted")
        ports = (one for one in catalog.floating_ips.values() if one.port_ip == ips[0])
        floating = next((one for one in ports if catalog.ports[one.port].network in router.networks), None)
        back = [one for one in routers_for(catalog, ips[1]) if one.external == router.external]
        own = next(ip for ip in router.ips if (":" in ip) == (":" in ips[0]))
        source = floating.ip if floating else own if router.nat or router in back else ips[0]
        whose = f"floating IP {floating.name}" if floating else "the router's address"
        text = "there is no NAT" if source == ips[0] else f"its source becomes {source}, {whose}"
        steps = [*told["steps"], step(at, Table.OUTBOUND, text)]
        if not back:
            steps.append(
                step(at, Table.NEXT_HOP, f"it leaves for {route['via'] or ips[1]} on {router.external}")
            )
            return told | {"verdict": "sent out", "steps": steps}
        then = await self.from_outside(back[0], [source, ips[1]])
        return then | {
            "policy": told["policy"],
            "security_groups": told["security_groups"] + then["security_groups"],
            "edges": told["edges"] + then["edges"][told["edges"][-1] == then["edges"][0] :],
            "steps": steps + then["steps"],
        }

    def _is_filtered(self, tenant: int) -> bool:
        """Only such a port's agent is asked, which spares the others, and those of an earlier release."""
        mac, catalog = (self.target.mac or b"").hex(":"), self._catalog
        ports = (catalog.holder(name, mac) for name, one in catalog.networks.items() if one.tenant == tenant)
        return any(catalog.ports[port].security_groups for port in ports if port)

    def _entered(self, told: Told, edge: int, groups: Told | None) -> Told:
        if groups is None:
            return told
        at = self._central.edges.name(edge)
        steps = told["steps"] + [step(at, Table.ALLOW, text) for text in judged(groups)]
        told = told | {"steps": steps, "security_groups": [*told["security_groups"], groups]}
        denial = {"verdict": "dropped", "cause": "filtered", "table": Table.VERDICT.name}
        return told if groups["allowed"] else told | denial

    async def _question(
        self, edge: int, route: str, tenant: int, source: bytes, target: End, ips: list[str]
    ) -> Any:
        ends = {"source": source.hex(":"), "target": (target.mac or b"").hex(":"), "ips": " ".join(ips)}
        return await self._ask(
            edge, route, {"tenant": str(tenant), "egress": str(target.edge or 0)} | ends | self._service
        )

    def shown(self, end: End, ip: str | None) -> dict[str, object]:
        edge = end.edge and self._central.edges.name(end.edge)
        return {"mac": end.mac and end.mac.hex(":"), "ip": ip, "edge": edge}


def _ended(steps: list[dict[str, object]], at: str, verdict: str, cause: str, text: str) -> Told:
    nothing = dict.fromkeys(("policy", "route", "fabric"), None) | {"asks_central": False}
    empty: Told = {key: [] for key in ("security_groups", "filters", "sent_to")}
    last = step(at, Table.INBOUND, text)
    return (
        {"verdict": verdict, "cause": cause, "table": last["table"], "edges": [at], "steps": [*steps, last]}
        | nothing
        | empty
    )
