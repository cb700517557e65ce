"""Tells the group and central of this edge's hosts, once the switch can deliver to them.

Each change of the L-FIB raises a version. Peers get a whole new advert. Central gets a report of only the
hosts that have changed, which names the version before it; if central does not have that one, it asks for a
complete report, as it does at the start of each link.

A version starts from the clock, so that it is above those of the agent's earlier runs. If the clock has gone
back as well as the state being lost, central's `Welcome` or a peer's `Holds` shows that, and the version
leaps.
"""

from collections.abc import Collection, Mapping

from ...wire.links import messages as m
from ..forwarding.flood_lists import FloodLists
from ..group.peering import Peering
from ..part import Common, Part
from ..signals import Holds, Signal
from .learner import Learner
from .lfib import LocalFib
from .pacer import Pacer
from .ports import Port
from .publisher import Publisher


class Announcer(Part):
    def __init__(
        self,
        common: Common,
        lfib: LocalFib,
        learner: Learner,
        pacer: Pacer,
        peering: Peering,
        floods: FloodLists,
        version: int,
    ) -> None:
        super().__init__(common)
        self._lfib = lfib
        self._learner = learner
        self._pacer = pacer
        self._peering = peering
        self._floods = floods
        self._publisher = Publisher(common.address, lfib, version)
        self._has_turn = False  # the pacer has let the L-FIB's changes through
        self._is_assigned = False
        peering.advertise(self.advert)
        lfib.rerouted.listen(self._publisher.mark_stale)
        lfib.noted.listen(self._noted)

    @property
    def version(self) -> int:
        return self._publisher.version

    @property
    def advert(self) -> m.Advert:
        return self._publisher.advert

    @property
    def is_idle(self) -> bool:
        return not self._pacer.deferred and not self._publisher.pending()

    def set_ports(self, ports: Collection[Port], now: float) -> None:
        self._publisher.mark_stale()

    def signal(self, sender: int, signal: Signal, now: float) -> None:
        if isinstance(signal, Holds) and sender in self._config.roster and self._publisher.supersede(signal):
            self._peering.advertise(self.advert)

    def configure(self, message: m.Message, now: float) -> None:
        match message:
            case m.Assignment():
                self._publisher.mark_stale()
                if not self._is_assigned:  # or the group's first news of a restart would be an empty filter
                    self._is_assigned = True
                    self._publish()
            case m.Welcome():
                if self._publisher.raise_version_above(message.version):
                    self._peering.advertise(self.advert)
                self._report_all()
            case m.Resync():
                self._counts["resyncs"] += 1
                self._report_all()
            case m.Evict() if not self._publisher.changed_since(
                (message.tenant, message.mac), message.version
            ):
                self._learner.evicted(message, now)

    def committed(self) -> None:
        self._publish()

    def settle(self, now: float) -> None:
        changed = self._lfib.changed_tenants
        if (self._pacer.deferred or (changed and not self._has_turn)) and self._pacer.allows(changed, now):
            self._has_turn = bool(self._lfib.changed)
            self._learner.take_turn(now)
            if self._pacer.take_deferred():
                self._switch.mark_rules_stale()
                self._pacer.turned.notify()
        if self._switch.is_current:
            self._publish()

    def status(self) -> Mapping[str, object]:
        return {"version": self.version, "advert_version": self.advert.version}

    def counters(self) -> Mapping[str, int]:
        return {"resyncs": self._counts["resyncs"]}

    def _noted(self, tenant: int) -> None:
        """Routed IP addresses have rules, and the patched switch has a filter of all local ones."""
        if self._switch.native or tenant in self._lfib.routing.tenants:
            self._pacer.defer(tenant)

    def _publish(self) -> None:
        if not (self._has_turn or self._publisher.stale):
            return
        self._has_turn, before = False, self.advert
        if (report := self._publisher.publish(self._config.settings)) is None:
            return
        self._floods.reported()
        confirm = self._learner.advertised(report.advert.version)
        self._peering.report(m.State((report,)))  # first, or it would wait for the relay to change its rules
        if confirm or report.advert is not before:
            self._peering.advertise(report.advert, confirm)

    def _report_all(self) -> None:
        self._has_turn = True
        self._publish()
        self._outbox.central.append(self._publisher.complete_report())
