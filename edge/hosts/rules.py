"""The rules that name a port's number: which tenant it is in, which hosts it has, and its share of floods."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache

from ...wire.layout import DETOUR_PORT, FLAGS, TENANT, VXLAN_PORT, Flag, Reason, Table, destination, to_peer
from ...wire.openflow import actions
from ...wire.openflow.actions import output, set_field
from ...wire.openflow.fields import ETH_DST, ETH_SRC, ETH_TYPE, IN_PORT, IP_PROTO, IPV4, PORTS, UDP
from ..core import Edge
from ..forwarding.flood_limit import most_edges
from ..pipeline.guard import guard_rules
from ..pipeline.rules import Rule, punt, rule
from .ports import Port

HEARD, ANNOUNCED = 100, 90  # priorities in SOURCE, by which a restarted agent reads its hosts back


def host_rules(edge: Edge, ports: Mapping[int, Sequence[int]]) -> Iterator[Rule]:
    """`ports` has each tenant's port numbers."""
    lfib, sharers = edge.lfib, edge.forwarder.rivals.sharers
    timeout = edge.limits.host_timeout
    for port in lfib.ports.values():
        yield from _port(port)
    if edge.userspace:
        yield from _no_false_tunnels(edge)
    for key, entry in lfib.hosts.items():
        excluded = edge.settings.excludes(*key)
        if not entry.others and key not in sharers:
            yield from _host(entry.port, key[1], entry.active, entry.admitted, excluded, timeout)
            continue
        # Each place of a shared address is kept only by speaking.
        yield rule(Table.LFIB, 100, destination(*key), _deliver((entry.port.number, *entry.others)))
        for port in (entry.port, *(lfib.ports[number] for number in entry.others)):
            active = entry.active or port != entry.port
            yield from _source(port, key[1], active, entry.admitted, excluded, idle=timeout)
    for key, edges in sharers.items():
        held = lfib.hosts.get(key)
        local = _deliver((held.port.number, *held.others)) if held else b""
        from_here = destination(*key) + FLAGS(0, Flag.TUNNELED.bit | Flag.FINAL.bit)
        yield rule(Table.LFIB, 110, from_here, local, *map(to_peer, sorted(edges)))
    for tenant, numbers in ports.items():
        yield from _floods(
            tenant, tuple(numbers), edge.forwarder.tenant_edges.get(tenant, frozenset()), edge.userspace
        )


def _deliver(numbers: Sequence[int]) -> bytes:
    return b"".join(map(output, numbers))


def _no_false_tunnels(edge: Edge) -> Iterator[Rule]:
    """The userspace datapath ends a tunnel on output to any port whose device has an IP address, if the
    packet is addressed to this machine. A tenant's own VXLAN would come back in as if from another edge."""
    stack = edge.stack
    tenants = {port.tenant for port in edge.lfib.ports.values() if port.name in stack.devices}
    udp, udp_port = ETH_TYPE(IPV4) + IP_PROTO(UDP), PORTS[UDP][1]
    for tenant, mac, number in itertools.product(tenants, stack.macs, (VXLAN_PORT, DETOUR_PORT)):
        for table in (Table.LFIB, Table.FLOOD_LOCAL):
            yield rule(table, 200, destination(tenant, mac) + udp + udp_port(number))


@lru_cache(maxsize=4096)
def _port(port: Port) -> list[Rule]:
    onward = Table.SOURCE if port.lock is None else Table.GUARD
    return [
        rule(Table.CLASSIFY, 100, IN_PORT(port.number), set_field(TENANT, port.tenant), onward),
        *(() if port.lock is None else guard_rules(port, port.lock)),
    ]


@lru_cache(maxsize=65_536)
def _host(port: Port, mac: bytes, active: bool, admitted: bool, excluded: bool, timeout: int) -> list[Rule]:
    match, deliver = destination(port.tenant, mac), _deliver((port.number,))
    if port.mac == mac:
        return [rule(Table.LFIB, 100, match, deliver), *_source(port, mac, active, admitted, excluded)]
    # A learned host is kept by frames in either direction, so a rule that both count on has its timeout.
    alive = actions.clone(set_field(ETH_DST, mac) + actions.resubmit(Table.ALIVE))
    return [
        rule(Table.ALIVE, 100, match, idle=timeout),
        rule(Table.LFIB, 100, match, Table.ALIVE, deliver),
        *_source(port, mac, active, admitted, excluded, alive),
    ]


def _source(
    port: Port, mac: bytes, active: bool, admitted: bool, excluded: bool, first: bytes = b"", idle: int = 0
) -> Iterator[Rule]:
    match = IN_PORT(port.number) + TENANT(port.tenant) + ETH_SRC(mac)
    steps = (Flag.SKIP_GFIB.raised(), Table.POLICY) if excluded else (Table.POLICY,)
    if not active:
        yield rule(Table.SOURCE, ANNOUNCED, match, *steps, punt(Reason.FIRST_FRAME))
    elif admitted:
        yield rule(Table.SOURCE, HEARD, match, first, *steps, idle=idle)


@lru_cache(maxsize=4096)
def _floods(tenant: int, numbers: tuple[int, ...], edges: frozenset[int], userspace: bool) -> list[Rule]:
    reached = sorted(edges)[: most_edges(len(numbers), userspace)]
    return [
        rule(Table.FLOOD_LOCAL, 100, TENANT(tenant), _deliver(numbers)),
        rule(Table.FLOOD_REMOTE, 100, TENANT(tenant), *map(to_peer, reached)),
    ]
