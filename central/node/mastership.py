"""Makes each bridge's OpenFlow roles follow the registry, and answers the packet-ins of those it masters.

The switch does the fencing: it refuses a role request whose epoch is older than the newest that it has
seen, and refuses a slave's changes.
"""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

from ...wire.openflow import messages as openflow
from ...wire.openflow.messages import Role
from ...wire.openflow.switch import Rejected
from ..cluster.gate import Gate, State
from ..core import Central
from ..links.bridges import Bridges, Connection
from .links import Tasks
from .registry import Registry

log = logging.getLogger(__name__)

_CHECKED_AT_ONCE = 64


@dataclass
class BridgeRole:
    """This controller's state with one bridge, for the life of one connection."""

    connection: Connection
    gate: Gate = field(default_factory=Gate)
    epoch: int | None = None  # under which the switch has made it master
    migration: object | None = None  # while one is under way, it alone moves the gate and the role
    deadline: float = 0.0  # of that migration
    cut: asyncio.Event = field(default_factory=asyncio.Event)
    rtt: float | None = None
    answered: int = 0
    rate: float = 0.0
    settling: asyncio.Task[None] | None = None
    unsettled: bool = False

    async def role(self, role: Role, generation: int = 0) -> tuple[int, int]:
        """The role and the generation that the switch then has."""
        return openflow.parse_role(await self.connection.request(openflow.role_request(role, generation)))


class Mastership(Bridges):
    def __init__(
        self, central: Central, flush: Callable[[], None], name: str, registry: Registry, tasks: Tasks
    ) -> None:
        super().__init__(central, flush)
        self.name = name
        self.registry = registry
        self.roles: dict[int, BridgeRole] = {}
        self.requests: Counter[int] = Counter()  # since the last measurement
        self.overtaken = False  # a switch knows a later epoch than the registry does
        self._tasks = tasks
        self._checked = 0
        self.claimed: Callable[[], None] = lambda: None

    def served(self) -> list[int]:
        return [edge for edge, bridge in self.roles.items() if bridge.epoch is not None]

    def master_of(self, edge: int) -> str | None:
        record = self.registry.masters.get(edge)
        return record.controller if record else None

    def bound(self, edge: int, connection: Connection) -> None:
        self.roles[edge] = BridgeRole(connection)
        self.settle(edge)

    def lost(self, connection: Connection) -> None:
        super().lost(connection)
        if connection.edge in self.roles and self.roles[connection.edge].connection is connection:
            del self.roles[connection.edge]

    def packets(self, connection: Connection, edge: int, packet_ins: list[bytes]) -> None:
        bridge = self.roles.get(edge)
        if bridge is None or bridge.connection is not connection:
            return
        if bridge.migration is not None and bridge.epoch is None and time.monotonic() > bridge.deadline:
            self.give_up(edge, bridge)  # we have been paused, and the old master has gone on
        self.serve(edge, bridge, bridge.gate.feed(packet_ins))
        if bridge.migration is not None and bridge.gate.cut is not None:
            bridge.cut.set()

    def serve(self, edge: int, bridge: BridgeRole, packet_ins: list[bytes]) -> None:
        if packet_ins:
            self.requests[edge] += len(packet_ins)
            bridge.answered += len(packet_ins)
            super().packets(bridge.connection, edge, packet_ins)

    def give_up(self, edge: int, bridge: BridgeRole) -> None:
        bridge.migration = None
        bridge.gate.shut()
        self.settle(edge)

    def settle(self, edge: int) -> None:
        """Call when the edge's record has changed."""
        bridge = self.roles.get(edge)
        if bridge is None:
            return
        if bridge.epoch is not None and self.master_of(edge) != self.name:
            bridge.epoch = None
            bridge.gate.shut()
        bridge.unsettled = True
        if bridge.migration is None and (bridge.settling is None or bridge.settling.done()):
            bridge.settling = self._tasks.spawn(self._settle(edge, bridge))

    def check_roles(self) -> None:
        """Times a few bridges' round trips, and notices any whose role is not what the registry says."""
        edges = list(self.roles)
        for turn in range(min(len(edges), _CHECKED_AT_ONCE)):
            edge = edges[(self._checked + turn) % len(edges)]
            self._tasks.spawn(self._check(edge, self.roles[edge]))
        self._checked += _CHECKED_AT_ONCE
        if self.registry.store.healthy:
            self.overtaken = False

    async def _check(self, edge: int, bridge: BridgeRole) -> None:
        started = time.monotonic()
        role, generation = await bridge.role(Role.NO_CHANGE)
        bridge.rtt = 1000 * (time.monotonic() - started)
        record = self.registry.masters.get(edge)
        if record and generation > record.epoch and not self.registry.store.healthy:
            self.overtaken = True
        if bridge.migration is None and role != (
            Role.MASTER if self.master_of(edge) == self.name else Role.SLAVE
        ):
            bridge.epoch = None
            self.settle(edge)

    async def _settle(self, edge: int, bridge: BridgeRole) -> None:
        while bridge.unsettled and bridge.migration is None:
            bridge.unsettled = False
            record = self.registry.masters.get(edge)
            if record is None or record.controller != self.name:
                bridge.gate.shut()
                role, generation = await bridge.role(Role.NO_CHANGE)
                if role != Role.SLAVE and bridge.migration is None and not bridge.unsettled:
                    await bridge.role(Role.SLAVE, generation)
            elif bridge.epoch != record.epoch or bridge.gate.state is not State.OPEN:
                await self._claim(edge, bridge, record.epoch)

    async def _claim(self, edge: int, bridge: BridgeRole, epoch: int) -> None:
        inherited = bridge.gate.state is State.SHUT
        bridge.gate.hold()
        try:
            await bridge.role(Role.MASTER, epoch)
        except Rejected:
            # Either our copy of the registry is behind, and this fails, or the store is, and this mends it.
            bridge.epoch = None
            bridge.gate.shut()
            _, generation = await bridge.role(Role.NO_CHANGE)
            if self.master_of(edge) == self.name and await self.registry.appoint(
                {edge: self.name}, above=generation
            ):
                log.warning(
                    "the store was behind the bridge of %s, and now has a later epoch",
                    self._central.edges.name(edge),
                )
            return
        if self.master_of(edge) == self.name:
            bridge.epoch = epoch
            self.serve(edge, bridge, bridge.gate.release())
            self.claimed()
            if inherited:
                self.audit(bridge.connection)
