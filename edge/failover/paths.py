"""Watches the data paths to the edges that matter to this one, and asks for a detour round a cut one.

A path is *in use* while an exact rule sends to it, or if a new flow has taken it since this edge was last
idle for long. Such a path gets its detour after the quick probes. Central hears of a detour only once the
slow ones have gone missing too.
"""

from collections import deque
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
from ..group.peering import Peering
from ..headless.requests import Requests
from ..outbox import Datagram, Outbox
from ..part import Common, Part
from ..pipeline.rules import Rule, decapsulate, encapsulate, rule
from ..pipeline.tables import Classify, Tunnel
from ..signals import Probe, Signal
from .detours import Detours, Leg
from .probes import BUSY_BUDGET, Probes
from .quick_probes import QuickProbes

_CACHED = 15.0  # seconds. A flow that resumes while the datapath still has it does not count as new


class DataPaths(Part):
    def __init__(
        self,
        common: Common,
        filters: Filters,
        member: Member,
        floods: FloodLists,
        peering: Peering,
        requests: Requests,
    ) -> None:
        super().__init__(common)
        self._filters = filters
        self._member = member
        self._floods = floods
        self._probes = Probes(common.outbox, common.timers)
        self._quick = QuickProbes(common.outbox, common.timers, self._seek_detours)
        self._steps = Outbox()  # of the detours, each of which waits until the switch has its rules
        self._waiting: deque[tuple[int, Datagram]] = deque()
        self._detours = Detours(self._steps)
        self._used: dict[int, None] = {}  # the latest last
        self._has_been_idle = False
        self._busy_at: float | None = None  # the last tick with traffic
        self._routed: frozenset[int] = frozenset()
        self._gateways: frozenset[int] = frozenset()
        floods.changed.listen(self._choose_watched)
        peering.flows_reported.listen(self.use)
        requests.routed.listen(self.use)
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
        unreachable = self.unreachable()
        return {edge: via for edge, via in self._detours.confirmed().items() if edge in unreachable}

    def set_busy(self, busy: bool) -> None:
        """Whether tenants' traffic is leaving this edge."""
        if busy and not self._has_been_idle:  # it may have begun before this agent did
            self._used |= dict.fromkeys(self._probes.missed)
        self._has_been_idle |= not busy
        self._probes.busy = busy

    def use(self, edges: Iterable[int]) -> None:
        """New flows have gone to these edges."""
        for edge in edges:
            self._used.pop(edge, None)
            self._used[edge] = None
        if not self._used.keys() <= self._probes.missed.keys():
            self._choose_watched()

    def set_routed(self, edges: Iterable[int]) -> None:
        """The edges that exact rules send to: central's, and the agent's own."""
        self._routed = self._config.roster.intersection(edges) - {self._address}
        self._choose_watched()

    def set_gateways(self, edges: Iterable[int]) -> None:
        """The active ones of this edge's routers."""
        self._gateways = frozenset(edges) - {self._address}
        self._choose_watched()

    def signal(self, sender: int, signal: Signal, now: float) -> None:
        if isinstance(signal, Probe):
            self._probes.answered(sender, signal.serial)
            self._quick.answered(sender)
            self._detours.end(sender)
        elif sender in self._config.roster:
            self._detours.signal(sender, signal)

    def configure(self, message: m.Message, now: float) -> None:
        if isinstance(message, m.Roster):
            self._probes.set_roster(self._config.roster - {self._address}, now)

    def tick(self, now: float) -> None:
        assignment, settings = self._config.assignment, self._config.settings
        if self._probes.busy:
            self._busy_at = now
        elif self._busy_at is not None and now - self._busy_at > _CACHED:
            self._busy_at, self._used = None, {}
        if assignment is None or not self._switch.up or self._switch.lags:
            return
        quiet = [edge for edge, ticks in self._member.silence.items() if ticks >= 2]
        probed = self._probes.tick(settings.misses, quiet, self.via, now)
        in_use = [edge for edge in self._in_use() if edge not in assignment.outages]
        self._quick.start(in_use, probed, settings.moment, now)
        if in_use:
            halfway = now + settings.keepalive / 2
            self._timers.at(halfway, lambda later: self._quick.start(in_use, (), settings.moment, later))
        cut = sorted(self._quick.lost.union(self.unreachable()).difference(assignment.outages))
        if cut or self.legs:
            eager = [edge for edge in cut if self._probes.missed.get(edge, 0) < 4 * settings.misses]
            self._detours.tick(cut, self._healthy(), eager)

    def is_alert(self, now: float) -> bool:
        return self._probes.is_alert() or bool(self.legs)

    def settle(self, now: float) -> None:
        if self._detours.take_change():
            self._choose_watched()
            self._switch.mark_rules_stale()
        self._waiting += [(self._switch.generation, step) for step in self._steps.datagrams]
        self._steps.clear()
        while self._waiting and (self._waiting[0][0] <= self._switch.in_force or not self._switch.up):
            self._outbox.datagrams.append(self._waiting.popleft()[1])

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

    def _in_use(self) -> list[int]:
        """The latest first."""
        if not self._probes.busy:
            return []
        watched = self._probes.missed
        edges = dict.fromkeys((*reversed(self._used), *sorted(self._routed | self._gateways)))
        return [edge for edge in edges if edge in watched][:BUSY_BUDGET]

    def _healthy(self) -> list[int]:
        doubted = self._quick.lost | {edge for edge, attempts in self._quick.awaited.items() if attempts > 1}
        return [edge for edge, missed in self._probes.missed.items() if not missed and edge not in doubted]

    def _seek_detours(self, edges: list[int]) -> None:
        for edge in edges if self._switch.up and not self._switch.lags else ():
            if edge not in self.via:
                self._detours.seek(edge, self._healthy())

    def _choose_watched(self) -> None:
        assignment = self._config.assignment
        self._used = {
            edge: None for edge in self._used if edge in self._config.roster and edge != self._address
        }
        needed = self._filters.peers.union(
            assignment.ring if assignment else (), self._routed, self._gateways, self._used, self.via
        )
        wanted = needed.union(*self._floods.edges.values())
        self._probes.watch(wanted if len(wanted) <= BUSY_BUDGET else needed)
