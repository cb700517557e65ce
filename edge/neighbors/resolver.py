"""Takes the ARP and ND that the switch passes to the agent: learns from it, and steers the requests."""

from collections.abc import Iterator

from ...bloom import ip_key
from ...wire import frames
from ...wire.layout import Context, Flag, Reason
from ..forwarding.flood_lists import FloodLists
from ..group.filters import Filters
from ..group.peering import Peering
from ..hosts.learner import Learner
from ..hosts.lfib import LocalFib
from ..outbox import Frame
from ..part import Common, Part
from ..pipeline.rules import Rule
from ..switch_state import SwitchState
from . import rules
from .cascade import Cascade, Scope
from .notes import Notes, note_rules

FEW_EDGES = 64  # outside the group. So many copies of a request take about as long as asking central
_UNDER_WAY = 0.5  # seconds that a request may take from the switch's lookup to the agent


class _Unsure:
    """The peers whose newest filters a request may not have met in the switch."""

    def __init__(self, switch: SwitchState) -> None:
        self._switch = switch
        self._peers: set[int] = set()
        self._awaited: int | None = None  # the generation of rules that has them all
        self._until = 0.0

    def add(self, peers: list[int]) -> None:
        if peers and self._switch.native:
            self._peers.update(peers)
            self._awaited = self._switch.generation

    def settle(self, now: float) -> None:
        if self._awaited is not None and self._switch.in_force >= self._awaited:
            self._awaited, self._until = None, now + _UNDER_WAY

    def among(self, peers: frozenset[int], now: float) -> frozenset[int]:
        if self._awaited is None and now >= self._until:
            self._peers.clear()
        return peers & self._peers


class Resolver(Part):
    reasons = Reason.SOLICIT, Reason.NEIGHBOR, Reason.STEERED

    def __init__(
        self,
        common: Common,
        lfib: LocalFib,
        filters: Filters,
        learner: Learner,
        peering: Peering,
        floods: FloodLists,
        notes: Notes,
    ) -> None:
        super().__init__(common)
        self._lfib = lfib
        self._filters = filters
        self._learner = learner
        self._peering = peering
        self._floods = floods
        self._notes = notes
        self._cascade = Cascade(common.outbox, common.timers)
        self._unsure = _Unsure(common.switch)
        peering.filters_changed.listen(self._unsure.add)

    def packet(self, context: Context, data: bytes, now: float) -> None:
        frame, is_local = Frame(data, context.tenant, context.in_port), not context.has(Flag.TUNNELED)
        if context.reason == Reason.STEERED:
            self._steered(frame, context.origin, now)
            return
        if not (is_local or self._switch.learns_quietly) and self._takes_notes(frame.tenant):
            self._notes.take((frame.tenant, data[6:12]), context.origin, now)
        neighbor = self._learner.overhear(frame, now, is_local)
        if neighbor is not None and neighbor.sender is not None and neighbor.target is None:
            self._cascade.answered(frame.tenant, data[:6], neighbor.sender)
        if context.reason == Reason.SOLICIT and not context.has(Flag.SOUGHT):
            self._solicit(frame, neighbor, now)

    def tick(self, now: float) -> None:
        self._cascade.tick(self._config.settings.arp_wait, now)
        self._notes.expire(now)

    def settle(self, now: float) -> None:
        self._unsure.settle(now)

    def rules(self) -> Iterator[Rule]:
        tenants = sorted(self._lfib.tenants())
        if self._switch.native and self._config.settings.mode == "lazy":
            beyond = {tenant: self._floods.edges_of(tenant) - self._peering.others for tenant in tenants}
            widespread = [tenant for tenant, edges in beyond.items() if len(edges) > FEW_EDGES]
            yield from rules.native_rules(self._lfib.ips(), widespread)
        else:
            yield from rules.rules_for_agent()
        yield from note_rules(filter(self._takes_notes, tenants), self._switch.learns_quietly)

    def _takes_notes(self, tenant: int) -> bool:
        """A central of an earlier release would send a frame that has followed one again."""
        return self._config.is_confirmed and all(
            one.tenant != tenant for one in self._config.settings.excluded
        )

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
        edges = self._floods.edges_of(tenant)
        matching = frozenset(self._filters.gfib.lookup(ip_key(tenant, target)))
        return Scope(
            local=self._lfib.holds_ip(tenant, target),
            matching=matching,
            steered=self._switch.native,
            group=edges & self._peering.others,
            tenant=edges,
            unsure=self._unsure.among(matching, now),
            few=FEW_EDGES if self._config.settings.mode == "lazy" else 0,
        )
