"""Decides on each frame that the switch sends to the agent."""

from collections.abc import Callable

from ..bloom import ip_key, mac_key
from ..wire import frames
from ..wire.actions import CONTROLLER
from ..wire.layout import Context, Flag, Reason, Table
from ..wire.messages import Flood, Settings
from ..wire.timers import Timers
from .admission import Admission
from .bounces import Bounces
from .cache import Cache
from .cascade import Cascade, Scope
from .filters import Filters
from .lfib import HostKey, LocalFib, Port
from .outbox import Frame, Inject, Outbox
from .signals import Claim, Has, Signal, WhoHas


class Forwarder:
    """`touch` is called when a decision changes the rules for hosts."""

    def __init__(
        self, lfib: LocalFib, filters: Filters, outbox: Outbox, timers: Timers, touch: Callable[[], None]
    ) -> None:
        self.settings = Settings()
        self.native = False
        self.group: frozenset[int] = frozenset()
        self.tenant_edges: dict[int, frozenset[int]] = {}
        self.cache = Cache()
        self.admission = Admission(timers, self._admit)
        self.bounces = Bounces(filters, self.cache, outbox, timers)
        self.cascade = Cascade(outbox, timers)
        self._lfib = lfib
        self._filters = filters
        self._outbox = outbox
        self._touch = touch

    def packet(self, context: Context, data: bytes, now: float) -> None:
        if len(data) < 14:
            return
        frame = Frame(data, context.tenant, context.in_port)
        port = self._lfib.ports.get(context.in_port)
        if context.reason == Reason.BOUNCE:
            self._bounce(frame, context.origin, now)
        elif context.has(Flag.TUNNELED):
            self._overhear(frame, local=False)
        elif port is None or port.tenant != context.tenant:
            return  # the port went, or changed hands, while the frame was on its way here
        elif context.reason == Reason.MISS:
            self._miss(frame)
        elif context.reason == Reason.NEW_SOURCE:
            self._new_source(frame, port, now)
        elif context.reason == Reason.FIRST_FRAME:
            self._first_frame(frame, port, now)
        else:
            neighbor = self._overhear(frame, local=True)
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
            case Claim(tenant, mac, active) if (tenant, mac) in self._lfib.hosts:
                if active:
                    self._lfib.evict((tenant, mac))
                    self._touch()
                elif self._lfib.hosts[tenant, mac].active:
                    self._outbox.signal(Claim(tenant, mac, True), (sender,))

    def claim(self, host: HostKey) -> None:
        """Settles a move inside the group without central. Only a matching peer can be a rival."""
        rivals = self._filters.gfib.lookup(mac_key(*host))
        self._outbox.signal(Claim(*host, self._lfib.hosts[host].active), rivals)

    def _miss(self, frame: Frame) -> None:
        host = frame.tenant, frame.data[:6]
        if host in self._lfib.hosts:
            self._outbox.injects.append(Inject(frame, Table.LFIB, flags=Flag.FINAL.bit))
            return
        connection = frames.connection(frame.data) if self.settings.rules == "flow" else b""
        if peers := self.cache.miss(self._filters.gfib, host, connection):
            self._outbox.tunnel(frame, peers)
        else:
            self._outbox.ask_central(frame)

    def _new_source(self, frame: Frame, port: Port, now: float) -> None:
        host = frame.tenant, frame.data[6:12]
        before = self._lfib.hosts.get(host)
        was_active = before is not None and before.active
        entry = self._lfib.learn(port, host[1], now)
        if entry is None:
            return
        if entry is not before or not was_active:
            entry.admitted = before is not None and before.admitted
            self._touch()
            self.claim(host)
        if entry.admitted:
            self._admit(host, [frame])
        else:
            self._overhear(frame, local=True)
            self.admission.hold(host, frame, now)

    def _first_frame(self, frame: Frame, port: Port, now: float) -> None:
        host = frame.tenant, frame.data[6:12]
        entry = self._lfib.hosts.get(host)
        if entry is not None and entry.port == port and not entry.active:
            self._lfib.learn(port, host[1], now)
            self._touch()
            self.claim(host)

    def _admit(self, host: HostKey, held: list[Frame]) -> None:
        entry = self._lfib.hosts.get(host)
        if entry is None:
            return
        if not entry.admitted:
            entry.admitted = True
            self._touch()
        flags = Flag.SKIP_GFIB.bit if self.settings.excludes(*host) else 0
        self._outbox.injects += [Inject(frame, Table.POLICY, flags=flags) for frame in held]

    def _bounce(self, frame: Frame, bouncer: int, now: float) -> None:
        data = frame.data[:6] + bytes((frame.data[6] & 0xFE,)) + frame.data[7:]
        source = self._lfib.hosts.get((frame.tenant, data[6:12]))
        if source is None or data[0] & 1:
            return
        frame = Frame(data, frame.tenant, source.port.number)
        if (frame.tenant, data[:6]) in self._lfib.hosts:
            self._miss(frame)
        else:
            self.bounces.bounced(frame, bouncer, now)

    def _overhear(self, frame: Frame, local: bool) -> frames.Neighbor | None:
        """Learns from ARP and ND who holds an IP address, and that a question has its answer."""
        neighbor = frames.neighbor(frame.data)
        if neighbor is not None and neighbor.sender is not None:
            if local:
                self._lfib.bind((frame.tenant, frame.data[6:12]), neighbor.sender)
            else:
                self._lfib.unbind(frame.tenant, neighbor.sender)
            if neighbor.target is None:
                self.cascade.answered(frame.tenant, frame.data[:6], neighbor.sender)
        return neighbor

    def _solicit(self, frame: Frame, neighbor: frames.Neighbor | None, now: float) -> None:
        edges = self.tenant_edges.get(frame.tenant, frozenset())
        if neighbor is None or neighbor.target is None:
            self._outbox.tunnel(frame, sorted(edges))
            return
        scope = Scope(
            local=self._lfib.holds_ip(frame.tenant, neighbor.target),
            matching=frozenset(self._filters.gfib.lookup(ip_key(frame.tenant, neighbor.target))),
            steered=self.native,
            group=edges & self.group,
            tenant=edges,
        )
        if neighbor.sender == neighbor.target:  # gratuitous: news for everybody
            self.cascade.flood(frame, scope)
        else:
            self.cascade.solicit(frame, neighbor.target, scope, self.settings.arp_wait, now)
