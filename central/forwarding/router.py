"""Answers packet-ins from the C-LIB: a rule for the sending edge, and the packet back to it."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

from ...wire import frames
from ...wire.addresses import is_routed
from ...wire.budgets import Buckets
from ...wire.layout import (
    CENTRALS_TABLES,
    FLOW_RULE,
    HOST_RULE,
    PEER,
    PEERS_PER_MESSAGE,
    PRELOADED_RULE,
    Context,
    Flag,
    Reason,
    Table,
    destination,
    destination_in,
    to_peer,
)
from ...wire.links.messages import Flood, Host, Identity, Settings
from ...wire.openflow import actions, fields
from ...wire.openflow import messages as openflow
from ...wire.openflow.messages import MAX_MESSAGE, Flow
from ..hosts.clib import Clib, key_of
from .answers import (
    IPV4_DST,
    MAC_OFFSET,
    OUT_HEADS,
    OUT_SIZE,
    PORTS,
    SOME_CONNECTION,
    central_rule,
    confirmation,
    flow_pieces,
    host_pieces,
    onward,
    packet_out,
    tell_agent,
    withdrawal,
)
from .policing import Policer

FLOODS_PER_SECOND = 500  # for each tenant
SEARCHES_PER_SECOND = 5000  # the same for ARP and ND requests that go to all of its edges
_USUAL_EDGES, _USUAL_BYTES = 32, 1536  # more copies, or longer ones, count as several
_MAX_TEMPLATES = 200_000


class _Template(NamedTuple):
    """What the answers to one port's packet-ins share. The usual ones are put together from these pieces."""

    context: Context
    tenant: bytes
    by_host: bool  # the usual answer is a host rule
    by_flow: bool  # it is a rule for the connection
    rule: bytes  # the flow-mod from after its cookie up to the MAC address
    out: bytes  # the packet-out from after its length up to the egress edge's address
    then: bytes  # its last action


