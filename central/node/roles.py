"""Joins each bridge's mastership and migration to its OpenFlow connection, the other controllers and etcd."""

import asyncio
import functools
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from ...wire.notifier import Notifier
from ...wire.openflow import messages as openflow
from ...wire.tls.security import Security
from ..cluster.gate import marker
from ..cluster.mastership import Announce, Answer, Ask, Mastership, Reply, Request, Why
from ..cluster.migration import Barrier, Ended, Mark, Migration, Tell, Wait
from ..core import Central
from ..forwarding.answers import leader_notice
from ..links.bridges import Bridges, Connection
from .registry import Registry

_CHECKED_AT_ONCE = 64
_SAMPLED = 8  # bridges that a leader pings at each tick


@dataclass
class Seat:
    """This controller's state with one bridge, for the life of one connection."""

    connection: Connection
    migration: Migration
    rtt: float | None = None  # milliseconds


class Roles(Bridges):
    def __init__(
        self, central: Central, security: Security, flush: Callable[[], None], registry: Registry
    ) -> None:
        super().__init__(central, security, flush)
        self.seats: dict[int, Seat] = {}
        self.requests: Counter[int] = Counter()  # since the last measurement
        self.claimed: Notifier[[]] = Notifier()
        self.overtaken: Notifier[[]] = Notifier()  # a switch has a master that was not known here
        self.telling: Notifier[[Tell]] = Notifier()
        self.ended: Notifier[[Ended]] = Notifier()
        self._registry = registry
        self._checked = self._sampled = 0

    def served(self) -> list[int]:
        return [edge for edge, seat in self.seats.items() if seat.migration.mastership.epoch is not None]

    def master_of(self, edge: int) -> str | None:
        record = self._registry.masters.get(edge)
        return record.controller if record else None

    def act(self, edge: int, event: Callable[[Migration], object]) -> None:
        if (seat := self.seats.get(edge)) is not None:
            self._act(seat, event)

    def follow(self, edge: int) -> None:
        """Call when the edge's master has changed in the registry."""
        if (master := self._registry.masters.get(edge)) is not None:
            self.act(edge, lambda migration: migration.learn(master))

    def name_leader(self, edges: list[int]) -> None:
        """Tells these edges' agents, which may be waiting on a leader that can no longer say so."""
        leader = self._registry.leader
        if leader is not None and (address := self._registry.address_of(leader.controller)):
            for edge in edges:
                self.seats[edge].connection.send(leader_notice(address))

    def check(self) -> None:
        """Asks a few bridges for this controller's role, which also times their round trips."""
        edges = list(self.seats)
        for turn in range(min(len(edges), _CHECKED_AT_ONCE)):
            self.act(edges[(self._checked + turn) % len(edges)], lambda one: one.mastership.check())
        self._checked += _CHECKED_AT_ONCE

    def tick(self) -> None:
        """A leader trusts quiet edges, so it would not find that it is cut off from them all. It pings a few
        bridges in turn, and all once one has failed to answer."""
        wheel = self._central.wheel
        edges = [edge for edge in self.seats if edge in wheel.liveness]
        is_alarmed = any(one.bridge_silence == 2 for one in wheel.watched.values())
        for turn in range(len(edges) if is_alarmed else min(len(edges), _SAMPLED)):
            wheel.doubt_bridge(edges[(self._sampled + turn) % len(edges)])
        self._sampled += _SAMPLED
        super().tick()

    def bound(self, edge: int, connection: Connection) -> None:
        self._vacate(edge)
        registry = self._registry
        mastership = Mastership(registry.name, registry.address, registry.masters.get(edge))
        self.seats[edge] = Seat(connection, Migration(edge, mastership))
        self.act(edge, lambda _: mastership.check())

    def lost(self, connection: Connection) -> None:
        super().lost(connection)
        if connection.edge in self.seats and self.seats[connection.edge].connection is connection:
            self._vacate(connection.edge)

    def packets(self, connection: Connection, edge: int, packet_ins: list[bytes]) -> None:
        if (seat := self.seats.get(edge)) is not None and seat.connection is connection:
            seat.migration.packets(packet_ins)
            self._carry_out(seat)

    def _vacate(self, edge: int) -> None:
        self.act(edge, lambda migration: migration.give_up("the bridge has closed its connection"))
        self.seats.pop(edge, None)

    def _act(self, seat: Seat, event: Callable[[Migration], object]) -> None:
        if self.seats.get(seat.migration.edge) is seat:
            event(seat.migration)
            self._carry_out(seat)

    def _carry_out(self, seat: Seat) -> None:
        edge, connection, effects = seat.migration.edge, seat.connection, seat.migration.mastership.effects
        while effects:
            match effects.pop(0):
                case Answer(packet_ins):
                    self.requests[edge] += len(packet_ins)
                    super().packets(connection, edge, packet_ins)
                case Ask(requests):
                    replied = functools.partial(self._replied, seat, time.monotonic())
                    connection.ask(
                        (openflow.role_request(one.role, one.epoch), functools.partial(replied, one))
                        for one in requests
                    )
                case Barrier(token):
                    flushed = functools.partial(self._flushed, seat, token)
                    connection.ask([(openflow.message(openflow.Type.BARRIER_REQUEST), flushed)])
                case Mark(token, attempt):
                    connection.send(marker(token, attempt))
                case Wait(token, seconds):
                    waited = functools.partial(Migration.waited, token=token)
                    asyncio.get_running_loop().call_later(seconds, self._act, seat, waited)
                case Tell() as tell:
                    self.telling.notify(tell)
                case Ended() as ended:
                    self.ended.notify(ended)
                case Announce() as announce:
                    self._announce(seat, announce)

    def _announce(self, seat: Seat, announce: Announce) -> None:
        edge = seat.migration.edge
        self._registry.announce({edge: announce.master})
        (self.claimed if announce.master.controller == self._registry.name else self.overtaken).notify()
        if announce.inherited:
            self.audit(seat.connection)
            self.name_leader([edge])

    def _replied(self, seat: Seat, asked: float, request: Request, body: bytes | None) -> None:
        if request.why is Why.CHECK:
            seat.rtt = 1000 * (time.monotonic() - asked)
        reply = None if body is None else Reply(*openflow.parse_role(body))
        self._act(seat, lambda migration: migration.replied(request, reply, self._registry.names()))

    def _flushed(self, seat: Seat, token: bytes, _: bytes | None) -> None:
        self._act(seat, lambda migration: migration.flushed(token))
