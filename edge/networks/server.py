"""Answers a declared port's DHCP, its router solicitations, and its ARP for the server's address.

The switch hands these frames to the agent ahead of the port's lock, since a guest that asks for an address
may still have a wrong one. They go no further, so no other host can answer. A frame that this edge has no
answer for, as from a guest's own guest, is put back before the lock.
"""

from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple

from ...wire import frames
from ...wire.addresses import ROUTER_MAC
from ...wire.budgets import Buckets
from ...wire.layout import TENANT, Context, Reason, Table
from ...wire.openflow import fields
from ...wire.openflow.actions import CONTROLLER
from ...wire.openflow.fields import ETH_TYPE, ICMPV6, IP_PROTO, IPV4, IPV6, PORTS, UDP, VLAN_VID
from ..hosts.lfib import LocalFib
from ..outbox import Frame, Inject
from ..part import Common, Part
from ..pipeline.rules import ARP, Rule, punt, rule
from ..pipeline.tables import Serve
from . import dhcp, dhcp6
from .addressing import Addressing
from .bindings import Bindings
from .packets import read_packet

ANSWERS_PER_SECOND = 10  # for each port
_NOT_OURS = b""


class _Served(NamedTuple):
    tenant: int
    port: Addressing
    advertises: bool  # not where a plug-in sets the routes: Docker fails if an advertisement is there first


class Server(Part):
    reasons = (Reason.SERVICE,)

    def __init__(self, common: Common, bindings: Bindings, lfib: LocalFib) -> None:
        super().__init__(common)
        self._bindings = bindings
        self._lfib = lfib
        self._served: dict[int, _Served] = {}  # by port number
        self._advertised: dict[int, float] = {}  # when, by port number
        self._budgets = Buckets()

    def follow_bindings(self) -> None:
        served = {
            plug.number: _Served(bound.binding.network.tenant, bound.addressing, not plug.attached)
            for plug, bound in self._bindings.bound()
            if plug.number and bound.binding.network.dhcp
        }
        if served != self._served:
            same = {number for number, one in served.items() if one == self._served.get(number)}
            self._advertised = {number: when for number, when in self._advertised.items() if number in same}
            self._served = served
            self._switch.mark_rules_stale()

    def packet(self, context: Context, data: bytes, now: float) -> None:
        if context.in_port not in self._served:
            return
        tenant, port, advertises = self._served[context.in_port]
        reply = _answer(data, port, advertises) if data[6:12] == port.mac else _NOT_OURS
        if reply == _NOT_OURS:
            self._outbox.injects.append(Inject(Frame(data, tenant, context.in_port), Table.GUARD))
        elif reply is not None and self._budgets.take(context.in_port, ANSWERS_PER_SECOND, now):
            self._counts["dhcp_answers"] += 1
            self._send(context.in_port, reply)
        elif reply is not None:
            self._counts["dhcp_over_budget"] += 1

    def tick(self, now: float) -> None:
        for number, (_, port, advertises) in self._served.items() if self._switch.up else ():
            last = self._advertised.get(number)
            if last is None or now - last >= dhcp6.ADVERTISE_EVERY:
                self._advertised[number] = now
                if advertises and port.of_version(6):
                    self._send(number, dhcp6.advertisement(port))

    def rules(self) -> Iterator[Rule]:
        if self._served:
            yield from _FIXED
        for tenant, port, _ in self._served.values():
            if tenant not in self._lfib.routing.tenants:  # a router answers for its own address
                yield from (_server_rule(tenant, one.subnet[1].packed) for one in port.of_version(4))

    def counters(self) -> Mapping[str, int]:
        return {key: self._counts[key] for key in ("dhcp_answers", "dhcp_over_budget")}

    def _send(self, number: int, frame: bytes) -> None:
        self._outbox.injects.append(
            Inject(Frame(frame, self._served[number].tenant, CONTROLLER), port=number)
        )


def _answer(frame: bytes, port: Addressing, advertises: bool) -> bytes | None:
    """None for a frame that is ours, and needs or deserves no answer."""
    if (packet := read_packet(frame)) is None:
        neighbor = frames.neighbor(frame)
        if neighbor is None or all(one.subnet[1].packed != neighbor.target for one in port.of_version(4)):
            return _NOT_OURS
        return port.mac + ROUTER_MAC + frame[12:20] + b"\0\x02" + ROUTER_MAC + frame[38:42] + frame[22:32]
    if not port.of_version(4 if len(packet.source) == 4 else 6):
        return _NOT_OURS
    if len(packet.source) == 4:
        request = dhcp.read_request(packet.payload)
        return _NOT_OURS if request is None or request.mac != port.mac else dhcp.answer(request, port)
    if packet.protocol == ICMPV6:
        return dhcp6.advertisement(port) if advertises else None
    request6 = dhcp6.read_request(packet.payload) if packet.protocol == UDP else None
    return request6 and dhcp6.answer(request6, packet.source, port)


@lru_cache(maxsize=4096)
def _server_rule(tenant: int, address: bytes) -> Rule:
    match = TENANT(tenant) + ARP + fields.ARP_OP(1) + fields.ARP_TPA(address)
    return rule(Serve.REQUEST, match, punt(Reason.SERVICE))


def _to_server(kind: int, client: int, server: int) -> bytes:
    return VLAN_VID(0) + ETH_TYPE(kind) + IP_PROTO(UDP) + PORTS[UDP][0](client) + PORTS[UDP][1](server)


_REQUESTS = (
    _to_server(IPV4, dhcp.CLIENT_PORT, dhcp.SERVER_PORT),
    _to_server(IPV6, dhcp6.CLIENT_PORT, dhcp6.SERVER_PORT),
    VLAN_VID(0) + ETH_TYPE(IPV6) + IP_PROTO(ICMPV6) + fields.ICMPV6_TYPE(dhcp6.ROUTER_SOLICITATION),
)
_FIXED = (
    *(rule(Serve.REQUEST, match, punt(Reason.SERVICE)) for match in _REQUESTS),
    rule(Serve.OTHER, b"", Table.GUARD),
)
