"""Answers packet-ins from the C-LIB: a rule for the sending edge, and the packet back to it."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

from ...wire import frames
from ...wire.budgets import Buckets
from ...wire.layout import (
    CENTRALS_TABLES,
    FLAGS,
    FLOW_RULE,
    HOST_RULE,
    ORIGIN,
    PEER,
    PEERS_PER_MESSAGE,
    PRELOADED_RULE,
    REASON,
    TENANT,
    Context,
    Flag,
    Reason,
    Table,
    destination,
    to_peer,
)
from ...wire.links.messages import Flood, Host, Identity, Settings
from ...wire.openflow import actions, fields
from ...wire.openflow import messages as openflow
from ...wire.openflow.messages import MAX_MESSAGE, Command, Flow
from ..hosts.clib import Clib, key_of
from .policing import Policer

FLOODS_PER_SECOND = 500  # for each tenant
SEARCHES_PER_SECOND = 5000  # the same for ARP and ND requests that go to all of its edges
_USUAL_EDGES, _USUAL_BYTES = 32, 1536  # more copies, or longer ones, count as several
_MAX_TEMPLATES = 200_000


class _Template(NamedTuple):
    """What the answers to one port's packet-ins share."""

    context: Context
    tenant: bytes
    plain: bool  # the answer is a host rule, which is put together from the pieces below
    rule: bytes  # the flow-mod from after its cookie up to the MAC address
    out: bytes  # the packet-out from after its length up to the egress edge's address


