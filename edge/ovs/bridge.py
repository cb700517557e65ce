"""The agent's OpenFlow connection to its own bridge: carries rules and frames, and audits the tables."""

import asyncio
import logging
from collections import Counter, defaultdict
from collections.abc import Awaitable, Callable
from pathlib import Path

from ...bloom import BloomFilter
from ...wire.layout import (
    AGENT_ID,
    CENTRALS_TABLES,
    FLAGS,
    TENANT,
    Flag,
    Table,
)
from ...wire.openflow import actions, fields, groups
from ...wire.openflow import messages as openflow
from ...wire.openflow.actions import set_field
from ...wire.openflow.messages import Flow, Meter, MeterCommand, Type
from ...wire.openflow.switch import Rejected
from ..budgets.rules import lanes, oversized
from ..core import Edge
from ..fabric.flowsets import READING
from ..fabric.rules import GROUP, buckets, bytes_by_flow_set, bytes_by_peer
from ..firewall.tables import Verdict
from ..headless import lease
from ..hosts.ports import Port
from ..neighbors import notes
from ..pipeline.injection import packet_outs, signal_outs
from ..pipeline.reconciler import Reconciler
from ..pipeline.rules import is_of
from ..pipeline.tables import Tunnel
from .conntrack import Zones
from .inbox import Inbox
from .lanes import Lanes, Subscriber

log = logging.getLogger(__name__)

AUDIT_INTERVAL = 4.0
_AUDITED_PER_SECOND = 1000  # rules; a larger table is audited less often
_AUDITED_AT_ONCE = 4096  # the switch forwards nothing in userspace while it makes a dump

Pause = Callable[[float], Awaitable[None]]


