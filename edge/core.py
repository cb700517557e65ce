"""All of an agent's decisions, with no socket and no clock: events and `now` in, an outbox out.

Call `settle` after each batch of events, and before reading the outbox.
"""

from collections import Counter
from collections.abc import Collection, Iterable

from ..wire.addresses import unpack_addresses
from ..wire.errors import ProtocolError
from ..wire.layout import Context, Reason
from ..wire.links import messages as m
from ..wire.timers import Timers
from ..wire.tls.signer import Signer
from . import signals
from .fabric.flowsets import FlowSets
from .failover.detours import Detours
from .failover.probes import BUSY_BUDGET, Probes
from .forwarding.flood_limit import most_edges
from .forwarding.flood_lists import CENTRALS_TURN, Reach
from .forwarding.forwarder import Forwarder
from .group.designated import Designated
from .group.filters import Filters
from .group.member import Member
from .hosts.lfib import LocalFib
from .hosts.pacer import Pacer
from .hosts.ports import Limits, Port, Stack
from .hosts.publisher import Publisher
from .outbox import Outbox

# The userspace datapath stops while it deletes ports, and with it this edge's links if they run through it.
STALL_PER_PORT, STALL_MEMORY = 0.04, 15.0
_AGEING_ROUNDS = 10  # in a host timeout
_MAX_WARNINGS = 8  # that central is told of


