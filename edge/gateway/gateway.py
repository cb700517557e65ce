"""Sends each router's way out to its active gateway, and is that gateway where the election says so."""

import ipaddress
from collections import deque
from collections.abc import Collection, Iterable, Iterator, Mapping

from ...wire import frames
from ...wire.layout import ROUTER_ZONES, Context, Flag, Reason, Table
from ...wire.openflow.actions import CONTROLLER
from ...wire.openflow.messages import Flow, Meter
from .. import signals
from ..failover.paths import DataPaths
from ..forwarding.flood_lists import FloodLists
from ..hosts.ports import HostKey
from ..outbox import Frame, Inject
from ..part import Common, Part, Zone
from ..pipeline.rules import Rule
from ..routing import messages
from ..routing.responder import Responder
from ..routing.routers import Routers
from ..routing.rules import gateway_rule
from ..routing.topology import Team, Topology
from . import rules
from .election import Election
from .neighbors import Held, Neighbors

ANNOUNCEMENTS = 0.0, 0.3, 2.0  # seconds after an address has come here
_MAX_WAITING = 4096  # frames, for their neighbour's rule

_Address = tuple[int, bytes, bytes]  # a patch port, a MAC address and an IP address


class Gateway(Part):
    reasons = (Reason.NEXT_HOP,)

    def __init__(
        self, common: Common, routers: Routers, responder: Responder, floods: FloodLists, paths: DataPaths
    ) -> None:
        super().__init__(common)
        self.election = Election(common, self._is_fit, self._audience)
        self.serving: dict[int, tuple[Topology, Team]] = {}  # by the router's number
        self._routers = routers
        self._responder = responder
        self._floods = floods
        self._paths = paths
        self._neighbors = Neighbors(common.timers, self._ask, self._resolved, common.switch.mark_rules_stale)
        self._names: dict[int, str] = {}  # of the external networks that it is a gateway to, by tenant
        self._announced: dict[Team, set[_Address]] = {}
        self._checked = 0  # the generation of rules whose addresses are all announced
        self._waiting: deque[tuple[int, Inject]] = deque(maxlen=_MAX_WAITING)
        routers.changed.listen(self._follow_routers)
        self.election.changed.listen(self._follow_election)
        self.election.contested.listen(self._announce_again)
        self.election.beacon.listen(self._send_beacon)

    def active(self, router: Topology) -> int | None:
        return self.election.views[router.team].edge if router.team else None

    def held(self) -> tuple[tuple[signals.Serves, ...], tuple[tuple[int, bytes, bytes], ...]]:
        views = tuple(view for view in self.election.views.values() if view.term)
        return views, tuple((*key, mac) for key, mac, _ in self._neighbors.known())

    def recall(
        self, views: Iterable[signals.Serves], neighbors: Iterable[tuple[int, bytes, bytes]], now: float
    ) -> None:
        """Call after the plans."""
        self.election.recall(views)
        for tenant, ip, mac in neighbors:
            if len(ip) in (4, 16):
                self._neighbors.recall((tenant, ip), mac, now)
        self._follow_election(now)

    def packet(self, context: Context, data: bytes, now: float) -> None:
        router, _ = self.serving.get(context.router, (None, None))
        if context.has(Flag.TUNNELED):
            if (meant := self._routers.by_tenant.get(context.tenant)) and meant.team:
                self.election.correct(meant.team, context.origin, now)
        elif not context.has(Flag.NEIGHBOR):
            header = messages.read_header(data)
            if router and header and (hop := router.hop_to(header.target)) and hop.network.external:
                key = context.tenant, (hop.via or header.target).packed
                self._neighbors.hold(key, router.number, Frame(data, context.tenant, CONTROLLER), now)
        elif data.startswith(rules.BEACON):
            if isinstance(view := signals.decode(data), signals.Serves) and view.network == context.tenant:
                self.election.heard_outside(view, now)
        elif (neighbor := frames.neighbor(data)) is not None:
            if neighbor.sender is not None:
                self._neighbors.heard((context.tenant, neighbor.sender), messages.claimed_mac(data), now)
            if router and (answer := messages.advertisement_frame(router.mac, data)):
                self._send(self._patch(context.tenant), answer)

    def rule_expired(self, flow: Flow) -> None:
        if flow.table == Table.NEXT_HOP:
            self._neighbors.forget(rules.neighbor_in(flow), 0.0)

    def tick(self, now: float) -> None:
        if self.serving:
            self._neighbors.refresh(now)

    def settle(self, now: float) -> None:
        while self._waiting and self._waiting[0][0] <= self._switch.in_force:
            self._outbox.injects.append(self._waiting.popleft()[1])
        if (
            self._switch.is_current
            and self._checked != self._switch.in_force
            and (self.serving or self._announced)
        ):
            self._announce(now)

    def rules(self) -> Iterator[Rule]:
        for router in self._routers.by_number.values():
            if (edge := self.active(router)) is not None:
                yield gateway_rule(router.number, edge)
        for tenant in self._names:
            yield from rules.uplink_rules(tenant, patch) if (patch := self._patch(tenant)) else ()
        yield from rules.FIXED if self.serving else ()
        for router, team in self.serving.values():
            yield from rules.router_rules(router, team.network)
            inside = (tenant for tenant in router.inside if self._routers.by_tenant[tenant] is router)
            yield from (rules.entry_rule(tenant, router.number) for tenant in inside)
        for key, mac, is_pinned in self._neighbors.known():
            yield from (
                rules.neighbor_rules(key, mac, patch, is_pinned) if (patch := self._patch(key[0])) else ()
            )

    def meters(self) -> Mapping[int, Meter]:
        return {n: meter for router, _ in self.serving.values() for n, meter in rules.meters(router).items()}

    def zones(self) -> Mapping[int, Zone]:
        limit = self._limits.router_connections
        return {ROUTER_ZONES + n: Zone(f"router {one.name!r}", limit) for n, (one, _) in self.serving.items()}

    def warnings(self) -> Iterator[str]:
        for name, uplink in self._switch.uplinks.items():
            if uplink.number and not uplink.has_carrier:
                yield f"the bridge to the external network {name!r} has no port with a link"
        for number, zone in self.zones().items():
            yield from zone.warnings(self._switch.connections.get(number, 0), "--router-connections")

    def status(self) -> Mapping[str, object]:
        active = {
            one.name: name
            for one in self._routers.by_number.values()
            for edge, name in zip(one.plan.gateways, one.plan.router.gateways, strict=False)
            if edge == self.active(one)
        }
        return {
            "gateways": active,
            "serves": sorted(router.name for router, _ in self.serving.values()),
        }

    def counters(self) -> Mapping[str, int]:
        return {"takeovers": self._counts["takeovers"]}

    def _patch(self, tenant: int) -> int:
        uplink = self._switch.uplinks.get(self._names.get(tenant, ""))
        return uplink.number if uplink else 0

    def _is_fit(self, team: Team) -> bool:
        return bool(self._patch(team.network)) and self._switch.uplinks[self._names[team.network]].has_carrier

    def _audience(self, team: Team) -> Collection[int]:
        routers = (router for router, its_team in self.serving.values() if its_team == team)
        return set().union(*(self._floods.edges_of(tenant) for router in routers for tenant in router.inside))

    def _follow_routers(self, now: float) -> None:
        routers = self._routers.by_number.values()
        own = (one.external for one in routers if one.external and self._address in one.plan.gateways)
        self._names = {network.tenant: network.name for network in own}
        self.election.follow(dict.fromkeys(one.team for one in routers if one.team), now)
        self._follow_election(now)

    def _follow_election(self, now: float) -> None:
        self.serving = {
            number: (one, one.team)
            for number, one in self._routers.by_number.items()
            if one.team and self.election.serves(one.team)
        }
        self._paths.set_gateways(view.edge for view in self.election.views.values())
        next_hops = (
            (team.network, hop.via.packed)
            for router, team in self.serving.values()
            for hop in router.hops
            if hop.via and hop.network.external
        )
        self._neighbors.pin(next_hops, {team.network for _, team in self.serving.values()}, now)

    def _announce(self, now: float) -> None:
        """The router's MAC address is the same on each gateway, so only the switches outside must learn."""
        wanted: dict[Team, set[_Address]] = {}
        for router, team in self.serving.values():
            patch, ips = self._patch(team.network), (*router.outside_ips.values(), *router.floating)
            wanted.setdefault(team, set()).update((patch, router.mac, ip.packed) for ip in ips)
        settled = {
            team: its for team, its in wanted.items() if self.election.is_settled(team) and self._is_fit(team)
        }
        before, self._announced = self._announced, settled
        if all(self.election.is_settled(team) for team in wanted):
            self._checked = self._switch.in_force
        for team, addresses in settled.items():
            if new := addresses - before.get(team, set()):
                self._repeat(team, new, 0, now)
                self._neighbors.refresh(now)

    def _repeat(self, team: Team, addresses: set[_Address], turn: int, now: float) -> None:
        for patch, mac, ip in sorted(addresses & self._announced.get(team, set())):
            self._send(patch, messages.announcement_frame(mac, ip))
        if turn + 1 < len(ANNOUNCEMENTS):
            pause = ANNOUNCEMENTS[turn + 1] - ANNOUNCEMENTS[turn]
            self._timers.at(now + pause, lambda later: self._repeat(team, addresses, turn + 1, later))

    def _announce_again(self, team: Team) -> None:
        self._announced.pop(team, None)
        self._checked = 0

    def _send_beacon(self, view: signals.Serves) -> None:
        source = b"\x06\x4c" + self._address.to_bytes(4)
        self._send(self._patch(view.network), rules.BEACON + source + signals.encode(view)[12:])

    def _ask(self, key: HostKey, known: bytes | None) -> None:
        target = ipaddress.ip_address(key[1])
        for router, team in self.serving.values():
            if team.network == key[0] and (source := router.outside_ips.get(target.version)):
                self._send(
                    self._patch(key[0]), messages.request_frame(router.mac, source.packed, key[1], known)
                )
                return

    def _resolved(self, held: list[Held], can_go: bool, now: float) -> None:
        for number, frame in held:
            if can_go:
                self._waiting.append((self._switch.generation, Inject(frame, Table.DEPART, router=number)))
            elif number in self.serving:
                self._responder.unreachable(self.serving[number][0], frame, now, outside=True)

    def _send(self, patch: int, data: bytes) -> None:
        if patch:
            self._outbox.injects.append(Inject(Frame(data, 0, CONTROLLER), port=patch))