class Bridge(Subscriber):
    """Lasts for one connection. After any error the agent starts over with a new one, and a fresh dump."""

    def __init__(self, flush: Callable[[], None], rundir: Path) -> None:
        super().__init__()
        self.zones = Zones(rundir)
        self.flows: list[Flow] = []
        self.native = self.learns_quietly = False
        self.ports_in_force: tuple[list[Port], dict[str, str]] | None = (
            None  # with the declared ones' records
        )
        self.reconciler = Reconciler(())
        self._flush = flush
        self._edge: Edge | None = None
        self._inbox: Inbox | None = None
        self._meters: dict[int, Meter | None] = {}
        self._lanes = Lanes(self.packets, flush, self.close)
        self._lane_of: dict[int, int] = {}
        self._sent_generation = 0
        self._has_pipeline = False
        self._committing = False
        self._has_taught = False  # the switch a note, since the last commit
        self._tunneled = 0
        self._oversized: Counter[int] | None = None  # by meter, at the last reading
        self._management = Path()
        self._buckets = 0  # of the select group that this connection has installed
        self._grouping: asyncio.Task[None] | None = None

    async def survey(self, management: Path, probe: bool) -> None:
        """Reads what the switch holds, and with `probe` which of our patches it has."""
        self._management = management
        await self.subscribe(management, AGENT_ID, removals=True)
        if probe:
            self.native = await self._accepts(actions.bloom((TENANT,), BloomFilter.of(()), FLAGS, Flag.HIT))
            self.learns_quietly = self.native and await self._accepts(notes.learning(0, quietly=True))
        self._meters = openflow.parse_meters(await self.request(openflow.meters_request()))
        self.flows = openflow.parse_flows(await self.request(openflow.flows_request()))
        self.reconciler = Reconciler(self.flows)

    async def _accepts(self, steps: bytes) -> bool:
        rejection = self.request(openflow.packet_out(actions.CONTROLLER, steps, bytes(14)))
        await self.barrier()
        is_rejected = rejection.done() and isinstance(rejection.exception(), Rejected)
        rejection.cancel()
        return not is_rejected

    def serve(self, edge: Edge) -> None:
        self._edge, self._inbox = edge, Inbox(edge, lambda: self._send_frames(edge), self._flush)
        self._lanes.are_open(len(edge.lfib.ports_by_reached_tenant()), self._management)
        if edge.config.assignment is not None:
            self.flows = []
        edge.cache.mark_all_changed()

    def carry_out(self) -> None:
        """Sends the outbox's frames and signals, and brings the tables up to date."""
        edge = self._edge
        if edge is None:
            return
        if edge.config.assignment is None:
            self._disown_ports(edge)
            return  # the rules of an earlier run stay in force until there is enough state to replace them
        self._send_frames(edge)
        frames = [message for one in edge.outbox.datagrams for message in signal_outs(one)]
        for key in edge.cache.take_changed():
            self.reconciler.want_one(key, edge.forwarder.cached_rule(key))
        if (
            edge.switch.generation != self._sent_generation
            and not self._committing
            and self._is_prepared(edge)
        ):
            self._commit(edge)
        elif self._has_pipeline:  # before that, the difference would be to delete every rule
            frames += self._changes()
        if frames:
            self.send(b"".join(frames))

    def catch_up(self) -> None:
        """With the packet-ins that wait."""
        if self._inbox is not None:
            self._inbox.finish()

    async def watch(self, pause: Pause) -> None:
        """Audits the tables and the meters until the connection ends. Large tables are read in parts."""
        edge = self._edge
        assert edge is not None
        while True:
            mask, routed = (1 << (len(self.reconciler) // _AUDITED_AT_ONCE).bit_length()) - 1, set()
            denied = 0
            await self._audit_meters()
            await self._count_oversized(edge)
            for part in range(mask + 1):
                expected = self.reconciler.expected(part, mask)
                request = openflow.flows_request(cookie=part, cookie_mask=mask)
                flows = openflow.parse_flows(await self.request(request))
                routed |= {flow.cookie for flow in flows if flow.table in CENTRALS_TABLES and flow.cookie}
                denied += sum(flow.packets for flow in flows if is_of(flow, Verdict.DENIED))
                if part == mask:
                    edge.firewall.count_denied(denied)
                    edge.paths.set_routed(routed | edge.cache.peers_in_use())
                if edge.config.assignment is not None and (wrong := self.reconciler.audit(expected, flows)):
                    log.warning("repairing %d rules that something else has changed", wrong)
                self._flush()
                await pause(max(AUDIT_INTERVAL / (mask + 1), len(flows) / _AUDITED_PER_SECOND))

    async def keep_lease(self, pause: Pause) -> None:
        """Until the connection ends."""
        while True:
            if self._has_pipeline:
                self.send(lease.renewal())
            await pause(lease.RENEW_EVERY)

    async def _audit_meters(self) -> None:
        expected = self._meters
        found = openflow.parse_meters(await self.request(openflow.meters_request()))
        if self._meters is expected and found != expected:
            log.warning("repairing meters that something else has changed")
            self._meters, self._sent_generation = found, 0
            self._flush()

    async def _count_oversized(self, edge: Edge) -> None:
        counts = Counter(
            oversized(openflow.parse_meter_counts(await self.request(openflow.meter_counts_request())))
        )
        if self._oversized is not None:
            edge.counts["oversized"] += (counts - self._oversized).total()
        self._oversized = counts

    async def is_busy(self) -> bool:
        """Whether tenants' frames have entered the tunnel since the last call."""
        flows = openflow.parse_flows(await self.request(openflow.flows_request(Table.TUNNEL)))
        tenants = (flow for flow in flows if flow.priority in (Tunnel.FABRIC, Tunnel.DETOUR, Tunnel.PLAIN))
        before, self._tunneled = self._tunneled, sum(flow.packets for flow in tenants)
        return self._tunneled != before

    async def read_flow_sets(self, pause: Pause) -> None:
        """Feeds the counters to the flow-sets until the connection ends."""
        assert self._edge is not None
        while True:
            await pause(READING if self._edge.fabric.flow_sets else AUDIT_INTERVAL / 3)
            if (flow_sets := self._edge.fabric.flow_sets) is not None:
                sets, peers = [
                    openflow.parse_flows(await self.request(openflow.flows_request(table)))
                    for table in (Table.FLOW_SET, Table.TUNNEL)
                ]
                now = asyncio.get_running_loop().time()
                flow_sets.read(bytes_by_flow_set(sets), bytes_by_peer(peers), now)
                self._flush()

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        self._lanes.close()

    def packets(self, packet_ins: list[bytes]) -> None:
        if self._inbox is not None:
            self._inbox.take(packet_ins)

    def event(self, kind: int, data: bytes) -> None:
        super().event(kind, data)
        if kind == Type.ERROR and data[13:14] != bytes((Type.PACKET_OUT,)):
            self.close()
        elif kind == Type.FLOW_REMOVED and self._edge is not None:
            flow, timed_out = openflow.parse_flow_removed(data)
            if self.reconciler.removed(flow.cookie) and timed_out:
                self._edge.rule_expired(flow)
            self._flush()

    def _send_frames(self, edge: Edge) -> None:
        """One for a local host follows the rules that are under way, since that host's may be among them."""
        by_lane: defaultdict[int, list[bytes]] = defaultdict(list)
        for inject in edge.refragmenter.cut(edge.outbox.injects):
            waits = self._committing and inject.table == Table.LFIB
            self._has_taught |= inject.table == Table.NOTE_SENDER
            lane = self._lane_of.get(inject.frame.tenant, 0)
            by_lane[0 if waits else lane] += packet_outs(inject, lane)
        edge.outbox.injects.clear()
        for lane, messages in by_lane.items():
            if not self._lanes.send(lane, data := b"".join(messages)):
                self.send(data)

    def _disown_ports(self, edge: Edge) -> None:
        """Deletes an earlier run's rules for the ports that are no longer those tenants'."""
        kept = []
        for flow in self.flows:
            if (number := fields.Values(flow.match)[fields.IN_PORT]) and flow.table == Table.CLASSIFY:
                port = edge.lfib.ports.get(number)
                if number in {
                    *edge.switch.tunnels,
                    *(one.number for one in edge.switch.uplinks.values()),
                } or (port and set_field(TENANT, port.tenant) in flow.instructions):
                    kept.append(flow)
                else:
                    self.send(openflow.deletions_for_port(number))
        self.flows = kept

    def _is_prepared(self, edge: Edge) -> bool:
        return self._lanes.are_open(
            len(edge.lfib.ports_by_reached_tenant()), self._management
        ) & self._has_group(edge)

    def _has_group(self, edge: Edge) -> bool:
        """Rules may name the select group only once it is there."""
        wanted = edge.fabric.flow_sets.plan.policy.count if edge.fabric.flow_sets else self._buckets
        if wanted != self._buckets and self._grouping is None:
            self._grouping = asyncio.create_task(self._install_group(wanted))
        return wanted == self._buckets

    async def _install_group(self, count: int) -> None:
        try:
            await groups.install(self._management, groups.select_group(GROUP, buckets(count)))
        except OSError as error:
            log.error("%s", error)
            self.close()
            return
        self._buckets, self._grouping = count, None
        self._flush()

    def _changes(self) -> list[bytes]:
        changes = self.reconciler.changes()
        if self._edge is not None:
            self._edge.counts["flow_mods"] += len(changes)
        return openflow.bundle(changes) if len(changes) > 1 else changes

    def _commit(self, edge: Edge) -> None:
        generation = self._sent_generation = edge.switch.generation
        self.reconciler.want(edge.rules())
        self._has_pipeline, self._lane_of = True, lanes(edge.lfib.ports_by_reached_tenant())
        old, self._meters = self._meters, dict(edge.meters())
        ports = list(edge.lfib.ports.values()), edge.bindings.kept()
        # Meters cannot ride in a bundle, and deleting one deletes the rules that use it: hence this order.
        messages = [
            openflow.meter_mod(MeterCommand.MODIFY if number in old else MeterCommand.ADD, number, meter)
            for number, meter in self._meters.items()
            if old.get(number) != meter
        ]
        messages += [self.zones.follow(edge.zones()), *self._changes()]
        if self._has_taught:  # on the stock switch a note comes before the filters, which may have changed
            messages.append(openflow.flow_mod(openflow.Command.DELETE, Table.RECENT))
            self._has_taught = False
        messages += [
            openflow.meter_mod(MeterCommand.DELETE, meter) for meter in old.keys() - self._meters.keys()
        ]
        self.send(b"".join(messages))
        self._committing = True

        def committed(reply: asyncio.Future[bytes]) -> None:
            self._committing = False
            if reply.exception() is None and not self.closed.is_set():
                self.ports_in_force = ports
                edge.committed(generation)
                self._flush()

        self.barrier().add_done_callback(committed)
