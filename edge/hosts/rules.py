"""The rules for ports and their hosts: which tenant a port is in, who may send from it, and delivery."""

import itertools
from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import lru_cache

from ...wire.layout import DETOUR_PORT, FLAGS, TENANT, VXLAN_PORT, Flag, Reason, Table, destination, to_peer
from ...wire.links.messages import Settings
from ...wire.openflow import actions
from ...wire.openflow.actions import set_field
from ...wire.openflow.fields import ETH_DST, ETH_SRC, ETH_TYPE, IN_PORT, IP_PROTO, IPV4, PORTS, UDP
from ..pipeline.rules import BOUNCED, Rule, deliver, punt, rule
from ..pipeline.tables import Alive, Classify, FloodLocal, Lfib, Source
from .guard import guard_rules
from .lfib import LocalFib
from .ports import HostKey, Port, Stack

_FIXED = (
    rule(Source.NO_HOST, BOUNCED),
    rule(Source.NO_HOST, ETH_SRC(bytes(6))),
    rule(Source.UNKNOWN, b"", punt(Reason.NEW_SOURCE)),
)


def host_rules(
    lfib: LocalFib, sharers: Mapping[HostKey, Collection[int]], settings: Settings, timeout: int
) -> Iterator[Rule]:
    """`sharers` has the other edges that get the frames for a shared address."""
    yield from _FIXED
    for port in lfib.ports.values():
        yield from _port(port)
    for key, entry in lfib.hosts.items():
        state = {"admitted": entry.admitted, "excluded": settings.excludes(*key)}
        if not entry.others and key not in sharers:
            yield from _host(entry.port, key[1], timeout, active=entry.active, **state)
            continue
        ports = (entry.port, *(lfib.ports[number] for number in entry.others))
        # Each place of a shared address is kept only by speaking.
        yield rule(Lfib.HOST, destination(*key), *map(deliver, ports))
        for port in ports:
            yield from _source(port, key[1], b"", timeout, active=entry.active or port != entry.port, **state)
    for key, edges in sharers.items():
        held = lfib.hosts.get(key)
        local = (
            b"".join(deliver(lfib.ports[one]) for one in (held.port.number, *held.others)) if held else b""
        )
        from_here = destination(*key) + FLAGS(0, Flag.TUNNELED.bit | Flag.FINAL.bit)
        yield rule(Lfib.SHARED, from_here, local, *map(to_peer, sorted(edges)))


def false_tunnel_rules(ports: Iterable[Port], stack: Stack) -> Iterator[Rule]:
    """The userspace datapath ends a tunnel on output to any port whose device has an IP address, if the
    packet is addressed to this machine. A tenant's own VXLAN would come back in as if from another edge."""
    tenants = {port.tenant for port in ports if port.name in stack.devices}
    udp, udp_port = ETH_TYPE(IPV4) + IP_PROTO(UDP), PORTS[UDP][1]
    for tenant, mac, number in itertools.product(tenants, stack.macs, (VXLAN_PORT, DETOUR_PORT)):
        for priority in (Lfib.FALSE_TUNNEL, FloodLocal.FALSE_TUNNEL):
            yield rule(priority, destination(tenant, mac) + udp + udp_port(number))


@lru_cache(maxsize=4096)
def _port(port: Port) -> list[Rule]:
    is_guarded = port.served or port.filtered or port.lock is not None
    onward = Table.SERVE if port.served else Table.GUARD if is_guarded else Table.SOURCE
    return [
        rule(Classify.PORT, IN_PORT(port.number), set_field(TENANT, port.tenant), onward),
        *(guard_rules(port, port.lock) if is_guarded else ()),
    ]


@lru_cache(maxsize=65_536)
def _host(
    port: Port, mac: bytes, timeout: int, *, active: bool, admitted: bool, excluded: bool
) -> list[Rule]:
    match = destination(port.tenant, mac)
    state = {"active": active, "admitted": admitted, "excluded": excluded}
    if port.mac == mac:
        return [rule(Lfib.HOST, match, deliver(port)), *_source(port, mac, b"", 0, **state)]
    # A learned host is kept by frames in either direction, so a rule that both count on has its timeout.
    alive = actions.clone(set_field(ETH_DST, mac) + actions.resubmit(Table.ALIVE))
    return [
        rule(Alive.HOST, match, idle=timeout),
        rule(Lfib.HOST, match, Table.ALIVE, deliver(port)),
        *_source(port, mac, alive, 0, **state),
    ]


def _source(
    port: Port, mac: bytes, first: bytes, idle: int, *, active: bool, admitted: bool, excluded: bool
) -> Iterator[Rule]:
    match = IN_PORT(port.number) + TENANT(port.tenant) + ETH_SRC(mac)
    steps = (Flag.SKIP_GFIB.raised(), Table.POLICY) if excluded else (Table.POLICY,)
    if not active:
        yield rule(Source.ANNOUNCED, match, *steps, punt(Reason.FIRST_FRAME))
    elif admitted:
        yield rule(Source.HEARD, match, first, *steps, idle=idle)
