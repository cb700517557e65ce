"""What this edge would do with a host's unicast packet.

It follows the order of the pipeline's tables, and tests compare it with the switch's own trace of generated
packets.
"""

import ipaddress
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from ...bloom import address_key
from ...wire import frames
from ...wire.addresses import BY_ADDRESS, ROUTER_MAC, mac_of
from ...wire.layout import Table, destination, destination_in
from ...wire.links.messages import Policy
from ...wire.links.networks import Ip
from ...wire.openflow import fields
from ...wire.openflow.messages import Flow
from ..core import Edge
from ..fabric.flowsets import FlowSets
from ..firewall.firewall import Opening
from ..forwarding.cache import CacheKey
from ..forwarding.gfib_rules import is_screened_out
from ..forwarding.rules import first_peer


class Packet(NamedTuple):
    """The first of its connection. Without IP addresses it is a bare Ethernet frame.

    One that comes from `ROUTER_MAC` has just come in through a gateway.
    """

    tenant: int
    source: bytes
    target: bytes
    ips: tuple[Ip, ...]
    protocol: int
    port: int

    @classmethod
    def of(cls, query: Mapping[str, str]) -> "Packet":
        ips = tuple(map(ipaddress.ip_address, query["ips"].split()))
        macs = mac_of(query["source"]), mac_of(query["target"])
        return cls(int(query["tenant"]), *macs, ips, int(query["protocol"]), int(query["port"]))

    def connection(self) -> bytes:
        if not self.ips:
            return frames.connection(bytes(14))
        if self.ips[0].version == 4:
            head = fields.IPV4.to_bytes(2) + b"\x45" + bytes(8) + bytes((self.protocol, 0, 0))
        else:
            head = fields.IPV6.to_bytes(2) + bytes(6) + bytes((self.protocol, 0))
        addresses = b"".join(ip.packed for ip in self.ips)
        return frames.connection(bytes(12) + head + addresses + self.port.to_bytes(4))

    def fits(self, entry: Policy) -> bool:
        return (
            bool(self.ips)
            and entry.tenant in (None, self.tenant)
            and all(
                not text or ip in ipaddress.ip_network(text)
                for ip, text in zip(self.ips, (entry.src, entry.dst), strict=True)
            )
            and (
                entry.protocol is None
                or (entry.protocol == self.protocol and entry.port in (None, self.port))
            )
        )


def explain(edge: Edge, packet: Packet, flows: Collection[Flow], egress: int) -> dict[str, object]:
    """`flows` are central's rules and the switch's own, and `egress` is where central has the target.

    Edges go by address, since only central has all names.
    """
    source, is_inbound = edge.lfib.hosts.get((packet.tenant, packet.source)), packet.source == ROUTER_MAC
    if source is None and not is_inbound:
        raise ValueError("the source has just left its edge")
    entries = enumerate(() if is_inbound else edge.config.settings.policy, 1)
    number, action = next(((n, entry.action) for n, entry in entries if packet.fits(entry)), (None, "allow"))
    groups = judgement(edge, packet, outward=True) if source else None
    is_excluded = edge.config.settings.excludes(packet.tenant, packet.source)
    route, stop = None, None
    if packet.target == ROUTER_MAC and packet.ips:
        route, stop, packet = _routed(edge, packet)
    if source and _is_spoofed(packet, source.port.lock or ()):
        stop = "locked"
    elif groups and not groups["allowed"]:
        stop = "filtered"
    elif action == "deny":
        stop = "denied"
    host, gfib = (packet.tenant, packet.target), edge.filters.gfib
    target = edge.lfib.hosts[found] if (found := edge.lfib.find(host)) else None
    tenants = edge.lfib.tenants() | edge.lfib.routing.tenants
    screened = not edge.switch.native and is_screened_out(gfib, edge.filters.adverts, tenants, host)
    filters = () if screened else gfib.lookup(address_key(*host))
    ruled = _ruled(packet, flows, Table.INSPECTED if action == "central" else Table.CENTRAL)
    peers: tuple[int, ...] = ()
    if stop is not None:
        cause = stop
    elif action == "central":
        cause, peers = "inspected", ruled
    elif sharers := edge.conflicts.sharers.get(host):
        cause, peers = "shared", tuple(sorted(sharers))
    elif target is not None:
        cause = "local"
    else:
        cause, peers = _remote(edge, packet, ruled, gfib.receivers(filters), is_excluded)
        noted = _noted(packet, flows)
        if noted and (cause == "unmatched" or (cause == "matched" and not edge.switch.native)):
            cause, peers = "noted", noted
    return {
        "port": source and source.port.name,
        "groups": groups,
        "policy": number and {"entry": number, "action": action},
        "route": route,
        "cause": cause,
        "peers": peers,
        "target_port": target and target.port.name,
        "filters": filters,
        "filters_held": len(gfib.filters),
        "screened": screened,
        "native": edge.switch.native,
        "detours": list(edge.paths.via.items()),
        "fabric": _routes_to(edge.fabric.flow_sets, edge.address, egress),
    }


