"""All of an agent's decisions, with no socket and no clock: events and `now` in, an outbox out.

`Edge` only builds the parts, and routes each event to them. Call `settle` after each batch of events, and
before reading the outbox.
"""

from collections.abc import Collection, Iterator

from ..wire.layout import Context, Reason
from ..wire.links.messages import Message
from ..wire.openflow.messages import Flow, Meter
from ..wire.tls.signer import Signer
from . import signals
from .budgets.intake import Intake
from .fabric.routing import FabricRouting
from .failover.control_link import ControlLink
from .failover.keepalive import KeepAliveSender
from .failover.paths import DataPaths
from .firewall.firewall import Firewall
from .forwarding.cache import Cache
from .forwarding.delivery import Delivery
from .forwarding.flood_lists import FloodLists
from .forwarding.forwarder import Forwarder
from .gateway.gateway import Gateway
from .group.designated import Designated
from .group.filters import Filters
from .group.guests import Guests
from .group.member import Member
from .group.peering import Peering
from .headless.lease import Lease
from .headless.requests import Requests
from .headless.way_round import WayRound
from .hosts.announcer import Announcer
from .hosts.conflicts import Conflicts
from .hosts.learner import Learner
from .hosts.lfib import LocalFib
from .hosts.pacer import Pacer
from .hosts.ports import Limits, Plug, Port
from .neighbors.notes import Notes
from .neighbors.resolver import Resolver
from .network_config import NetworkConfig
from .networks.bindings import Bindings
from .networks.server import Server
from .part import Common, Part, Zone
from .pipeline.policy import PolicyList
from .pipeline.rules import Rule
from .pipeline.tunnel import Tunneling
from .routing.refragmenter import Refragmenter
from .routing.responder import Responder
from .routing.routers import Routers
from .routing.search import Search
from .switch_state import SwitchState

_SIGNAL = int(Reason.SIGNAL)


