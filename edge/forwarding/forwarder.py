"""Decides on each frame that the switch sends to the agent."""

from collections.abc import Callable

from ...bloom import ip_key, mac_key
from ...wire import frames
from ...wire.budgets import Buckets
from ...wire.layout import Context, Flag, Reason, Table
from ...wire.links.messages import Flood, Settings
from ...wire.openflow.actions import CONTROLLER
from ...wire.timers import Timers
from ..group.filters import Filters
from ..hosts.admission import Admission
from ..hosts.conflicts import Conflicts
from ..hosts.lfib import Entry, LocalFib
from ..hosts.ports import HostKey, Limits, Port
from ..outbox import Frame, Inject, Outbox
from ..signals import Claim, Has, Shares, Signal, WhoHas
from .bounces import Bounces
from .cache import Cache
from .cascade import Cascade, Scope

_LEARNED_SHARE, _LEAST_LEARNED = 0.125, 100  # of a tenant's misses, and hosts a second


class Forwarder:
    """`touch` is called, with the tenant, when a decision changes the rules for hosts."""

    def __init__(
        self,
        address: int,
        limits: Limits,
        lfib: LocalFib,
        filters: Filters,
        outbox: Outbox,
        timers: Timers,
        touch: Callable[[int], None],
    ) -> None:
        self.settings = Settings()
        self.native = False
        self.group: frozenset[int] = frozenset()
        self.tenant_edges: dict[int, frozenset[int]] = {}
        self.cache = Cache()
        self.admission = Admission(timers, self._admit)
        self.bounces = Bounces(filters, self.cache, outbox, timers)
        self.cascade = Cascade(outbox, timers)
        self.rivals = Conflicts(
            address, lfib, outbox, lambda tenant: self.tenant_edges.get(tenant, ()), touch
        )
        self._limits = limits
        self._budgets = Buckets()
        self._lfib = lfib
        self._filters = filters
        self._outbox = outbox
        self._touch = touch

    def is_within_budget(self, context: Context, now: float) -> bool:
        """For the kernel datapath, which meters an offloaded frame once and then passes on its segments."""
        if context.has(Flag.NEIGHBOR):
            return True
        take, limits = self._budgets.take, self._limits
        return (
            context.has(Flag.TUNNELED) or take((context.tenant, context.in_port), limits.port_misses, now)
        ) and take(context.tenant, limits.tenant_misses, now)

    def packet(self, context: Context, data: bytes, now: float) -> None:
        if len(data) < 14:
            return
        frame = Frame(data, context.tenant, context.in_port)
        port = self._lfib.ports.get(context.in_port)
        if context.reason == Reason.BOUNCE:
            self._bounce(frame, context.origin, now)
        elif context.has(Flag.TUNNELED):
            self._overhear(frame, now, local=False)
        elif port is None or port.tenant != context.tenant:
            return  # the port went, or changed hands, while the frame was on its way here
        elif context.reason == Reason.MISS:
            self._miss(frame)
        elif context.reason == Reason.NEW_SOURCE:
            self._new_source(frame, port, now)
        elif context.reason == Reason.FIRST_FRAME:
            self._first_frame(frame, port, now)
        elif context.reason == Reason.STEERED:
            self._steered(frame, context.origin, now)
        else:
            neighbor = self._overhear(frame, now, local=True)
            if context.reason == Reason.SOLICIT:
                self._solicit(frame, neighbor, now)

    def flood(self, flood: Flood) -> None:
        """Delivers a frame whose destination central does not know."""
        port = self._lfib.ports.get(flood.in_port)
        frame = Frame(flood.frame, flood.tenant, port.number if port else CONTROLLER)
        known = (flood.tenant, flood.frame[:6]) in self._lfib.hosts
        self._outbox.injects.append(
            Inject(frame, Table.LFIB if known else Table.FLOOD_LOCAL, flags=Flag.FINAL.bit)
        )

    def signal(self, sender: int, signal: Signal, now: float) -> None:
        match signal:
            case WhoHas(tenant, mac):
                self._outbox.signal(Has(tenant, mac, (tenant, mac) in self._lfib.hosts), (sender,))
            case Has(tenant, mac, here):
                self.bounces.answered((tenant, mac), sender, here, now)
            case Claim(tenant, mac, active, standing):
                self.rivals.claimed((tenant, mac), sender, standing, active, now)
            case Shares():
                self.rivals.shared(sender, signal, now)

    def claim(self, host: HostKey) -> None:
        """Settles a move inside the group without central. Only a matching peer can be a rival."""
        rivals = {*self._filters.gfib.lookup(mac_key(*host)), *self.rivals.sharers.get(host, ())}
        self.rivals.claim(host, sorted(rivals))

    def host_idle(self, host: HostKey, number: int) -> None:
        """Nothing came from the host on this port, or with 0 nothing came from it and nothing went to it."""
        entry = self._lfib.hosts.get(host)
        if entry is None or bool(number) != (bool(entry.others) or host in self.rivals.sharers):
            return  # the rule that timed out was about to be replaced
        if number or entry.port.mac != host[1]:
            self._lfib.fall_silent(host, number or entry.port.number)
            self._touch(host[0])
            if host in self._lfib.hosts and not entry.heard:
                self.claim(host)

    def tick(self, now: float) -> None:
        self.cascade.tick(self.settings.arp_wait, now)
        self.cache.catch_up(self._filters.gfib)
        self.rivals.tick(now)

    def _miss(self, frame: Frame) -> None:
        host = frame.tenant, frame.data[:6]
        sharers = sorted(self.rivals.sharers.get(host, ()))
        if host in self._lfib.hosts:
            self._outbox.injects.append(Inject(frame, Table.LFIB, flags=Flag.FINAL.bit))
        if sharers or host in self._lfib.hosts:
            self._outbox.tunnel(frame, sharers)
            return
        connection = frames.connection(frame.data) if self.settings.rules == "flow" else b""
        if peers := self.cache.miss(self._filters.gfib, host, connection):
            self._outbox.tunnel(frame, peers)
        else:
            self._outbox.ask_central(frame)

    def _new_source(self, frame: Frame, port: Port, now: float) -> None:
        host = frame.tenant, frame.data[6:12]
        is_new = host not in self._lfib.hosts
        if is_new and not self._may_learn(host, port, now):
            self._pass_on(host, [frame])
            return
        entry = self._learn(frame, port, now)
        if entry is None:
            return
        if is_new:
            entry.admitted = False
        if entry.admitted:
            self._admit(host, [frame])
        else:
            self._overhear(frame, now, local=True)
            self.admission.hold(host, frame, now)

    def _may_learn(self, host: HostKey, port: Port, now: float) -> bool:
        """A new host costs the switch three rules, behind which other tenants' rules would have to wait."""
        rate = max(self._limits.tenant_misses * _LEARNED_SHARE, _LEAST_LEARNED)
        is_checked = port.mac == host[1] or self.rivals.is_barred(host, now) or self._lfib.is_full(port)
        return is_checked or self._budgets.take((host[0], "learning"), rate, now)

    def _first_frame(self, frame: Frame, port: Port, now: float) -> None:
        entry = self._lfib.hosts.get((frame.tenant, frame.data[6:12]))
        if entry is not None and entry.port == port:
            self._learn(frame, port, now)

    def _learn(self, frame: Frame, port: Port, now: float) -> Entry | None:
        host = frame.tenant, frame.data[6:12]
        entry = self._lfib.hosts.get(host)
        if entry is not None and ((entry.port == port and entry.active) or port.number in entry.others):
            return entry
        if port.mac != host[1] and self.rivals.is_barred(host, now):
            self._lfib.refused += 1
            return None
        if (entry := self._lfib.learn(port, host[1], now, frames.vlan(frame.data))) is not None:
            self._touch(frame.tenant)
            self.claim(host)
        return entry

    def _admit(self, host: HostKey, held: list[Frame]) -> None:
        entry = self._lfib.hosts.get(host)
        if entry is None:
            return
        if not entry.admitted:
            entry.admitted = True
            self._touch(host[0])
        self._pass_on(host, held)

    def _pass_on(self, source: HostKey, held: list[Frame]) -> None:
        flags = Flag.SKIP_GFIB.bit if self.settings.excludes(*source) else 0
        self._outbox.injects += [Inject(frame, Table.POLICY, flags=flags) for frame in held]

    def _bounce(self, frame: Frame, bouncer: int, now: float) -> None:
        data = frame.data[:6] + bytes((frame.data[6] & 0xFE,)) + frame.data[7:]
        source = self._lfib.hosts.get((frame.tenant, data[6:12]))
        if source is None or data[0] & 1:
            return
        frame = Frame(data, frame.tenant, source.port.number)
        host = frame.tenant, data[:6]
        if bouncer in self.rivals.sharers.get(host, ()):
            self.rivals.drop_sharer(host, bouncer)
            if host in self.rivals.sharers or host in self._lfib.hosts:
                return  # they have had their copies
        if host in self._lfib.hosts or host in self.rivals.sharers:
            self._miss(frame)
        else:
            self.bounces.bounced(frame, bouncer, now)

    def _overhear(self, frame: Frame, now: float, local: bool) -> frames.Neighbor | None:
        """Learns from ARP and ND who holds an IP address, and that a question has its answer."""
        neighbor = frames.neighbor(frame.data)
        if neighbor is not None and neighbor.sender is not None:
            if local:
                self._lfib.bind((frame.tenant, frame.data[6:12]), neighbor.sender, now)
            else:
                self._lfib.unbind(frame.tenant, neighbor.sender)
            if neighbor.target is None:
                self.cascade.answered(frame.tenant, frame.data[:6], neighbor.sender)
        return neighbor

    def _solicit(self, frame: Frame, neighbor: frames.Neighbor | None, now: float) -> None:
        if neighbor is None or neighbor.target is None:
            self._outbox.tunnel(frame, sorted(self.tenant_edges.get(frame.tenant, ())))
            return
        scope = self._scope(frame.tenant, neighbor.target)
        if neighbor.sender == neighbor.target:  # gratuitous: news for everybody
            self.cascade.flood(frame, scope)
        else:
            self.cascade.solicit(frame, neighbor.target, scope, self.settings.arp_wait, now)

    def _steered(self, frame: Frame, tried: int, now: float) -> None:
        neighbor = frames.neighbor(frame.data)
        if neighbor is not None and neighbor.target is not None:
            scope = self._scope(frame.tenant, neighbor.target)
            self.cascade.steered(frame, neighbor.target, scope, tried, self.settings.arp_wait, now)

    def _scope(self, tenant: int, target: bytes) -> Scope:
        edges = self.tenant_edges.get(tenant, frozenset())
        return Scope(
            local=self._lfib.holds_ip(tenant, target),
            matching=frozenset(self._filters.gfib.lookup(ip_key(tenant, target))),
            steered=self.native,
            group=edges & self.group,
            tenant=edges,
        )
