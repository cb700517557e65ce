"""One controller of a cluster.

Every controller holds the whole C-LIB, and answers the packet-ins of the bridges that it is master of. The
leader also does all that a lone central does: it has the agents' links, the wheel and the groups.
"""

import asyncio
import contextlib
import logging
import math
import time
from collections.abc import Coroutine, Mapping
from dataclasses import dataclass
from typing import Any

from ...balancing import POLICIES
from ...wire.addresses import address_of, pack_addresses, unpack_addresses
from ...wire.http.server import Handler
from ...wire.links import messages as m
from ...wire.tls.security import Security
from ..api.networks import Route
from ..cluster import replication
from ..cluster.election import Election
from ..cluster.fitness import Facts, Fitness
from ..cluster.messages import (
    REVISION,
    BridgeSets,
    CatchUp,
    ControllerKeepAlive,
    Gossip,
    Handoff,
    Journal,
    Load,
    Masters,
    ToAgent,
    ToBridge,
    Wishes,
)
from ..cluster.placement import ControllerState, View
from ..cluster.records import Leader
from ..daemon import Config, Daemon
from ..group.groups import GroupsRecord
from ..store.etcd import EtcdStore
from ..store.records import Records
from .api import ClusterApi
from .links import TICK, ControllerLinks
from .membership import Membership
from .meter import NOMINAL_CAPACITY, Meter
from .migration import Migrations
from .registry import Registry
from .roles import Roles
from .steering import PERIOD, Pool, Steering

log = logging.getLogger(__name__)

_GRACE = 2.0  # for the links to the other controllers to come up
_DRAIN_TIME = 5.0
_MAX_FORWARDED = 4 << 20


@dataclass(frozen=True)
class ClusterConfig:
    policy: str = "default"
    capacity: float | None = None
    eager: bool = False  # the performance configuration
    by_group: bool = True
    pool: Pool | None = None