class Edge:
    def __init__(self, address: int, limits: Limits, version: int, signer: Signer | None = None) -> None:
        """`version` must be above any that an earlier run of this agent has published."""
        self.address, self.limits = address, limits
        self._warnings: list[str] = []
        self.switch, self.config = SwitchState(), NetworkConfig()
        common = Common(address, limits, self.switch, self.config)
        self.outbox, self.timers, self.counts = common.outbox, common.timers, common.counts
        lfib, filters, cache = self.lfib, self.filters, self.cache = LocalFib(limits), Filters(), Cache()
        self.member, self.designated = Member(address, self.outbox), Designated(self.outbox)
        pacer, signer = Pacer(self.timers, lfib.addresses_of), signer or Signer()

        self.control = ControlLink(common)
        self.peering = Peering(common, self.member, self.designated, filters, self.control, signer)
        self.floods = floods = FloodLists(common, lfib, filters, self.peering)
        self.conflicts = Conflicts(address, lfib, self.outbox, floods.edges_of, pacer.defer)
        self.learner = Learner(common, lfib, filters, self.conflicts, pacer, self.peering)
        self.announcer = Announcer(common, lfib, self.learner, pacer, self.peering, floods, version)
        delivery, notes = Delivery(self.switch, pacer, self.outbox), Notes(self.outbox)
        self.forwarder = Forwarder(
            common, lfib, filters, cache, self.conflicts, self.peering, delivery, notes
        )
        resolver = Resolver(common, lfib, filters, self.learner, self.peering, floods, notes)
        self.requests = Requests(common, self.control)
        way_round = WayRound(
            common, self.requests, lfib, self.learner, self.conflicts, cache, delivery, self.peering, floods
        )
        self.paths = DataPaths(common, filters, self.member, floods, self.peering, self.requests)
        self.fabric = FabricRouting(common)
        self.guests = Guests(common, filters, cache, self.peering, self.control, signer)
        self.routers = Routers(common, lfib)
        responder = Responder(common, self.routers, self.learner)
        search = Search(common, self.routers, responder, self.requests, lfib, cache, delivery, floods)
        self.refragmenter = Refragmenter(common, lfib, self.routers, self.requests)
        self.gateway = Gateway(common, self.routers, responder, floods, self.paths)
        self.keepalive = KeepAliveSender(
            common,
            self.announcer,
            self.member,
            self.paths,
            self.control,
            self.guests,
            self.gateway,
            self.warnings,
        )
        self._intake = Intake(common, lfib)
        self.bindings = Bindings(common)
        self._server = Server(common, self.bindings, lfib)
        self.firewall = Firewall(common, self.bindings, self.routers)
        self._plain_ports: Collection[Port] = ()
        # In the order in which they hear of each event: hosts before floods, and what only tells others last.
        self.parts: tuple[Part, ...] = (
            *(self.control, self._intake, Tunneling(common), PolicyList(common)),
            *(self.bindings, self._server, self.learner, floods, self.forwarder, resolver),
            *(self.routers, responder, search, self.gateway.election, self.gateway, self.firewall),
            *(self.requests, way_round, Lease(common), self.paths, self.fabric),
            *(self.announcer, self.peering, self.guests, self.keepalive),
        )
        self._by_reason = {int(reason): part for part in self.parts for reason in part.reasons}

    @property
    def settled(self) -> bool:
        """The switch has all rules, and the peers and central have been sent all hosts."""
        return self.config.assignment is not None and self.switch.is_current and self.announcer.is_idle

    def set_ports(self, ports: Collection[Port], now: float, plugs: Collection[Plug] = ()) -> None:
        self._plain_ports = ports
        self.bindings.set_plugs(plugs)
        self._update_ports(now)

    def _update_ports(self, now: float) -> None:
        ports = sorted((*self._plain_ports, *self.bindings.ports()), key=lambda port: port.number)
        self._server.follow_bindings()
        self.firewall.follow_bindings()
        if set(ports) != set(self.lfib.ports.values()):
            self.switch.mark_rules_stale()
            for part in self.parts:
                part.set_ports(ports, now)

    def packet(self, context: Context, data: bytes, now: float) -> None:
        if context.reason == _SIGNAL and (signal := signals.decode(data)) is not None:
            self.signal(context.origin, signal, now)
        elif context.reason in self._by_reason and self._intake.admits(context, data, now):
            self._by_reason[context.reason].packet(context, data, now)

    def signal(self, sender: int, signal: signals.Signal, now: float) -> None:
        for part in self.parts:
            part.signal(sender, signal, now)

    def from_central(self, message: Message, now: float) -> None:
        self.control.heard(now)
        self.configure(message, now)

    def configure(self, message: Message, now: float) -> None:
        if self.config.take(message):
            self.switch.mark_rules_stale()
        for part in self.parts:
            part.configure(message, now)
        if self.bindings.take_change():
            self._update_ports(now)

    def rule_expired(self, flow: Flow) -> None:
        for part in self.parts:
            part.rule_expired(flow)

    def committed(self, generation: int) -> None:
        self.switch.confirm(generation)
        for part in self.parts:
            part.committed()

    def tick(self, now: float) -> None:
        """Call once every keep-alive interval while `is_alert`, and else now and then. Never more often."""
        for part in self.parts:
            part.tick(now)

    def is_alert(self, now: float) -> bool:
        return not self.switch.is_well or any(part.is_alert(now) for part in self.parts)

    def settle(self, now: float) -> None:
        for part in self.parts:
            part.settle(now)

    def rules(self) -> Iterator[Rule]:
        """All but those of the cache, which come and go one at a time."""
        for part in self.parts:
            yield from part.rules()

    def meters(self) -> dict[int, Meter]:
        return {number: meter for part in self.parts for number, meter in part.meters().items()}

    def zones(self) -> dict[int, Zone]:
        return {number: zone for part in self.parts for number, zone in part.zones().items()}

    def set_warnings(self, warnings: list[str]) -> None:
        """The daemon's own, which central should hear of too."""
        self._warnings = warnings

    def warnings(self) -> list[str]:
        return self._warnings + [warning for part in self.parts for warning in part.warnings()]
