"""Moves edges between controllers: failover and tidying at the leader, and the balancing policies."""

import asyncio
import logging
from collections import Counter, deque
from collections.abc import Callable, Collection, Iterable
from typing import NamedTuple

from ...balancing import DISTRIBUTED, Actions, Adapter, Message, Peer, Settings, make_peer
from ..cluster.messages import Gossip
from ..cluster.placement import Unit, View
from ..core import Central
from .links import ControllerLinks
from .migration import TIMEOUT
from .pool import PREFIX, Provider
from .registry import Registry

log = logging.getLogger(__name__)

PERIOD = 0.5
_CLAIM_TICKS = 50  # how long LBDC's distributed initial assignment may leave a new edge unclaimed
_AT_ONCE = 32


class Pool(NamedTuple):
    provider: Provider
    largest: int


class Moved(NamedTuple):
    time: float
    edge: int
    source: str
    target: str
    seconds: float
    by: str


class Steering:
    def __init__(
        self,
        central: Central,
        registry: Registry,
        links: ControllerLinks,
        view: Callable[[], View],
        pool: Pool | None,
    ) -> None:
        self.policy = ""
        self.recent: deque[Moved] = deque(maxlen=100)
        self.migrations = 0
        self._central = central
        self._registry = registry
        self._links = links
        self._view = view
        self._pool = pool
        self._settings = Settings(period=PERIOD)
        self._adapter: Adapter | None = None
        self._peer: Peer | None = None
        self.moving: set[int] = set()
        self._move_ended = asyncio.Event()
        self._orphaned: dict[int, int] = {}
        self._neglected: dict[int, int] = {}
        self._slots = asyncio.Semaphore(_AT_ONCE)
        links.methods["move"] = self.move

    def set_policy(self, policy: str, capacity: float) -> None:
        if policy != self.policy:
            self.policy, self._adapter = policy, None
            self._peer = (
                make_peer(policy, self._links.name, capacity, self._settings)
                if policy in DISTRIBUTED
                else None
            )

    def rescue(self) -> None:
        """The leader calls this each tick."""
        view = self._view()
        rescues = view.rescues()
        self._orphaned = {edge: self._orphaned.get(edge, 0) + 1 for edge in rescues}
        due = {
            edge: name for edge, name in rescues.items() if self._orphaned[edge] > self._patience(view, edge)
        }
        neglected = {edge: name for edge, name in view.neglected().items() if edge not in self.moving}
        self._neglected = {edge: self._neglected.get(edge, 0) + 1 for edge in neglected}
        due |= {
            edge: name for edge, name in neglected.items() if self._neglected[edge] > 2 * self._links.misses
        }
        if due:
            self._neglected = {edge: ticks for edge, ticks in self._neglected.items() if edge not in due}
            self._take_over(due)
        if any(one.unfit and one.served for one in view.controllers.values()):
            self._tidy(view)

    async def balance(self, leading: bool, now: float) -> None:
        """Every controller calls this each period."""
        view = self._view()
        units = {unit.name: unit for unit in view.units()}
        name = self._links.name
        if self._peer is not None and not view.controllers[name].draining:
            own = (
                unit for unit in units.values() if unit.master == name or unit.edges[0] not in view.masters
            )
            switches = [switch for switch in map(view.switch, own) if switch.candidates]
            active = [other for other, one in view.controllers.items() if not one.draining]
            self._act(self._peer.tick(switches, active, now), units)
        if not leading:
            self._adapter = None
            return
        self._tidy(view)
        if (problem := view.problem()) is None:
            return
        self._adapter = self._adapter or Adapter(
            self.policy, self._settings, largest=self._pool and self._pool.largest
        )
        keep = [other for other in view.controllers if other == name or not other.startswith(PREFIX)]
        decision = await asyncio.to_thread(self._adapter.step, problem, now, keep)
        for migration in decision.migrations:
            self._spawn_move(units[migration.switch], migration.target, self.policy)
        if self._pool is not None and decision.grow:
            self._central.events.note("growing the pool of controllers", now)
            members = {other: member.address for other, member in self._registry.members.items()}
            self._links.tasks.spawn(self._pool.provider.start(members))
        if self._pool is not None and decision.retire in self._registry.members:
            self._central.events.note(f"retiring the controller {decision.retire}", now)
            self._links.tasks.spawn(self._retire(self._pool.provider, decision.retire))

    def gossip(self, message: Message, now: float) -> None:
        if self._peer is not None:
            self._act(self._peer.receive(message, now), None)

    async def until_still(self, edges: Collection[int]) -> None:
        while self.moving.intersection(edges):
            self._move_ended.clear()
            await self._move_ended.wait()

    async def move(
        self, edges: list[int], target: str, alone: bool = False, by: str = ""
    ) -> dict[str, float]:
        """Runs at the leader. Returns the seconds that each edge took, or raises the first failure."""
        if self.moving.intersection(edges):
            raise OSError("that edge is already being moved")
        self.moving.update(edges)
        try:
            outcomes = await asyncio.gather(
                *(self._move(edge, target, alone, by) for edge in edges), return_exceptions=True
            )
        finally:
            self.moving.difference_update(edges)
            self._move_ended.set()
        seconds = {}
        for edge, outcome in zip(edges, outcomes, strict=True):
            if isinstance(outcome, BaseException):
                log.warning("%s stays with its master: %s", self._central.edges.name(edge), outcome)
                raise outcome
            seconds[self._central.edges.name(edge)] = outcome
        return seconds

    async def _move(self, edge: int, target: str, alone: bool, by: str) -> float:
        record = self._registry.masters.get(edge)
        if record is None:
            raise OSError(f"{self._central.edges.name(edge)} has no master yet")
        if record.controller == target:
            return 0.0
        async with self._slots:
            arguments = {
                "edge": edge,
                "target": target,
                "alone": alone,
                **self._signed(record.controller, by),
            }
            seconds = float(await self._links.call(record.controller, "emigrate", 5 * TIMEOUT, **arguments))
        await self._registry.until(lambda: self._registry.masters[edge] != record, 1.0)
        self.migrations += 1
        self.recent.append(
            Moved(asyncio.get_running_loop().time(), edge, record.controller, target, seconds, by)
        )
        return seconds

    def _tidy(self, view: View) -> None:
        for unit, target in view.tidying():
            self._spawn_move(
                unit, target, "draining" if view.controllers[str(unit.master)].draining else "its group"
            )

    def _spawn_move(self, unit: Unit, target: str, why: str) -> None:
        leader = self._registry.leader
        if leader is not None and self.moving.isdisjoint(unit.edges):
            alone = self._registry.masters[unit.edges[0]].alone
            arguments = {"edges": list(unit.edges), "target": target, "alone": alone}
            arguments |= self._signed(leader.controller, self._by(why))
            self._links.tasks.spawn(self._links.call(leader.controller, "move", 60.0, **arguments))

    def _by(self, why: str) -> str:
        return f"{self._links.name}: {why}"

    def _signed(self, callee: str, by: str) -> dict[str, str]:
        """A controller of revision 0 would refuse the argument."""
        return {"by": by} if self._links.revision_of(callee) else {}

    def _act(self, actions: Actions, units: dict[str, Unit] | None) -> None:
        for name, message in actions.messages:
            self._links.send(name, Gossip(message))
        if actions.migrations and units is None:
            units = {unit.name: unit for unit in self._view().units()}
        for migration in actions.migrations:
            unit = units.get(migration.switch) if units else None
            if unit is not None and unit.master is not None and unit.master == migration.source:
                self._spawn_move(unit, migration.target, self.policy)
            elif unit is not None and migration.source is None:
                claims = dict.fromkeys(self._unclaimed(unit.edges), migration.target)
                self._registry.appoint(claims, self._by(self.policy))

    def _unclaimed(self, edges: Iterable[int]) -> list[int]:
        return [edge for edge in edges if edge not in self._registry.masters]

    def _patience(self, view: View, edge: int) -> int:
        """Ticks to wait. A bridge that is reconnecting reaches the controllers one after another."""
        if edge not in view.masters:
            return _CLAIM_TICKS if self.policy == "lbdc-di" else 1
        return 2 if view.masters[edge].controller in view.controllers else 0

    def _take_over(self, masters: dict[int, str]) -> None:
        before = Counter(
            self._registry.masters[edge].controller for edge in masters if edge in self._registry.masters
        )
        self._registry.appoint(masters, self._by("it had no master"))
        for old, count in before.items():
            self._central.events.note(
                f"gave {count} edges of {old} new masters", asyncio.get_running_loop().time()
            )

    async def _retire(self, provider: Provider, name: str) -> None:
        address = self._registry.members[name].address
        await self._links.call(name, "drain", 60.0, on=True, retire=True)
        await provider.stopped(name, address)