class Edge:
    """`generation` rises when the rules may have changed; `committed` says that the switch has them."""

    def __init__(self, address: int, limits: Limits, version: int, signer: Signer | None = None) -> None:
        self.address = address
        self.limits = limits
        self.assignment: m.Assignment | None = None
        self.controllers: tuple[int, ...] = ()
        self.keys: dict[int, bytes] = {}
        self.userspace = True  # the datapath
        self.stack = Stack()
        self.generation = 1
        self.in_force = 0
        self.switch_up = False
        self.switch_lags = False
        self.warnings: list[str] = []  # of limits that are reached
        self.central_silence: int | None = None  # in ticks, or None without a control link
        self.relayed = False
        self.pressure = 0.0
        self.outbox = Outbox()
        self.timers = Timers()
        self.lfib = LocalFib(limits)
        self.filters = Filters()
        self.publisher = Publisher(address, self.lfib, version)
        self._outdated: set[int] = set()  # the tenants whose hosts' rules wait for the pacer
        self.forwarder = Forwarder(
            address, limits, self.lfib, self.filters, self.outbox, self.timers, self._outdated.add
        )
        self.reach = Reach(address, self.outbox)
        self.member = Member(address, self.outbox)
        self.designated = Designated(self.outbox)
        self.probes = Probes(self.outbox, self.timers)
        self.detours = Detours(self.outbox)
        self.flow_sets: FlowSets | None = None
        self.questions: list[m.Question] = []  # for the agent to answer
        self.counts: Counter[str] = Counter()
        self._signer = signer or Signer()
        self._listeners: set[int] = set()
        self._routed: frozenset[int] = frozenset()
        self._unacknowledged: dict[tuple[int, int], tuple[int, int]] = {}
        self._pulse_ticks = 1.0
        self._health = m.EdgeKeepAlive()
        self._flows_due = 0.0
        self._ageing_due = 0.0
        self._pacer = Pacer(self.timers)
        self._may_publish = False
        self._interfaces = 0
        self._stall = 0.0, 0.0  # the seconds, and until when they hold
        self._flood_warnings: list[str] = []

    @property
    def settings(self) -> m.Settings:
        return self.forwarder.settings

    @property
    def hears_central(self) -> bool:
        silence = self.central_silence
        return silence is not None and silence <= self.settings.misses * self._pulse_ticks

    @property
    def settled(self) -> bool:
        """The switch has all rules, and the peers and central have been sent all hosts."""
        idle = not self._outdated and not self.publisher.pending()
        return self.assignment is not None and self.in_force == self.generation and idle

    # The switch.

    def set_ports(self, ports: Collection[Port], now: float) -> None:
        if set(ports) != set(self.lfib.ports.values()):
            for host in self.lfib.set_ports(ports):
                self.forwarder.claim(host)
            self.reach.set_tenants(self.lfib.tenants(), now)
            self.timers.at(now + CENTRALS_TURN, self._join_tenants)
            self.publisher.stale = True
            self._reach_changed()

    def set_datapath(self, userspace: bool, interfaces: int, now: float) -> None:
        if interfaces < self._interfaces:
            self._stall = self._longest_stall(now), now + STALL_MEMORY
        self._interfaces = interfaces
        if userspace != self.userspace:
            self.userspace = userspace
            self._reach_changed()

    def set_stack(self, stack: Stack) -> None:
        if stack != self.stack:
            self.stack = stack
            self._touch()

    def set_switch(self, up: bool, now: float, lags: bool = False) -> None:
        self.switch_lags = lags
        if up and not self.switch_up:
            self.probes.forgive()
            self.probes.warm(None, now)
        self.switch_up = up

    def set_native(self, native: bool) -> None:
        self.forwarder.native = native
        if native:
            self.forwarder.cache.drop_lookups()
        self._touch()

    def set_routed(self, edges: Iterable[int]) -> None:
        """The edges that central's rules send to, whose data paths are worth watching."""
        self._routed = frozenset(edges) - {self.address}
        self._watch()

    def committed(self, generation: int) -> None:
        self.in_force = generation
        self._acknowledge()
        self._publish()

    def packet(self, context: Context, data: bytes, now: float) -> None:
        if context.reason == Reason.NEW_FLOW_SET:
            if self.flow_sets is not None:
                self.flow_sets.create(context.origin, now)
        elif context.reason != Reason.SIGNAL:
            within_budget = self.userspace or self.forwarder.is_within_budget(context, now)
            self.counts["packets" if within_budget else "over_budget"] += 1
            if within_budget and self.assignment is not None:
                self.forwarder.packet(context, data, now)
        elif (signal := signals.decode(data)) is not None:
            self.signal(context.origin, signal, now)
        elif self.flow_sets is not None:
            self.flow_sets.reflected(data, now)

    def signal(self, sender: int, signal: signals.Signal, now: float) -> None:
        match signal:
            case signals.Probe():
                self.probes.answered(sender)
                self.detours.end(sender)
            case signals.Join():
                if self.reach.joined(sender, signal, now):
                    self._reach_changed()
            case signals.WhoHas() | signals.Has() | signals.Claim() | signals.Shares():
                self.forwarder.signal(sender, signal, now)
            case signals.Holds() if sender in self.reach.roster:
                if self.publisher.outdo(signal):
                    self.member.update(self.publisher.advert, confirm=False)
            case _ if sender in self.reach.roster:
                self.detours.signal(sender, signal)

    # The control link.

    def from_central(self, message: m.Message, now: float) -> None:
        self.central_silence = 0
        match message:
            case m.CentralKeepAlive():
                self._pulse_ticks = max(1.0, message.interval / self.settings.keepalive)
                self._send_health(now, always=True)
            case m.Welcome():
                advert = self.publisher.advert
                self.publisher.go_past(message.version)
                if self.publisher.advert is not advert:
                    self.member.update(self.publisher.advert, confirm=False)
                self._resync()
            case m.Resync():
                self.counts["resyncs"] += 1
                self._resync()
            case m.Question():
                self.questions.append(message)
            case m.Flood():
                self.forwarder.flood(message)
            case m.Evict(tenant, mac, version, rival, standing):
                if not self.publisher.changed_since((tenant, mac), version):
                    self.forwarder.rivals.claimed((tenant, mac), rival, standing, True, now)
            case _:
                self.configure(message, now)

    def central_lost(self) -> None:
        self.central_silence = None

    def configure(self, message: m.Message, now: float) -> None:
        """Takes what central has sent, now or, as the state file keeps it, before a restart."""
        match message:
            case m.Assignment():
                self._assign(message, now)
            case m.Adverts():
                self._take(message.adverts, now)
            case m.Roster():
                kept = frozenset() if message.complete else self.reach.roster
                self.reach.roster = kept | unpack_addresses(message.addresses)
                self.probes.set_roster(self.reach.roster - {self.address}, now)
                self._touch()
            case m.FabricPlan():
                self._set_fabric(message, now)
            case m.Moves() if self.flow_sets is not None:
                self.flow_sets.move(message)
            case m.Keys():
                self.keys |= message.keys
                if self.assignment is not None:
                    self.member.assign(self.assignment)  # adverts under a new key may have been passed over
            case m.Controllers():
                self.controllers = message.addresses
                self._touch()
            case m.Tenants():
                self.reach.take(message.edges)
                self._reach_changed()

    # Peer links: up on those that this edge dialled, down on those that it accepted.

    def from_above(self, relay: int, message: m.Message, now: float) -> None:
        match message:
            case m.PeerKeepAlive():
                self.member.heard(relay, message)
            case m.Adverts():
                self._take(filter(self._is_genuine, message.adverts), now)
                for advert in message.adverts if message.confirm else ():
                    self._unacknowledged[relay, advert.edge] = advert.version, self.generation
                self._acknowledge()
            case m.Spread():
                self.forwarder.admission.spread(message.version)

    def from_below(self, member: int, message: m.Message) -> None:
        if isinstance(message, m.Subscribe | m.Update) and message.advert.edge != member:
            raise ProtocolError("an edge may advertise only its own hosts")
        match message:
            case m.Subscribe():
                self.designated.subscribe(message.advert, message.designated)
            case m.Unsubscribe():
                self.designated.unsubscribe(member)
            case m.Update():
                self.designated.update(message.advert, message.confirm)
            case m.Applied():
                self.designated.applied(member, message)
            case m.State() if message.sealed:
                self.outbox.central.append(m.State(sealed=message.sealed[:1]))
            case m.State() if not self._signer.signs:
                self.designated.gather(member, message)

    def accepted(self, member: int) -> None:
        self.designated.unsubscribe(member)
        self._listeners.add(member)
        self.outbox.down.append((member, self._keepalive()))

    def abandoned(self, member: int) -> None:
        self.designated.unsubscribe(member)
        self._listeners.discard(member)

    # Time.

    def tick(self, now: float) -> None:
        """Call once every `settings.keepalive` seconds, and not more often to make up for a stall."""
        if self.central_silence is not None:
            self.central_silence += 1
        self.member.tick()
        keepalive = self._keepalive()
        self.outbox.down += [(member, keepalive) for member in sorted(self._listeners)]
        self.forwarder.tick(now)
        if now >= self._ageing_due:
            self._ageing_due = now + self.limits.host_timeout / _AGEING_ROUNDS
            self.lfib.age(now)
        self.warnings = [*self._flood_warnings, *self.lfib.full_budgets()]
        self._join_tenants(now)
        if self.switch_up and not self.switch_lags and self.assignment is not None:
            self._tend_paths(self.assignment)
            self.filters.remind(self.outbox)
        if now >= self._flows_due:
            self._flows_due = now + self.settings.report_interval * self._pulse_ticks  # as slow as central is
            self.designated.report_flows()
            if flows := self.forwarder.cache.flows:
                self.member.send_state(m.State(flows={self.address: dict(flows)}))
                flows.clear()
        self._send_health(now, always=False)

    def settle(self, now: float) -> None:
        if self.detours.changed:
            self.detours.changed = False
            self._watch()
            self._touch()
        if self._outdated or (self.lfib.changed_tenants and not self._may_publish):
            self._pace(now)
        if self.in_force == self.generation:  # a host is announced only once the switch can deliver to it
            self._publish()
        self.member.subscribe(self.publisher.advert)
        if self._signer.signs:
            self.outbox.up[:] = [
                (relay, self._signer.seal(self.address, one)) for relay, one in self.outbox.up
            ]
        while self._loop_back(now):
            pass
        self.designated.report_hosts()

    def _loop_back(self, now: float) -> bool:
        """An edge that is its own designated switch talks to itself as to any other."""
        up = [message for edge, message in self.outbox.up if edge == self.address]
        down = [message for edge, message in self.outbox.down if edge == self.address]
        if not up and not down:
            return False
        for queue in (self.outbox.up, self.outbox.down):
            queue[:] = [item for item in queue if item[0] != self.address]
        for message in up:
            self.from_below(self.address, message)
        for message in down:
            self.from_above(self.address, message, now)
        return True

    def _touch(self) -> None:
        self.generation += 1

    def _pace(self, now: float) -> None:
        if self._pacer.allows(self._outdated | self.lfib.changed_tenants, now):
            self._may_publish = bool(self.lfib.changed)
            self.forwarder.rivals.settle(now)
            if self._outdated:
                self._outdated.clear()
                self._touch()

    def _longest_stall(self, now: float) -> float:
        """Ports that have just gone still count, since their deletion may be what holds the switch up."""
        seconds, until = self._stall
        possible = round(STALL_PER_PORT * self._interfaces, 1) if self.userspace else 0.0
        return max(possible, seconds if now < until else 0.0)

    def _assign(self, assignment: m.Assignment, now: float) -> None:
        settings = assignment.settings
        if self.assignment is not None and settings.rules != self.settings.rules:
            self.forwarder.cache.drop_lookups()
        self.assignment = assignment
        if not settings.fabric:
            self._set_fabric(None, now)
        self.forwarder.settings = settings
        self.forwarder.cache.changed.update(self.forwarder.cache.keys())
        self.publisher.stale = True
        lazy = settings.mode == "lazy"
        self.forwarder.group = frozenset(assignment.group if lazy else ()) - {self.address}
        self.filters.follow(self.forwarder.group.union(assignment.guests), assignment.outages, now)
        self._filters_changed(self.filters.take(assignment.adverts, now))
        self.member.assign(assignment)
        self.keys = {peer: key for peer, key in self.keys.items() if peer in assignment.group}

    def _set_fabric(self, plan: m.FabricPlan | None, now: float) -> None:
        old = self.flow_sets
        if (
            old
            and plan
            and (old.plan.fabric, old.plan.network, old.plan.policy)
            == (plan.fabric, plan.network, plan.policy)
        ):
            old.follow(plan, now)
            return
        if old is not None:
            old.closed, self.flow_sets = True, None
            self._touch()
        for name, address in plan.addresses.items() if plan else ():
            if plan and address == self.address:
                self.flow_sets = FlowSets(name, plan, self.outbox, self.timers, self._touch, now)

    def _is_genuine(self, advert: m.Advert) -> bool:
        held = self.filters.adverts.get(advert.edge)
        if advert.edge not in self.filters.peers or (held is not None and held.version >= advert.version):
            return False  # no news, so not worth the check
        genuine = self._signer.is_genuine(advert, self.keys.get(advert.edge, b""))
        self.counts["forgeries"] += not genuine
        return genuine

    def _take(self, adverts: Iterable[m.Advert], now: float) -> None:
        if news := self.filters.take(adverts, now):
            self._filters_changed(news)

    def _filters_changed(self, peers: list[int]) -> None:
        self.forwarder.cache.refresh(self.filters.gfib)
        self.forwarder.bounces.recheck(peers)
        self._reach_changed()

    def _reach_changed(self) -> None:
        self.forwarder.tenant_edges = self.reach.edges(self.filters.adverts.values())
        ports = Counter(port.tenant for port in self.lfib.ports.values())
        self._flood_warnings = [
            f"tenant {tenant}'s broadcast from here reaches only {most:,} of its {len(edges):,} other edges"
            for tenant, edges in self.forwarder.tenant_edges.items()
            if len(edges) > (most := most_edges(ports[tenant], self.userspace))
        ]
        self._watch()
        self._touch()

    def _join_tenants(self, now: float) -> None:
        if self.reach.tick(now):
            self._reach_changed()

    def _publish(self) -> None:
        if not (self._may_publish or self.publisher.stale):
            return
        self._may_publish = False
        advert = self.publisher.advert
        report = self.publisher.publish(self.settings)
        if report is None:
            return
        self.reach.reported()
        confirm = self.forwarder.admission.advertised(report.advert.version)
        if confirm or report.advert is not advert:
            self.member.update(report.advert, confirm)
        self.member.send_state(m.State((report,)))

    def _acknowledge(self) -> None:
        for (relay, edge), (version, needed) in list(self._unacknowledged.items()):
            if needed <= self.in_force or not self.switch_up:
                del self._unacknowledged[relay, edge]
                self.outbox.up.append((relay, m.Applied(edge, version)))

    def _resync(self) -> None:
        self._may_publish = True
        self._publish()
        self.outbox.central.append(self.publisher.complete_report())

    def _keepalive(self) -> m.PeerKeepAlive:
        return m.PeerKeepAlive(central=self.hears_central and not self.relayed)

    def _watch(self) -> None:
        ring = self.assignment.ring if self.assignment else ()
        watched = self.filters.peers.union(ring, self._routed, self.detours.via)
        fellows = watched.union(*self.forwarder.tenant_edges.values())
        self.probes.watch(fellows if len(fellows) <= BUSY_BUDGET else watched)

    def _unreachable(self) -> list[int]:
        return [edge for edge, count in self.probes.missed.items() if count >= self.settings.misses]

    def _tend_paths(self, assignment: m.Assignment) -> None:
        quiet = [edge for edge, ticks in self.member.silence.items() if ticks > 2]
        self.probes.tick(self.settings.keepalive, self.settings.misses, quiet)
        cut = [edge for edge in self._unreachable() if edge not in assignment.outages]
        if cut or self.detours.legs:
            missed = self.probes.missed
            eager = [edge for edge in cut if missed[edge] < 4 * self.settings.misses]
            self.detours.tick(cut, [edge for edge in missed if not missed[edge]], eager)

    def _send_health(self, now: float, always: bool) -> None:
        health = m.EdgeKeepAlive(
            self.publisher.version,
            self.member.designated,
            self.in_force > 0,
            not self.switch_up,
            self.pressure,
            self.member.unheard(),
            tuple(self._unreachable()),
            self.detours.confirmed(),
            self._longest_stall(now),
            tuple(self.warnings[:_MAX_WARNINGS]),
        )
        if always or health != self._health:
            self._health = health
            self.outbox.central.append(health)