class Node(Daemon):
    def __init__(
        self, config: Config, cluster: ClusterConfig, security: Security, store: EtcdStore, records: Records
    ) -> None:
        super().__init__(config, security, store, records)
        self.draining = False
        self._cluster = cluster
        self._registry = Registry(store, config.name, address_of(config.listen), self._registry_changed)
        self._links = ControllerLinks(
            config.name, config.settings.misses, security, self._keepalive, self._received, self._linked
        )
        self._tasks = self._links.tasks
        self._membership = Membership(self._registry, 2 * self._links.misses)
        self._fitness = Fitness(config.name, self._links.misses - 3)
        self._bridges: Roles = Roles(self.central, security, self.flush, self._registry)
        self._bridges.claimed.listen(self._share_bridges_soon)
        self._bridges.overtaken.listen(self._overtaken)
        self._registry.announced.listen(lambda masters: self._links.broadcast(Masters(masters)))
        self.central.revocations.watch(self._links.close_revoked)
        self._migrations = Migrations(self._bridges, self._registry, self._links, cluster.eager)
        self._meter = Meter(self._bridges, self.central.router, cluster.capacity)
        self._steering = Steering(self.central, self._registry, self._links, self.view, cluster.pool)
        self._election = Election(config.name)
        self._api = ClusterApi(self, self.view, self._registry, self._membership, self._links, self._steering)
        self._bridge_sets: dict[str, tuple[frozenset[int], frozenset[int]]] = {}
        self._loads: dict[str, Load] = {}
        self._own_bridges = BridgeSets()
        self._sharing = False
        self._controllers = m.Controllers(())
        self._groups: GroupsRecord | None = None
        self._leader: Leader | None = None  # as last reviewed
        self._is_replaced = False  # as leader, for all that it can tell while it is cut off
        self._campaign: asyncio.Task[None] | None = None
        self._links.methods |= {"drain": self._drain, "barrier": self._barrier}
        self._steering.set_policy(cluster.policy, self._meter.latest.capacity)
        self._agents.turn_away(m.Refusal("the cluster has no leader yet"))

    @property
    def unfit(self) -> str:
        if not self._membership.has_joined:
            return "it has not joined the cluster yet" + f": {self._membership.trouble}" * bool(
                self._membership.trouble
            )
        return self._fitness.unfit

    @property
    def _declines(self) -> bool:
        return self.draining or bool(self.unfit)

    def warnings(self) -> list[str]:
        return [*super().warnings(), *filter(None, [self._membership.trouble])]

    def view(self) -> View:
        def state(name: str, draining: bool, unfit: str) -> ControllerState:
            heard, served = self._bridge_sets.get(name, ((), ()))
            return ControllerState(
                self._loads.get(name) or Load(NOMINAL_CAPACITY), heard, served, draining, unfit
            )

        live = {name: (one.draining, one.unfit) for name, one in self._links.live().items()}
        live[self.name] = self._declines, self.unfit
        memberships = self.central.groups.memberships
        groups = (
            {membership.group for membership in memberships.values()}
            if self._cluster.by_group
            else {(edge,) for edge in memberships}
        )
        return View(
            {name: state(name, *standing) for name, standing in live.items()},
            self._registry.masters,
            sorted(tuple(sorted(group)) for group in groups),
        )

    def add_leaders_route(self, path: str, handler: Handler) -> None:
        self._api.add_reading(path, handler)

    def _leaders_json(self, path: str, route: Route) -> Handler:
        return self._api.add_bulky(path, route)

    def flush(self) -> None:
        central, leader = self.central, self._registry.leader
        if not self.leading and leader is not None and (wishes := central.router.take_wishes()):
            self._links.send(leader.controller, Wishes(tuple(wishes)))
        central.settle(asyncio.get_running_loop().time())
        outbox = central.outbox
        if self.leading:
            groups = central.groups.record() if central.changes.groups_unsaved else self._groups
            for journal in replication.changes(central, groups if groups != self._groups else None):
                self._links.broadcast(journal)
            self._groups = groups
            self._send_to_masters()
        else:
            for edge, message in outbox.agents:
                if isinstance(message, m.Flood) and leader is not None:
                    self._links.send(leader.controller, ToAgent(edge, message))
            outbox.clear()
            central.changes.take_unsaved()
        self._carry_out()

    def _send_to_masters(self) -> None:
        outbox, master_of = self.central.outbox, self._bridges.master_of
        for edge, data in outbox.bridges:
            if (master := master_of(edge)) not in (self.name, None):
                for start in range(0, len(data), _MAX_FORWARDED):
                    self._links.send(str(master), ToBridge(edge, data[start : start + _MAX_FORWARDED]))
        for edge in outbox.barriers:
            if (master := master_of(edge)) is not None:
                self._tasks.spawn(self._preloaded(edge, master))
        outbox.bridges[:] = [item for item in outbox.bridges if master_of(item[0]) == self.name]
        outbox.barriers.clear()

    async def _preloaded(self, edge: int, master: str) -> None:
        await self._links.call(master, "barrier", 1.0, edge=edge)
        self.central.pusher.preloaded(edge)
        self.flush()

    async def _barrier(self, edge: int) -> None:
        if edge in self._bridges.seats:
            await self._bridges.seats[edge].connection.barrier()

    async def _start(self) -> list[Coroutine[Any, Any, None]]:
        self._servers.append(await self._links.listen(self._config.listen))
        return [
            self._registry.follow(),
            self._registry.keep_recorded(self._migrations.is_under_way),
            self._membership.keep(),
            self._keep_ticking(),
            self._keep_balancing(),
        ]

    async def _stop(self) -> None:
        """Hands the edges over first, so that stopping a controller costs no packet."""
        with contextlib.suppress(OSError):
            if any(not keepalive.draining for keepalive in self._links.live().values()):
                await asyncio.wait_for(self._drain(on=True), _DRAIN_TIME)
        if self._cluster.pool is not None:
            await self._cluster.pool.provider.close()

    async def _finish(self) -> None:
        await self._membership.leave()
        await super()._finish()

    async def _drain(self, on: bool, retire: bool = False) -> None:
        """Returns when this controller has no edge and does not lead."""
        self.draining = on
        while self.draining and (self.leading or self._bridges.served()):
            await asyncio.sleep(TICK)
        if retire:
            asyncio.get_running_loop().call_later(TICK, self.stopping.set)

    def _fence(self) -> dict[str, int]:
        return self._registry.fence()

    def _greeted(self, edge: int) -> None:
        super()._greeted(edge)
        self.central.outbox.agents.append((edge, self._controllers))

    def _keepalive(self) -> ControllerKeepAlive:
        leader = self._registry.leader
        return ControllerKeepAlive(
            self.name,
            leader.term if leader else 0,
            self._links.fresh(),
            self._declines,
            REVISION,
            leader.controller if leader else None,
            self.unfit,
            not self._membership.trouble,
            tuple(self.warnings()),
        )

    def _linked(self, name: str) -> None:
        self._links.send(name, self._own_bridges)
        self._links.send(name, Masters(self._registry.ahead_of_store()))
        if self.leading:
            self._received(name, CatchUp())

    def _received(self, name: str, message: m.Message) -> None:
        central, leader = self.central, self._registry.leader
        from_leader = leader is not None and leader.controller == name
        match message:
            case ControllerKeepAlive() if message.leader is not None:
                self._registry.hear_of_leader(Leader(message.leader, message.term))
            case Handoff():
                self._migrations.told(name, message)
            case Masters():
                self._registry.hear_of(message.masters)
            case BridgeSets():
                self._bridge_sets[name] = unpack_addresses(message.heard), unpack_addresses(message.served)
            case Load():
                self._loads[name] = message
                if self.leading:
                    central.router.add_counts(message.requests, message.counts, message.flows)
            case Wishes() if self.leading:
                central.router.add_wishes(message.pairs)
                self.flush()
            case Gossip():
                self._steering.gossip(message.message, asyncio.get_running_loop().time())
            case CatchUp() if self.leading:
                self.flush()
                for journal in replication.snapshot(central):
                    self._links.send(name, journal)
            case Journal() if from_leader:
                if not replication.follow(central, message):
                    self._links.send(name, CatchUp())
                for identity in message.identities:
                    self._bridges.bind(identity.address)
                self.flush()
            case ToBridge() if from_leader and message.edge in self._bridges.seats:
                self._bridges.seats[message.edge].connection.send(message.data)
            case ToAgent() if self.leading:
                central.outbox.agents.append((message.edge, message.flood))
                self.flush()

    def _registry_changed(self, edges: list[int]) -> None:
        registry = self._registry
        for edge in edges:
            self._bridges.follow(edge)
        policy = registry.policy if registry.policy in POLICIES else self._cluster.policy
        self._steering.set_policy(policy, self._meter.latest.capacity)
        self._review()

    def _review(self) -> None:
        """Follows the registry in who is a member and who leads."""
        registry, links, leader = self._registry, self._links, self._registry.leader
        links.set_members({name: member.address for name, member in registry.members.items()})
        for name in self._loads.keys() - links.known.keys() - {self.name}:
            del self._loads[name]
        before, self._leader = self._leader, leader
        self._is_replaced &= self._fitness.is_cut_off
        # A controller of revision 0 tells the term, but not who leads in it.
        is_outdated = leader is not None and any(one.term > leader.term for one in links.live().values())
        leading = leader is not None and leader.controller == self.name and self._membership.has_joined
        leading &= not (is_outdated or self._is_replaced)
        addresses = {address_of(self._config.listen), *(one.address for one in links.known.values())}
        controllers, self._controllers = self._controllers, m.Controllers(tuple(sorted(addresses)))
        if leader != before:
            self._bridges.name_leader(self._bridges.served())
        if leading and (not self.leading or leader != before):
            self.central.changes.keep_journal(True)
            self._groups = None
            self._set_leading(True)
            self._agents.turn_away(None)
            self.central.events.note(f"{self.name} leads the cluster", asyncio.get_running_loop().time())
            for name in links.known:
                self._received(name, CatchUp())
        elif not leading:
            self.central.changes.keep_journal(False)
            self._set_leading(False)
            known = links.known.get(leader.controller) if leader else None
            self._agents.turn_away(
                m.Refusal("this controller does not lead", leader=known.address if known else None)
            )
            if leader is not None and leader != before:
                links.send(leader.controller, CatchUp())
        if leading and controllers != self._controllers:
            self._agents.broadcast(self._controllers)

    async def _keep_ticking(self) -> None:
        registry, links = self._registry, self._links
        await registry.loaded.wait()
        started = last = time.monotonic()
        woke = -math.inf
        while True:
            await asyncio.sleep(TICK)
            before, last = last, time.monotonic()
            if last - before > links.misses * TICK:
                woke = last
            self._share_bridges()
            links.tick()
            live = links.live()
            self._migrations.tick(live)
            self._membership.tick(tuple(sorted(live)))
            self._review()
            # After a pause all that this controller knows of the others is old, so it judges nobody yet.
            if last - woke < _GRACE / 2 or (last - started < _GRACE and links.known.keys() - live.keys()):
                continue
            self._judge_fitness(live)
            if self._fitness.is_cut_off or not self._membership.has_joined:
                self._election.stand_aside()
                continue
            if (successor := self._successor(live)) and (self._campaign is None or self._campaign.done()):
                self._campaign = self._tasks.spawn(self._elect(successor))
            if self.leading:
                self._steering.rescue()

    def _judge_fitness(self, live: Mapping[str, ControllerKeepAlive]) -> None:
        before = self._fitness.unfit
        bridges = {
            name: len(heard) for name, (heard, _) in self._bridge_sets.items() if name in (*live, self.name)
        }
        self._fitness.tick(Facts(self._membership.trouble, bridges, live, self._registry.members))
        if self._fitness.unfit and not before:
            log.warning("this controller is unfit, and gives up its roles: %s", self._fitness.unfit)
        elif before and not self._fitness.unfit:
            log.info("this controller is fit again")

    def _overtaken(self) -> None:
        self._is_replaced |= self._fitness.is_cut_off

    def _successor(self, live: Mapping[str, ControllerKeepAlive]) -> str | None:
        if self._election.should_run(self._registry.leader, live, self._registry.members, self._declines):
            return self.name
        if self.leading and self._declines:
            return min((name for name, keepalive in live.items() if not keepalive.draining), default=None)
        return None

    async def _elect(self, name: str) -> None:
        links = self._links
        has_majority = 2 * (len(links.live()) + 1) > len(links.known) + 1
        await self._registry.elect(name, has_majority, links.misses * TICK)
        links.broadcast(self._keepalive())
        if self.leading:
            self._steering.rescue()

    def _share_bridges_soon(self) -> None:
        if not self._sharing:
            self._sharing = True
            asyncio.get_running_loop().call_soon(self._share_bridges)

    def _share_bridges(self) -> None:
        self._sharing = False
        heard = frozenset(
            filter(self.central.wheel.hears_bridge, self._bridges.seats.keys() & self.central.edges.keys())
        )
        sets = heard, frozenset(self._bridges.served())
        if sets != self._bridge_sets.get(self.name):
            self._bridge_sets[self.name] = sets
            self._own_bridges = BridgeSets(*map(pack_addresses, sets))
            self._links.broadcast(self._own_bridges)

    async def _keep_balancing(self) -> None:
        await self._registry.loaded.wait()
        while True:
            await asyncio.sleep(PERIOD)
            self._loads[self.name] = self._meter.measure(self.leading)
            self._links.broadcast(self._loads[self.name])
            self._bridges.check()
            await self._steering.balance(self.leading, asyncio.get_running_loop().time())
