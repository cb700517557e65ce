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
from ..core import Central
from ..links.bridges import Bridges, Connection
from .colleagues import Tasks
from .gate import Gate, State
from .registry import Registry

log = logging.getLogger(__name__)

_CHECKED_AT_ONCE = 64


@dataclass
class Post:
    """This controller's standing with one bridge, for the life of one connection."""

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
        self.posts: dict[int, Post] = {}
        self.requests: Counter[int] = Counter()  # since the last measurement
        self.overtaken = False  # a switch knows a later epoch than the registry does
        self._tasks = tasks
        self._checked = 0
        self.claimed: Callable[[], None] = lambda: None

    def served(self) -> list[int]:
        return [edge for edge, post in self.posts.items() if post.epoch is not None]

    def master_of(self, edge: int) -> str | None:
        record = self.registry.masters.get(edge)
        return record.controller if record else None

    def bound(self, edge: int, connection: Connection) -> None:
        self.posts[edge] = Post(connection)
        self.settle(edge)

    def lost(self, connection: Connection) -> None:
        super().lost(connection)
        if connection.edge in self.posts and self.posts[connection.edge].connection is connection:
            del self.posts[connection.edge]

    def packets(self, connection: Connection, edge: int, packet_ins: list[bytes]) -> None:
        post = self.posts.get(edge)
        if post is None or post.connection is not connection:
            return
        if post.migration is not None and post.epoch is None and time.monotonic() > post.deadline:
            self.give_up(edge, post)  # we have been paused, and the old master has gone on
        self.serve(edge, post, post.gate.feed(packet_ins))
        if post.migration is not None and post.gate.cut is not None:
            post.cut.set()

    def serve(self, edge: int, post: Post, packet_ins: list[bytes]) -> None:
        if packet_ins:
            self.requests[edge] += len(packet_ins)
            post.answered += len(packet_ins)
            super().packets(post.connection, edge, packet_ins)

    def give_up(self, edge: int, post: Post) -> None:
        post.migration = None
        post.gate.shut()
        self.settle(edge)

    def settle(self, edge: int) -> None:
        """Call when the edge's record has changed."""
        post = self.posts.get(edge)
        if post is None:
            return
        if post.epoch is not None and self.master_of(edge) != self.name:
            post.epoch = None
            post.gate.shut()
        post.unsettled = True
        if post.migration is None and (post.settling is None or post.settling.done()):
            post.settling = self._tasks.spawn(self._settle(edge, post))

    def check_roles(self) -> None:
        """Times a few bridges' round trips, and notices any whose role is not what the registry says."""
        edges = list(self.posts)
        for turn in range(min(len(edges), _CHECKED_AT_ONCE)):
            edge = edges[(self._checked + turn) % len(edges)]
            self._tasks.spawn(self._check(edge, self.posts[edge]))
        self._checked += _CHECKED_AT_ONCE
        if self.registry.store.healthy:
            self.overtaken = False

    async def _check(self, edge: int, post: Post) -> None:
        started = time.monotonic()
        role, generation = await post.role(Role.NO_CHANGE)
        post.rtt = 1000 * (time.monotonic() - started)
        record = self.registry.masters.get(edge)
        if record and generation > record.epoch and not self.registry.store.healthy:
            self.overtaken = True
        if post.migration is None and role != (
            Role.MASTER if self.master_of(edge) == self.name else Role.SLAVE
        ):
            post.epoch = None
            self.settle(edge)

    async def _settle(self, edge: int, post: Post) -> None:
        while post.unsettled and post.migration is None:
            post.unsettled = False
            record = self.registry.masters.get(edge)
            if record is None or record.controller != self.name:
                post.gate.shut()
                role, generation = await post.role(Role.NO_CHANGE)
                if role != Role.SLAVE and post.migration is None and not post.unsettled:
                    await post.role(Role.SLAVE, generation)
            elif post.epoch != record.epoch or post.gate.state is not State.OPEN:
                await self._claim(edge, post, record.epoch)

    async def _claim(self, edge: int, post: Post, epoch: int) -> None:
        inherited = post.gate.state is State.SHUT
        post.gate.hold()
        try:
            await post.role(Role.MASTER, epoch)
        except Rejected:
            # Either our copy of the registry is behind, and this fails, or the store is, and this mends it.
            post.epoch = None
            post.gate.shut()
            _, generation = await post.role(Role.NO_CHANGE)
            if self.master_of(edge) == self.name and await self.registry.appoint(
                {edge: self.name}, above=generation
            ):
                log.warning(
                    "the store was behind the bridge of %s, and now has a later epoch",
                    self._central.name(edge),
                )
            return
        if self.master_of(edge) == self.name:
            post.epoch = epoch
            self.serve(edge, post, post.gate.release())
            self.claimed()
            if inherited:
                self.audit(post.connection)
