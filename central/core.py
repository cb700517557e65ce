"""All of central's decisions, with no socket and no clock: events and `now` in, an outbox out.

`Central` only builds the parts, and routes each event to them. Call `settle` after each batch of events, and
before reading the outbox.
"""

from ..wire.links import messages as m
from ..wire.tls.signer import Signer
from .changes import Forgotten, JournalEntry
from .fabric.reports import FabricReports
from .failover.monitor import Monitor
from .failover.wheel import Wheel
from .forwarding.forwarder import Forwarder
from .forwarding.router import Router
from .group.assigner import Assigner
from .group.config_pusher import ConfigPusher
from .group.groups import Groups
from .group.guests import Guests
from .group.measure import Measurements
from .group.pressures import Pressures
from .hosts.clib import Clib
from .hosts.reports import HostReports
from .networks.binder import Binder
from .part import Common, Part
from .revocations import Revocations


class Central:
    def __init__(
        self,
        settings: m.Settings,
        limit: int,
        groups: Groups,
        window: float = 120.0,
        signer: Signer | None = None,
    ) -> None:
        common = Common(settings, signer or Signer())
        self.settings, self.edges, self.events = settings, common.edges, common.events
        self.outbox, self.timers, self.changes = common.outbox, common.timers, common.changes
        self.groups, self._key = groups, common.signer.public_key
        clib, wheel = self.clib, self.wheel = Clib(), Wheel(settings.misses)
        self.router = Router(clib, settings, groups.group_of)
        self.measurements = Measurements(window)

        self.hosts = HostReports(common, clib, groups, self.measurements)
        self.guests = Guests(common, clib, groups, wheel, self.router, self.measurements)
        self.pressures = Pressures(common, window)
        self.pusher = ConfigPusher(common, clib, groups, self.router, self.guests)
        self.assigner = Assigner(common, clib, groups, wheel, self.pusher, limit)
        self.monitor = Monitor(common, groups, wheel, self.assigner, window)
        forwarder = Forwarder(common, clib, wheel, self.router, self.guests, self.measurements)
        self.fabric, self.revocations, self.binder = (
            FabricReports(common),
            Revocations(common),
            Binder(common, clib),
        )
        # In the order in which they hear of each event: the C-LIB before all that follows from it.
        self._parts: tuple[Part, ...] = (
            *(self.monitor, self.hosts, forwarder, self.binder),
            *(self.guests, self.pressures, self.pusher, self.assigner, self.fabric, self.revocations),
        )

    def recall(self, identity: m.Identity, report: m.Report) -> None:
        """Takes an edge from the store."""
        self._register(identity)
        self.clib.apply(report)
        self.hosts.recalled(report)
        self.assigner.place(identity)

    def hello(self, hello: m.Hello, now: float) -> m.Welcome | m.Refusal:
        identity = hello.identity
        if refusal := self.edges.refusal(identity, self.wheel.is_alive):
            return refusal
        for other in self.edges.replaced_by(identity):
            self.forget(other.address, keep_place=other.name == identity.name)
        self._register(identity)
        for part in self._parts:
            part.connected(hello, now)
        quiet = self.monitor.quiet if identity.revision else 0.0
        return m.Welcome(self.clib.version(identity.address), quiet, self._key)

    def forget(self, edge: int, keep_place: bool = False) -> None:
        identity = self.edges.remove(edge)
        self.changes.mark_unsaved([identity.name])
        self.changes.record(Forgotten(edge))
        for part in self._parts:
            part.forgotten(identity, keep_place)

    def lost(self, edge: int) -> None:
        if edge in self.edges:
            for part in self._parts:
                part.disconnected(edge)

    def from_agent(self, edge: int, message: m.Message) -> None:
        for part in self._parts:
            part.from_agent(edge, message)

    def mirror(self, entry: JournalEntry) -> bool:
        """Follows the journal of a cluster's leader. Returns False at a gap."""
        if isinstance(entry, m.Identity):
            self._register(entry)
        elif isinstance(entry, m.Report):
            if entry.advert.edge not in self.clib.replicas:
                self.assigner.mark_stale()
            return entry.advert.edge in self.edges and self.clib.apply(entry)
        elif isinstance(entry, m.Revoked):
            self.revocations.add(entry.keys)
        elif entry.edge in self.edges:
            self.forget(entry.edge, keep_place=True)
        return True

    def tick(self, now: float) -> None:
        """Call once every keep-alive interval, while this controller leads."""
        for part in self._parts:
            part.tick(now)

    def settle(self, now: float) -> None:
        for part in self._parts:
            part.settle(now)

    def _register(self, identity: m.Identity) -> None:
        if (old := self.edges.get(identity.address)) != identity:
            self.edges.add(identity)
            self.changes.mark_unsaved([identity.name])
            self.changes.record(identity)
            for part in self._parts:
                part.registered(identity, old)
