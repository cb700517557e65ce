"""Decides on the frames whose way the switch does not know: misses, bounces, and ARP and ND requests."""

from collections.abc import Iterable, Iterator, Mapping

from ...bloom import ip_key
from ...wire import frames
from ...wire.layout import Context, Flag, Reason, Table
from ...wire.links import messages as m
from ...wire.openflow.actions import CONTROLLER
from ...wire.openflow.messages import Flow
from ..group.filters import Filters
from ..group.peering import Peering
from ..hosts.conflicts import Conflicts
from ..hosts.learner import Learner
from ..hosts.lfib import LocalFib
from ..outbox import Frame, Inject
from ..part import Common, Part
from ..pipeline.rules import Rule
from ..signals import Has, Signal
from . import rules
from .bounces import Bounces
from .cache import Cache, CacheKey
from .cascade import Cascade, Scope
from .delivery import Delivery
from .flood_lists import FloodLists

_MISS = int(Reason.MISS)
_UNDER_WAY = 0.5  # seconds that a request may take from the switch's lookup to the agent


class Forwarder(Part):
    reasons = Reason.MISS, Reason.BOUNCE, Reason.SOLICIT, Reason.NEIGHBOR, Reason.STEERED

    def __init__(
        self,
        common: Common,
        lfib: LocalFib,
        filters: Filters,
        cache: Cache,
        conflicts: Conflicts,
        learner: Learner,
        peering: Peering,
        floods: FloodLists,
    ) -> None:
        super().__init__(common)
        self._lfib = lfib
        self._filters = filters
        self._cache = cache
        self._conflicts = conflicts
        self._learner = learner
        self._peering = peering
        self._floods = floods
        self._bounces = Bounces(filters, cache, common.outbox, common.timers)
        self._cascade = Cascade(common.outbox, common.timers)
        self._delivery = Delivery(common.switch, common.outbox)
        self._rules_by: str | None = None  # the setting under which the cache was filled
        self._unsure: set[int] = set()  # peers whose newest filters a request may not have met in the switch
        self._awaited: int | None = None  # the generation of rules that has them all
        self._sure_from = 0.0
        peering.filters_changed.listen(self._filters_changed)
        peering.flows_due.listen(self._report_flows)
        common.switch.became_native.listen(cache.drop_lookups)

    def packet(self, context: Context, data: bytes, now: float) -> None:
        frame = Frame(data, context.tenant, context.in_port)
        if context.reason == _MISS:
            self._miss(frame)
        elif context.reason == Reason.BOUNCE:
            self._bounce(frame, context.origin, now)
        elif context.reason == Reason.STEERED:
            self._steered(frame, context.origin, now)
        else:
            neighbor = self._learner.overhear(frame, now, local=not context.has(Flag.TUNNELED))
            if neighbor is not None and neighbor.sender is not None and neighbor.target is None:
                self._cascade.answered(frame.tenant, data[:6], neighbor.sender)
            if context.reason == Reason.SOLICIT:
                self._solicit(frame, neighbor, now)

    def signal(self, sender: int, signal: Signal, now: float) -> None:
        if isinstance(signal, Has):
            self._bounces.answered((signal.tenant, signal.mac), sender, signal.here, now)

    def configure(self, message: m.Message, now: float) -> None:
        if isinstance(message, m.Flood):
            self._flood(message)
        elif isinstance(message, m.Assignment):
            if self._rules_by not in (None, message.settings.rules):
                self._cache.drop_lookups()
            self._rules_by = message.settings.rules
            self._cache.mark_all_changed()

    def rule_expired(self, flow: Flow) -> None:
        if (key := rules.cache_key(flow)) is not None:
            self._cache.drop(key)

    def recall(self, flows: Iterable[Flow]) -> None:
        """Takes back the cached rules that an earlier run has left in the switch."""
        for flow in flows:
            if (key := rules.cache_key(flow)) is None:
                continue
            if key.connection is None:
                self._cache.correct((key.tenant, key.mac), rules.first_peer(flow))
            elif not self._switch.native:
                self._cache.keep((key.tenant, key.mac), key.connection, ())

    def committed(self) -> None:
        self._delivery.release()

    def tick(self, now: float) -> None:
        self._cascade.tick(self._config.settings.arp_wait, now)
        self._cache.catch_up(self._filters.gfib)

    def settle(self, now: float) -> None:
        if self._awaited is not None and self._switch.in_force >= self._awaited:
            self._awaited, self._sure_from = None, now + _UNDER_WAY

    def is_alert(self, now: float) -> bool:
        return self._cache.is_behind

    def rules(self) -> Iterator[Rule]:
        settings = self._config.settings
        lazy = settings.mode == "lazy"
        native = lazy and self._switch.native
        yield from rules.fixed_rules(lazy=lazy, native=native, per_flow=settings.rules == "flow")
        if native:
            yield from rules.gfib_rules(self._filters.gfib, self._lfib.tenants())

    def cached_rule(self, key: CacheKey) -> Rule | None:
        peers = self._cache.peers(key)
        return None if peers is None else rules.cached_rule(key, peers, self._config.settings.idle_timeout)

    def cached_rules(self) -> list[Rule]:
        return [rule for rule in map(self.cached_rule, self._cache.keys()) if rule is not None]

    def counters(self) -> Mapping[str, int]:
        return {
            "bounces": self._bounces.count,
            "cached_rules": self._cache.lookups,
            "corrections": len(self._cache.corrections),
        }

    def _filters_changed(self, peers: list[int]) -> None:
        self._cache.refresh(self._filters.gfib)
        self._bounces.recheck(peers)
        self._switch.mark_rules_stale()
        if peers and self._switch.native:
            self._unsure.update(peers)
            self._awaited = self._switch.generation

    def _report_flows(self) -> None:
        if flows := self._cache.take_flows():
            self._peering.report(m.State(flows={self._address: flows}))

    def _flood(self, flood: m.Flood) -> None:
        """Delivers a frame whose destination central does not know."""
        port = self._lfib.ports.get(flood.in_port)
        frame = Frame(flood.frame, flood.tenant, port.number if port else CONTROLLER)
        if (flood.tenant, flood.frame[:6]) in self._lfib.hosts:
            self._delivery.deliver(frame)
        else:
            self._outbox.injects.append(Inject(frame, Table.FLOOD_LOCAL, flags=Flag.FINAL.bit))

    def _miss(self, frame: Frame) -> None:
        host = frame.tenant, frame.data[:6]
        sharers = sorted(self._conflicts.sharers.get(host, ()))
        if host in self._lfib.hosts:
            self._delivery.deliver(frame)
        if sharers or host in self._lfib.hosts:
            self._outbox.tunnel(frame, sharers)
            return
        connection = frames.connection(frame.data) if self._config.settings.rules == "flow" else b""
        if peers := self._cache.miss(self._filters.gfib, host, connection):
            self._outbox.tunnel(frame, peers)
        else:
            self._outbox.ask_central(frame)

    def _bounce(self, frame: Frame, bouncer: int, now: float) -> None:
        data = frame.data[:6] + bytes((frame.data[6] & 0xFE,)) + frame.data[7:]
        source = self._lfib.hosts.get((frame.tenant, data[6:12]))
        if source is None or data[0] & 1:
            return
        frame, host = Frame(data, frame.tenant, source.port.number), (frame.tenant, data[:6])
        sharers = self._conflicts.sharers
        if bouncer in sharers.get(host, ()):
            self._conflicts.drop_sharer(host, bouncer)
            if host in sharers or host in self._lfib.hosts:
                return  # they have had their copies
        if host in self._lfib.hosts or host in sharers:
            self._miss(frame)
        else:
            self._bounces.bounced(frame, bouncer, now)

    def _solicit(self, frame: Frame, neighbor: frames.Neighbor | None, now: float) -> None:
        if neighbor is None or neighbor.target is None:
            self._outbox.tunnel(frame, sorted(self._floods.edges_of(frame.tenant)))
            return
        scope = self._scope(frame.tenant, neighbor.target, now)
        if neighbor.sender == neighbor.target:  # gratuitous: news for everybody
            self._cascade.flood(frame, scope)
        else:
            self._cascade.solicit(frame, neighbor.target, scope, self._config.settings.arp_wait, now)

    def _steered(self, frame: Frame, tried: int, now: float) -> None:
        neighbor = frames.neighbor(frame.data)
        if neighbor is not None and neighbor.target is not None:
            scope = self._scope(frame.tenant, neighbor.target, now)
            self._cascade.steered(frame, neighbor.target, scope, tried, self._config.settings.arp_wait, now)

    def _scope(self, tenant: int, target: bytes, now: float) -> Scope:
        if self._awaited is None and now >= self._sure_from:
            self._unsure.clear()
        edges = self._floods.edges_of(tenant)
        matching = frozenset(self._filters.gfib.lookup(ip_key(tenant, target)))
        return Scope(
            local=self._lfib.holds_ip(tenant, target),
            matching=matching,
            steered=self._switch.native,
            group=edges & self._peering.others,
            tenant=edges,
            unsure=matching & self._unsure,
        )
