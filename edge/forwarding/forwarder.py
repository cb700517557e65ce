"""Decides on the frames whose way the switch does not know: misses and bounces."""

from collections.abc import Iterable, Iterator, Mapping

from ...wire import frames
from ...wire.addresses import ROUTER_MAC
from ...wire.layout import Context, Flag, Reason, Table
from ...wire.links import messages as m
from ...wire.openflow.actions import CONTROLLER
from ...wire.openflow.messages import Flow
from ..group.filters import Filters
from ..group.peering import Peering
from ..hosts.conflicts import Conflicts
from ..hosts.lfib import LocalFib
from ..neighbors.notes import Notes
from ..outbox import Frame, Inject
from ..part import Common, Part
from ..pipeline.rules import Rule
from ..signals import Has, Signal
from . import rules
from .bounces import Bounces
from .cache import Cache, CacheKey
from .delivery import Delivery
from .gfib_rules import filter_rules, screen_rules

_MISS = int(Reason.MISS)


class Forwarder(Part):
    reasons = Reason.MISS, Reason.BOUNCE

    def __init__(
        self,
        common: Common,
        lfib: LocalFib,
        filters: Filters,
        cache: Cache,
        conflicts: Conflicts,
        peering: Peering,
        delivery: Delivery,
        notes: Notes,
    ) -> None:
        super().__init__(common)
        self._lfib = lfib
        self._filters = filters
        self._cache = cache
        self._conflicts = conflicts
        self._peering = peering
        self._notes = notes
        self._bounces = Bounces(filters, cache, common.outbox, common.timers)
        self._delivery = delivery
        self._rules_by: str | None = None  # the setting under which the cache was filled
        peering.filters_changed.listen(self._filters_changed)
        peering.flows_due.listen(self._report_flows)
        common.switch.became_native.listen(cache.drop_lookups)

    def packet(self, context: Context, data: bytes, now: float) -> None:
        frame = Frame(data, context.tenant, context.in_port)
        if context.reason == _MISS:
            self._miss(frame, context.flags, now)
        else:
            self._bounce(frame, context.origin, now)

    def signal(self, sender: int, signal: Signal, now: float) -> None:
        if isinstance(signal, Has):
            self._bounces.answered((signal.tenant, signal.mac), sender, signal.here, now)

    def configure(self, message: m.Message, now: float) -> None:
        if isinstance(message, m.Flood) and not self._lfib.routing.covers(message.tenant, message.frame):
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
        self._cache.catch_up(self._filters.gfib)

    def is_alert(self, now: float) -> bool:
        return self._cache.is_behind

    def rules(self) -> Iterator[Rule]:
        settings = self._config.settings
        lazy = settings.mode == "lazy"
        native = lazy and self._switch.native
        yield from rules.fixed_rules(lazy=lazy, native=native, per_flow=settings.rules == "flow")
        gfib, tenants = self._filters.gfib, sorted(self._lfib.tenants() | self._lfib.routing.tenants)
        if lazy and self._lfib.routing.tenants:
            yield from rules.routed_rules(native=native, per_flow=settings.rules == "flow")
        if lazy:
            yield from (
                filter_rules(gfib, tenants) if native else screen_rules(gfib, self._filters.adverts, tenants)
            )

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

    def _miss(self, frame: Frame, flags: int, now: float) -> None:
        """One that is SENT has followed a note in the switch, and bounces if that was wrong."""
        host, sent = (frame.tenant, frames.routed_to(frame.data)), bool(flags & Flag.SENT.bit)
        sharers = sorted(self._conflicts.sharers.get(host, ()))
        if (is_local := self._lfib.find(host) is not None) and not sent:
            self._delivery.deliver(frame)
        if sharers or is_local:
            self._outbox.tunnel(frame, () if sent else sharers)
            return
        connection = frames.connection(frame.data) if self._config.settings.rules == "flow" else b""
        peers, noted = self._cache.miss(self._filters.gfib, host, connection), self._notes.edge_of(host, now)
        targets = peers or ((noted,) if noted else ())
        if not sent:
            self._outbox.tunnel(frame, targets)
        if flags & Flag.NEIGHBOR.bit and noted and targets == (noted,):
            self._notes.teach(host, noted)
        elif not peers:
            self._outbox.ask_central(frame, sent=sent or bool(noted))

    def _bounce(self, frame: Frame, bouncer: int, now: float) -> None:
        data = frame.data[:6] + bytes((frame.data[6] & 0xFE,)) + frame.data[7:]
        source = self._lfib.hosts.get((frame.tenant, data[6:12]))
        is_routed = data[6:12] == ROUTER_MAC and self._lfib.routing.covers(frame.tenant, data)
        if not (source or is_routed) or data[0] & 1:
            return
        frame = Frame(data, frame.tenant, source.port.number if source else CONTROLLER)
        host = frame.tenant, frames.routed_to(data)
        sharers = self._conflicts.sharers
        if bouncer in sharers.get(host, ()):
            self._conflicts.drop_sharer(host, bouncer)
            if host in sharers or host in self._lfib.hosts:
                return  # they have had their copies
        self._notes.forget(host, bouncer)
        if self._lfib.find(host) or host in sharers:
            self._miss(frame, 0, now)
        else:
            self._bounces.bounced(frame, bouncer, now)