def judgement(edge: Edge, packet: Packet, outward: bool) -> dict[str, object] | None:
    """Of the security groups of the port that the packet leaves, or else enters."""
    host = edge.lfib.hosts.get((packet.tenant, packet.source if outward else packet.target))
    if host is None or not packet.ips:
        return None
    return edge.firewall.judge(
        host.port.number, Opening(outward, packet.ips[outward], packet.protocol, packet.port)
    )


def _routed(edge: Edge, packet: Packet) -> tuple[dict[str, object] | None, str | None, Packet]:
    """The route, the cause if it goes to no host, and the packet as the other network looks it up."""
    router, target = edge.routers.by_tenant.get(packet.tenant), packet.ips[1]
    if router is None:
        return None, "no_router", packet
    if target in router.inside_ips or (hop := router.hop_to(target)) is None:
        return {"router": router.name}, "router" if target in router.inside_ips else "no_route", packet
    route: dict[str, object] = {
        "router": router.name,
        "prefix": str(hop.prefix),
        "via": hop.via and str(hop.via),
    }
    route |= {"network": hop.network.name, "tenant": hop.network.tenant}
    if hop.network.external:
        return route | {"gateway": edge.gateway.active(router)}, "gateway", packet
    address = target.packed if hop.mac == BY_ADDRESS else hop.mac
    return route, None, packet._replace(tenant=hop.network.tenant, target=address)


def _is_spoofed(packet: Packet, allowed: tuple[bytes, ...]) -> bool:
    if not allowed or not packet.ips:
        return False
    ip = packet.ips[0]
    return ip.packed not in allowed and not (ip.version == 6 and ip.is_link_local)


def _ruled(packet: Packet, flows: Iterable[Flow], table: Table) -> tuple[int, ...]:
    """Where a rule of central's sends the packet, if there is one."""
    connections = b"", packet.connection()
    for flow in sorted((flow for flow in flows if flow.table == table), key=lambda flow: -flow.priority):
        values = fields.Values(flow.match)
        is_for_host = destination_in(values) == (packet.tenant, packet.target)
        if is_for_host and frames.connection_in(values) in connections:
            return (flow.cookie,)
    return ()


def _noted(packet: Packet, flows: Iterable[Flow]) -> tuple[int, ...]:
    notes = (flow for flow in flows if flow.table == Table.RECENT)
    wanted = fields.canonical(destination(packet.tenant, packet.target))
    return tuple(first_peer(flow) for flow in notes if fields.canonical(flow.match) == wanted)


def _remote(
    edge: Edge, packet: Packet, ruled: tuple[int, ...], filters: tuple[int, ...], is_excluded: bool
) -> tuple[str, tuple[int, ...]]:
    def cached(connection: bytes | None) -> tuple[int, ...] | None:
        return edge.cache.peers(CacheKey(packet.tenant, packet.target, connection))

    if is_excluded:
        return "excluded", ruled
    host = packet.tenant, packet.target
    if (corrected := cached(None)) is not None:
        return (
            ("located" if host in edge.cache.located else "corrected", corrected)
            if corrected
            else ("outside", ruled)
        )
    if peers := cached(b"") or cached(packet.connection()):
        return "cached", peers
    if ruled:
        return "ruled", ruled
    if edge.config.settings.mode != "lazy":
        return "normal", ()
    return "matched" if filters else "unmatched", filters


def _routes_to(flow_sets: FlowSets | None, address: int, egress: int) -> dict[str, object] | None:
    """The datapath's own hash picks a connection's flow-set, so all that it may pick are given."""
    names = {at: name for name, at in flow_sets.plan.addresses.items()} if flow_sets else {}
    if flow_sets is None or egress == address or egress not in names:
        return None
    name = flow_sets.scheduler.table_for(names[egress])
    table = flow_sets.scheduler.tables.get(name)
    by_route: defaultdict[str, list[int]] = defaultdict(list)
    first = None
    if table is not None:
        for index, flow_set in sorted(table.flow_sets.items()):
            by_route[flow_set.route].append(index)
        first = flow_sets.scheduler.default_route(name)
    return {
        "table": name,
        "count": len(set(range(1 << flow_sets.scheduler.first_bits)).union(*by_route.values())),
        "routes": [
            {
                "route": route,
                "path": flow_sets.plan.fabric.path(names[address], names[egress], route),
                "flow_sets": by_route[route],
                "takes_new": route == first,
            }
            for route in sorted({*by_route, *([first] if first else [])})
        ],
    }