class Router:
    """A rule's cookie is the edge that it sends to. `flows` counts new flows by source and egress edge."""

    def __init__(self, clib: Clib, settings: Settings, group_of: Callable[[int], Collection[int]]) -> None:
        self.requests: Counter[int] = Counter()  # packet-ins, by edge
        self.counts: Counter[str] = Counter()  # those that were not plainly routed
        self.flows: defaultdict[int, dict[int, int]] = defaultdict(dict)
        self.floods: list[tuple[int, Flood]] = []
        self._clib = clib
        self._settings = settings
        self._group_of = group_of
        self._templates: dict[bytes, _Template] = {}
        self._latest: dict[int, bytes] = {}
        self._budgets = Buckets()
        self._policer = Policer()

    def police(self, edge: Identity, packet_ins: list[bytes], now: float) -> tuple[list[bytes], bytes]:
        """The packet-ins that are within their budgets, and what to send to the bridge about the others."""
        if not edge.port_misses:
            return packet_ins, b""
        passed, throttles = [], b""
        for match, alike in itertools.groupby(packet_ins, _match_of):
            run = list(alike)
            context = (self._templates.get(match) or self._template(run[0], 24 + len(match))).context
            for first in range(0, len(run), step := edge.port_misses // 8 + 1):
                part = run[first : first + step]
                if (throttle := self._policer.check(edge, context, len(part), now)) is None:
                    passed += part
                else:
                    self.counts["refused"] += len(part)
                    throttles += throttle
        return passed, throttles

    def answer(self, edge: int, packet_ins: list[bytes], now: float) -> bytes:
        """This loop is what limits central, so the usual case makes no call that it can do without."""
        self.requests[edge] += len(packet_ins)
        templates, macs, flows = self._templates, self._clib.macs, self.flows[edge]
        latest = self._latest
        answers: list[bytes] = []
        for data in packet_ins:
            start = 26 + (int.from_bytes(data[26:28]) + 7 & ~7)
            template = templates.get(data[24:start]) or self._template(data, start)
            key = template.tenant + (mac := data[start : start + 6])
            egress = macs.get(key, edge)
            if not template.plain or egress == edge or not 14 <= len(data) - start <= 65_000:
                answers += self._answer_other(edge, template.context, data[start:], now)
                continue
            head, tail, onward = _pieces(egress)
            size = (_OUT_SIZE + len(data) - start).to_bytes(2)
            answers += (b"\x04\x0d", size, template.out, onward, data[start:], head, template.rule, mac, tail)
            if key != latest.get(edge):  # packets that come before the rule has taken hold are one flow
                latest[edge] = key
                flows[egress] = flows.get(egress, 0) + 1
        return b"".join(answers)

    def take_flows(self) -> dict[int, dict[int, int]]:
        """Empties `flows`. From here on, a repeated request counts as a new flow again."""
        taken = {edge: row for edge, row in self.flows.items() if row}
        self.flows.clear()
        self._latest.clear()
        return taken

    def take_floods(self) -> list[tuple[int, Flood]]:
        taken, self.floods = self.floods, []
        return taken

    def take_counts(self) -> tuple[dict[int, int], dict[str, int], dict[int, dict[int, int]]]:
        """Empties `requests`, `counts` and `flows`, for another controller's `add_counts`."""
        taken = dict(+self.requests), dict(self.counts), self.take_flows()
        self.requests.clear()
        self.counts.clear()
        return taken

    def add_counts(
        self, requests: Mapping[int, int], counts: Mapping[str, int], flows: Mapping[int, Mapping[int, int]]
    ) -> None:
        self.requests.update(requests)
        self.counts.update(counts)
        for edge, row in flows.items():
            for egress, count in row.items():
                self.flows[edge][egress] = self.flows[edge].get(egress, 0) + count

    def preload(self, hosts: Iterable[tuple[int, Host]]) -> bytes:
        """Rules for hosts whose filters an edge is about to lose, so that running traffic never misses."""
        timeout = self._settings.idle_timeout
        by_host = self._settings.rules == "host"
        return b"".join(
            _rule(Table.CENTRAL, HOST_RULE, destination(host.tenant, host.mac), egress, idle=timeout)
            if by_host
            else _rule(
                Table.CENTRAL,
                PRELOADED_RULE,
                destination(host.tenant, host.mac),
                egress,
                hard=min(timeout, 10),
            )
            for egress, host in hosts
            if self._clib.macs.get(key_of(host.tenant, host.mac)) == egress
        )

    def corrections(self, flows: Iterable[Flow]) -> bytes:
        """Deletes the rules that went wrong while central had no connection to the switch."""
        deletions = []
        for flow in flows:
            if flow.table in CENTRALS_TABLES:
                values = fields.Values(flow.match)
                tenant, mac = values[TENANT], values.raw(fields.ETH_DST)
                too_wide = flow.priority == HOST_RULE and self._settings.rules == "flow"
                if too_wide or self._clib.macs.get(key_of(tenant, mac), flow.cookie) != flow.cookie:
                    deletions.append(withdrawal(tenant, mac))
        return b"".join(dict.fromkeys(deletions))

    def _template(self, data: bytes, start: int) -> _Template:
        context = Context.of(openflow.parse_packet_in(data)[0])
        usual = context.reason == Reason.ROUTE and not context.origin and not context.has(Flag.INSPECT)
        settings = self._settings
        match = destination(context.tenant, bytes(6))
        template = _Template(
            context,
            context.tenant.to_bytes(4),
            usual
            and settings.rules == "host"
            and all(one.tenant != context.tenant for one in settings.excluded),
            _rule(Table.CENTRAL, HOST_RULE, match, 0, idle=settings.idle_timeout)[16:_MAC_OFFSET],
            _packet_out(context, (0,), b"")[4 : _OUT_SIZE - len(to_peer(0))],
        )
        if len(self._templates) >= _MAX_TEMPLATES:
            self._templates.clear()
        self._templates[data[24:start]] = template
        return template

    def _answer_other(self, edge: int, context: Context, frame: bytes, now: float) -> list[bytes]:
        if context.reason == Reason.MARKER:
            self.requests[edge] -= 1
            return []
        if len(frame) < 14:
            return []
        if context.reason == Reason.RESOLVE:
            self.counts["resolved"] += 1
            return self._search(edge, context, frame, now)
        tenant, mac = context.tenant, frame[:6]
        egress = self._clib.macs.get(key_of(tenant, mac))
        inspected = context.has(Flag.INSPECT)
        if egress is None or egress == context.origin or (egress == edge and not inspected):
            self._flood(edge, context, frame, now)
            return [withdrawal(tenant, mac)] if context.origin else []
        per_flow = inspected or self._settings.rules == "flow"
        match = destination(tenant, mac) + (frames.connection(frame) if per_flow else b"")
        table = Table.INSPECTED if inspected else Table.CENTRAL
        rule = _rule(
            table, FLOW_RULE if per_flow else HOST_RULE, match, egress, idle=self._settings.idle_timeout
        )
        if inspected:
            self.counts["inspected"] += 1
        elif self._settings.excludes(tenant, mac) or self._settings.excludes(tenant, frame[6:12]):
            self.counts["excluded"] += 1
        elif self._latest.get(edge) != match:
            self._latest[edge] = match
            self.flows[edge][egress] = self.flows[edge].get(egress, 0) + 1
        return [*self._send(context, (egress,), frame), rule]

    def _search(self, edge: int, context: Context, frame: bytes, now: float) -> list[bytes]:
        """Central's level of the ARP cascade: the holder, or else every edge that has not been asked."""
        tenant = context.tenant
        asked = {edge, *self._group_of(edge)} if self._settings.mode == "lazy" else {edge}
        neighbor = frames.neighbor(frame)
        holder = self._clib.ips.get(key_of(tenant, neighbor.target)) if neighbor and neighbor.target else None
        if holder is not None and holder not in asked:
            return self._send(context, (holder,), frame, _tell_agent(holder))
        edges = sorted(self._clib.tenants.get(tenant, set()) - asked)
        is_cheap = len(edges) <= _USUAL_EDGES  # and so bounded by the budget of requests
        if is_cheap or self._budgets.take((tenant, "search"), SEARCHES_PER_SECOND, now, _cost(edges, frame)):
            return self._send(context, edges, frame)
        return []

    def _flood(self, edge: int, context: Context, frame: bytes, now: float) -> None:
        self.counts["unknown"] += 1
        edges = self._clib.tenants.get(context.tenant)
        if edges and self._budgets.take(context.tenant, FLOODS_PER_SECOND, now, _cost(edges, frame)):
            self.floods += [
                (other, Flood(context.tenant, frame, context.in_port if other == edge else 0))
                for other in edges
            ]

    def _send(self, context: Context, edges: Sequence[int], frame: bytes, then: bytes = b"") -> list[bytes]:
        parts = [
            edges[first : first + PEERS_PER_MESSAGE] for first in range(0, len(edges), PEERS_PER_MESSAGE)
        ]
        return [
            _packet_out(context, part, frame, then)
            for part in parts
            if _OUT_SIZE + len(to_peer(0)) * len(part) + len(then) + len(frame) <= MAX_MESSAGE
        ]


def _cost(edges: Collection[int], frame: bytes) -> float:
    return max(len(edges) / _USUAL_EDGES, 1) * max(len(frame) / _USUAL_BYTES, 1)


def _match_of(packet_in: bytes) -> bytes:
    return packet_in[24 : 26 + (int.from_bytes(packet_in[26:28]) + 7 & ~7)]


def withdrawal(tenant: int, mac: bytes) -> bytes:
    """Deletes central's rules for a host."""
    match = destination(tenant, mac)
    return b"".join(openflow.flow_mod(Command.DELETE, table, match) for table in sorted(CENTRALS_TABLES))


def _rule(table: Table, priority: int, match: bytes, egress: int, idle: int = 0, hard: int = 0) -> bytes:
    instructions = actions.apply(actions.set_field(PEER, egress))
    return openflow.flow_mod(
        Command.ADD, table, match, instructions, priority=priority, cookie=egress, idle=idle, hard=hard
    )


def _tell_agent(tried: int) -> bytes:
    values = (FLAGS, Flag.NEIGHBOR.bit | Flag.NOTICE.bit), (REASON, Reason.STEERED), (ORIGIN, tried)
    return b"".join(actions.set_field(*one) for one in values) + actions.resubmit(Table.LIMIT_TENANT)


def _packet_out(context: Context, edges: Iterable[int], frame: bytes, then: bytes = b"") -> bytes:
    steps = actions.set_field(TENANT, context.tenant) + b"".join(map(to_peer, edges)) + then
    return openflow.packet_out(context.in_port, steps, frame)


_MAC_OFFSET = 52 + len(destination(0, bytes(6))) - 6
_OUT_SIZE = len(_packet_out(Context(0, 0, 0), (0,), b""))


@lru_cache(maxsize=65_536)
def _pieces(egress: int) -> tuple[bytes, bytes, bytes]:
    """A host rule up to its cookie and from after its MAC address, and the packet-out's last actions."""
    rule = _rule(Table.CENTRAL, HOST_RULE, destination(0, bytes(6)), egress)
    return rule[:16], rule[_MAC_OFFSET + 6 :], to_peer(egress)