class Router:
    """A rule's cookie is the edge that it sends to. `flows` counts new flows by source and egress edge."""

    def __init__(self, clib: Clib, settings: Settings, group_of: Callable[[int], Collection[int]]) -> None:
        self.requests: Counter[int] = Counter()  # packet-ins, by edge
        self.counts: Counter[str] = Counter()  # those that were not plainly routed
        self.flows: defaultdict[int, dict[int, int]] = defaultdict(dict)
        self.floods: list[tuple[int, Flood]] = []
        self.wishes: list[tuple[int, int]] = []  # edges, each with another whose filter would have served it
        self.grants = settings.has_guests
        self._clib = clib
        self._settings = settings
        self._group_of = group_of
        self._templates: dict[bytes, _Template] = {}
        self._latest: dict[int, bytes] = {}
        self._unknown: set[bytes] = set()  # the destinations of `floods` that the C-LIB has lacked
        self._budgets = Buckets()
        self._policer = Policer()

    def police(self, edge: Identity, packet_ins: list[bytes], now: float) -> tuple[list[bytes], bytes]:
        """The packet-ins that are within their budgets, and what to send to the bridge about the others."""
        if not edge.port_misses or not packet_ins:
            return packet_ins, b""
        templates = self._templates
        contexts = [
            (
                templates.get(data[24 : (end := 26 + (int.from_bytes(data[26:28]) + 7 & ~7))])
                or self._template(data, end)
            ).context
            for data in packet_ins
        ]
        if self._policer.are_few(edge, [context.tenant for context in contexts], now):
            return packet_ins, b""
        passed, throttles = [], b""
        runs = defaultdict(list)  # one port's packet-ins are checked together, and keep their order
        for context, data in zip(contexts, packet_ins, strict=True):
            runs[context].append(data)
        for context, run in runs.items():
            for first in range(0, len(run), step := edge.port_misses // 8 + 1):
                part = run[first : first + step]
                if (throttle := self._policer.check(edge, context, len(part), now)) is None:
                    passed += part
                else:
                    self.counts["refused"] += len(part)
                    throttles += throttle
        return packet_ins if len(passed) == len(packet_ins) else passed, throttles

    def answer(self, edge: int, packet_ins: list[bytes], now: float) -> bytes:
        """This loop is what limits central, so the usual cases make no call that they can do without."""
        self.requests[edge] += len(packet_ins)
        templates, macs, flows = self._templates, self._clib.macs, self.flows[edge]
        latest = self._latest
        answers: list[bytes] = []
        for data in packet_ins:
            start = 26 + (int.from_bytes(data[26:28]) + 7 & ~7)
            template = templates.get(data[24:start]) or self._template(data, start)
            context, tenant, by_host, by_flow, rule, out, then = template
            frame = data[start:]
            key = tenant + (mac := frame[:6])
            egress, size = macs.get(key, edge), len(frame)
            if egress == edge or not 14 <= size <= 65_000:
                answers += self._answer_other(edge, context, frame, now)
                continue
            if by_host:
                head, tail, peer = host_pieces(egress)
                answers += (OUT_HEADS[size], out, peer, then, frame, head, rule, mac, tail)
            elif (
                by_flow
                and size >= 38
                and (ports := PORTS.get(frame[12:15] + frame[20:24:3]))
                and not frame[21]
            ):
                head, tail, peer = flow_pieces(egress)
                answers += (OUT_HEADS[size], out, peer, then, frame, head, rule, mac, ports[0], frame[26:30])
                answers += (IPV4_DST, frame[30:34], ports[1], frame[34:36], ports[2], frame[36:38], tail)
                key += frame[23:24] + frame[26:38]
            else:
                answers += self._answer_other(edge, context, frame, now)
                continue
            if key != latest.get(edge):  # packets that come before the rule has taken hold are one flow
                latest[edge] = key
                if egress in flows:
                    flows[egress] += 1
                else:
                    self._count(edge, egress)
        return b"".join(answers)

    def take_flows(self) -> dict[int, dict[int, int]]:
        """Empties `flows`. From here on, a repeated request counts as a new flow again."""
        taken = {edge: row for edge, row in self.flows.items() if row}
        self.flows.clear()
        self._latest.clear()
        return taken

    def take_wishes(self) -> list[tuple[int, int]]:
        taken, self.wishes = self.wishes, []
        return taken

    def add_wishes(self, wishes: Iterable[tuple[int, int]]) -> None:
        self.wishes += wishes

    def take_floods(self) -> list[tuple[int, Flood]]:
        """A frame whose host has turned up since it came goes to that edge alone."""
        taken, self.floods = self.floods, []
        found = {key: self._clib.macs[key] for key in self._unknown if key in self._clib.macs}
        self._unknown.clear()
        if not found:
            return taken
        return [(to, one) for to, one in taken if found.get(key_of(one.tenant, one.frame[:6]), to) == to]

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
            central_rule(Table.CENTRAL, HOST_RULE, destination(host.tenant, host.mac), egress, idle=timeout)
            if by_host
            else central_rule(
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
                tenant, address = destination_in(fields.Values(flow.match))
                too_wide = flow.priority == HOST_RULE and self._settings.rules == "flow"
                if too_wide or self._clib.locate(tenant, address) not in (None, flow.cookie):
                    deletions.append(withdrawal(tenant, address))
        return b"".join(dict.fromkeys(deletions))

    def _template(self, data: bytes, start: int) -> _Template:
        context = Context.of(openflow.parse_packet_in(data)[0])
        usual = context.reason == Reason.ROUTE and not context.origin
        usual &= not (context.has(Flag.INSPECT) or context.has(Flag.SENT))
        settings = self._settings
        usual &= all(one.tenant != context.tenant for one in settings.excluded)
        by_host = settings.rules == "host"
        match = destination(context.tenant, bytes(6)) + (b"" if by_host else SOME_CONNECTION)
        priority = HOST_RULE if by_host else FLOW_RULE
        template = _Template(
            context,
            context.tenant.to_bytes(4),
            usual and by_host,
            usual and not by_host,
            central_rule(Table.CENTRAL, priority, match, 0, idle=settings.idle_timeout)[16:MAC_OFFSET],
            packet_out(context, to_peer(0), b"")[4 : OUT_SIZE - len(to_peer(0))],
            onward(context),
        )
        if len(self._templates) >= _MAX_TEMPLATES:
            self._templates.clear()
        self._templates[data[24:start]] = template
        return template

    def _answer_other(self, edge: int, context: Context, frame: bytes, now: float) -> list[bytes]:
        if context.reason in (Reason.MARKER, Reason.CHECK):
            self.requests[edge] -= 1
            return confirmation(context, frame)
        if len(frame) < 14:
            return []
        if context.reason == Reason.RESOLVE:
            self.counts["resolved"] += 1
            return self._search(edge, context, frame, now) + confirmation(context, frame)
        tenant, routed = context.tenant, context.tenant in self._clib.routing and is_routed(frame[:6])
        address = frames.routed_to(frame) if routed else frame[:6]
        egress = self._clib.locate(tenant, address)
        inspected = context.has(Flag.INSPECT)
        if egress is None or egress == context.origin or (egress == edge and not inspected):
            if routed:
                self._hand_back(edge, tenant, frame, now)
            elif not context.has(Flag.SENT):
                self._flood(edge, context, frame, now)
            return confirmation(context, frame) + [withdrawal(tenant, address)] * bool(context.origin)
        per_flow = inspected or self._settings.rules == "flow"
        match = destination(tenant, address, frames.connection(frame) if per_flow else b"")
        table = Table.INSPECTED if inspected else Table.CENTRAL
        rule = central_rule(
            table, FLOW_RULE if per_flow else HOST_RULE, match, egress, idle=self._settings.idle_timeout
        )
        if inspected:
            self.counts["inspected"] += 1
        elif self._settings.excludes(tenant, address) or self._settings.excludes(tenant, frame[6:12]):
            self.counts["excluded"] += 1
        elif self._latest.get(edge) != match:
            self._latest[edge] = match
            self._count(edge, egress)
        if context.has(Flag.SENT) or OUT_SIZE + len(frame) > MAX_MESSAGE:
            return [*confirmation(context, frame), rule]
        return [packet_out(context, actions.set_field(PEER, egress) + onward(context), frame), rule]

    def _count(self, edge: int, egress: int) -> None:
        """The first flow of a pair between two takes of `flows` also makes a wish."""
        row = self.flows[edge]
        if self.grants and egress not in row:
            self.wishes.append((edge, egress))
        row[egress] = row.get(egress, 0) + 1

    def _search(self, edge: int, context: Context, frame: bytes, now: float) -> list[bytes]:
        """Central's level of the ARP cascade: the holder, or else every edge that has not been asked."""
        tenant = context.tenant
        asked = {edge, *self._group_of(edge)} if self._settings.mode == "lazy" else {edge}
        neighbor = frames.neighbor(frame)
        holder = self._clib.ips.get(key_of(tenant, neighbor.target)) if neighbor and neighbor.target else None
        if holder is not None and holder not in asked:
            if self.grants and not any(one.tenant == tenant for one in self._settings.excluded):
                self.wishes += [(holder, edge), (edge, holder)]  # the reply comes first
            return self._send(context, (holder,), frame, tell_agent(holder))
        edges = sorted(self._clib.tenants.get(tenant, set()) - asked)
        is_cheap = len(edges) <= _USUAL_EDGES  # and so bounded by the budget of requests
        if is_cheap or self._budgets.take((tenant, "search"), SEARCHES_PER_SECOND, now, _cost(edges, frame)):
            return self._send(context, edges, frame)
        return []

    def _hand_back(self, edge: int, tenant: int, frame: bytes, now: float) -> None:
        """A routed frame cannot be flooded, so its sender has the network's edges search for the address."""
        self.counts["unknown"] += 1
        if self._budgets.take((tenant, edge), FLOODS_PER_SECOND, now, _cost((edge,), frame)):
            self.floods.append((edge, Flood(tenant, frame)))

    def _flood(self, edge: int, context: Context, frame: bytes, now: float) -> None:
        self.counts["unknown"] += 1
        edges = self._clib.tenants.get(context.tenant, set())
        if is_unknown := (key := key_of(context.tenant, frame[:6])) not in self._clib.macs:
            edges = edges - self._clib.closed.get(context.tenant, set())
        if edges and self._budgets.take(context.tenant, FLOODS_PER_SECOND, now, _cost(edges, frame)):
            self._unknown.update([key] * is_unknown)
            self.floods += [
                (other, Flood(context.tenant, frame, context.in_port if other == edge else 0))
                for other in edges
            ]

    def _send(self, context: Context, edges: Sequence[int], frame: bytes, then: bytes = b"") -> list[bytes]:
        parts = [
            edges[first : first + PEERS_PER_MESSAGE] for first in range(0, len(edges), PEERS_PER_MESSAGE)
        ]
        return [
            packet_out(context, b"".join(map(to_peer, part)) + then, frame)
            for part in parts
            if OUT_SIZE + len(to_peer(0)) * len(part) + len(then) + len(frame) <= MAX_MESSAGE
        ]


def _cost(edges: Collection[int], frame: bytes) -> float:
    return max(len(edges) / _USUAL_EDGES, 1) * max(len(frame) / _USUAL_BYTES, 1)
