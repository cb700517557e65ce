"""Watches the data paths to the edges that matter to this one, and asks for a detour round a cut one."""

from collections.abc import Iterable, Iterator, Mapping

from ...wire.addresses import dotted
from ...wire.layout import PEER, Table
from ...wire.links import messages as m
from ...wire.openflow import actions
from ...wire.openflow.actions import output, set_field
from ...wire.openflow.fields import IN_PORT, TUN_DST, TUN_SRC
from ..forwarding.flood_lists import FloodLists
from ..group.filters import Filters
from ..group.member import Member
from ..part import Common, Part
from ..pipeline.rules import Rule, decapsulate, encapsulate, rule
from ..pipeline.tables import Classify, Tunnel
from ..signals import Probe, Signal
from .detours import Detours, Leg
from .probes import BUSY_BUDGET, Probes


class DataPaths(Part):
    def __init__(self, common: Common, filters: Filters, member: Member, floods: FloodLists) -> None:
        super().__init__(common)
        self._filters = filters
        self._member = member
        self._floods = floods
        self._probes = Probes(common.outbox, common.timers)
        self._detours = Detours(common.outbox)
        self._routed: frozenset[int] = frozenset()
        floods.changed.listen(self._choose_watched)
        common.switch.came_up.listen(self._probes.start_over)

    @property
    def via(self) -> Mapping[int, int]:
        """The middle edge, for each edge that is reached by a detour."""
        return self._detours.via

    @property
    def legs(self) -> Mapping[int, Leg]:
        return self._detours.legs

    def unreachable(self) -> list[int]:
        return [edge for edge, count in self._probes.missed.items() if count >= self._config.settings.misses]

    def confirmed_detours(self) -> dict[int, int]:
        return self._detours.confirmed()

    def set_busy(self, busy: bool) -> None:
        """Whether tenants' traffic is leaving this edge."""
        self._probes.busy = busy

    def set_routed(self, edges: Iterable[int]) -> None:
        """The edges that central's rules send to."""
        self._routed = self._config.roster.intersection(edges) - {self._address}
        self._choose_watched()

    def signal(self, sender: int, signal: Signal, now: float) -> None:
        if isinstance(signal, Probe):
            self._probes.answered(sender)
            self._detours.end(sender)
        elif sender in self._config.roster:
            self._detours.signal(sender, signal)

    def configure(self, message: m.Message, now: float) -> None:
        if isinstance(message, m.Roster):
            self._probes.set_roster(self._config.roster - {self._address}, now)

    def tick(self, now: float) -> None:
        assignment, settings = self._config.assignment, self._config.settings
        if assignment is None or not self._switch.up or self._switch.lags:
            return
        quiet = [edge for edge, ticks in self._member.silence.items() if ticks >= 2]
        self._probes.tick(settings.misses, quiet, now)
        cut = [edge for edge in self.unreachable() if edge not in assignment.outages]
        if cut or self.legs:
            missed = self._probes.missed
            eager = [edge for edge in cut if missed[edge] < 4 * settings.misses]
            self._detours.tick(cut, [edge for edge in missed if not missed[edge]], eager)

    def is_alert(self, now: float) -> bool:
        return self._probes.is_alert() or bool(self.legs)

    def settle(self, now: float) -> None:
        if self._detours.take_change():
            self._choose_watched()
            self._switch.mark_rules_stale()

    def rules(self) -> Iterator[Rule]:
        if not (port := self._switch.tunnels.detour):
            return
        for peer, via in self.via.items():
            yield rule(Tunnel.DETOUR, PEER(peer), encapsulate(self._address, port, set_field(TUN_DST, via)))
        for neighbor, leg in self.legs.items():
            match = IN_PORT(port) + TUN_SRC(neighbor)
            if leg.onward:
                ends = set_field(TUN_SRC, self._address), set_field(TUN_DST, leg.edge)
                yield rule(Classify.DETOUR, match, *ends, output(actions.IN_PORT))
            else:
                yield rule(Classify.DETOUR, match, decapsulate(leg.edge), Table.ARRIVE)

    def status(self) -> Mapping[str, object]:
        name = self._config.name
        return {
            "busy": self._probes.busy,
            "unprobed": list(map(dotted, self._probes.unanswered)),
            "detours": {name(peer): name(via) for peer, via in self.via.items()},
        }

    def _choose_watched(self) -> None:
        assignment = self._config.assignment
        needed = self._filters.peers.union(assignment.ring if assignment else (), self._routed, self.via)
        wanted = needed.union(*self._floods.edges.values())
        self._probes.watch(wanted if len(wanted) <= BUSY_BUDGET else needed)
