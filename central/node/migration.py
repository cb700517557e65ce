"""Carries the steps of migrations between controllers, and gives up those that take too long.

A controller of revision 0 takes the steps as calls, and as target writes itself into etcd before it claims
the bridge. So does a later one for such a source, which relies on that record.
"""

import asyncio
import os
import time
from collections.abc import Mapping

from ..cluster.messages import Handoff
from ..cluster.migration import Arriving, Ended, Migration, Tell
from ..cluster.records import Master
from .links import ControllerLinks
from .registry import Registry
from .roles import Roles

TIMEOUT = 3.0


class Migrations:
    def __init__(self, roles: Roles, registry: Registry, links: ControllerLinks, eager: bool) -> None:
        self._roles = roles
        self._registry = registry
        self._links = links
        self._eager = eager
        self._outcomes: dict[bytes, asyncio.Future[str | None]] = {}
        self._alone: dict[bytes, bool] = {}
        self._deadlines: dict[int, tuple[bytes, float]] = {}
        links.methods |= {"emigrate": self.emigrate, "start": self._start, "end": self._end}
        roles.telling.listen(self._tell)
        roles.ended.listen(self._ended)

    async def emigrate(self, edge: int, target: str, alone: bool, by: str = "") -> float:
        """Returns the seconds that it took."""
        address = self._registry.address_of(target)
        if edge not in self._roles.seats or not address:
            raise OSError(f"{self._registry.name} has no connection to that bridge, or to {target}")
        if self._is_old(target):
            await self._registry.until_recorded(edge, TIMEOUT)
        started, token = time.monotonic(), os.urandom(16)
        outcome = self._outcomes[token] = asyncio.get_running_loop().create_future()
        self._alone[token] = alone
        try:
            master = Master(target, 0, alone, by)
            self._roles.act(edge, lambda migration: migration.leave(master, address, token, self._eager))
            self._deadlines[edge] = token, started + TIMEOUT
            if failure := await asyncio.wait_for(outcome, 2 * TIMEOUT):
                raise OSError(failure)
        finally:
            del self._outcomes[token], self._alone[token]
        return time.monotonic() - started

    def is_under_way(self) -> bool:
        return any(seat.migration.move for edge in self._deadlines if (seat := self._roles.seats.get(edge)))

    def told(self, peer: str, handoff: Handoff) -> None:
        if handoff.step == "start":
            if handoff.edge not in self._roles.seats:
                self._links.send(peer, Handoff(handoff.edge, handoff.token, "abort"))
            self._deadlines[handoff.edge] = handoff.token, time.monotonic() + TIMEOUT
        self._roles.act(handoff.edge, lambda migration: migration.told(peer, handoff))

    def tick(self, live: Mapping[str, object]) -> None:
        for edge, (token, deadline) in list(self._deadlines.items()):
            move = self._roles.seats[edge].migration.move if edge in self._roles.seats else None
            if move is None:
                del self._deadlines[edge]
            elif (move.token == token and time.monotonic() > deadline) or (
                move.peer and move.peer not in live
            ):
                self._give_up(edge, move.token, f"{move.peer} or the bridge does not answer")

    def _give_up(self, edge: int, token: bytes, cause: str) -> None:
        self._roles.act(
            edge, lambda one: one.give_up(cause) if one.move and one.move.token == token else None
        )

    def _ended(self, ended: Ended) -> None:
        if (outcome := self._outcomes.get(ended.token)) is not None and not outcome.done():
            outcome.set_result(ended.failure)

    def _tell(self, tell: Tell) -> None:
        if self._is_old(tell.controller):
            self._links.tasks.spawn(self._call(*tell))
        else:
            self._links.send(*tell)

    # Revision 0.

    def _is_old(self, name: str) -> bool:
        return name in self._links.known and not self._links.revision_of(name)

    async def _call(self, peer: str, handoff: Handoff) -> None:
        edge, token = handoff.edge, handoff.token
        try:
            if handoff.step == "start":
                await self._links.call(peer, "start", TIMEOUT, edge=edge, token=token, eager=handoff.eager)
                self._roles.act(edge, lambda migration: migration.waited(token))  # it sends no marker itself
            elif handoff.step == "end":
                handed = {
                    "cut": handoff.cut,
                    "alone": self._alone.get(token, False),
                    "state": {"rate": handoff.rate},
                }
                revision = self._registry.master_revision(edge)
                if not await self._links.call(
                    peer, "end", TIMEOUT, edge=edge, token=token, revision=revision, **handed
                ):
                    self.told(peer, Handoff(edge, token, "retry", cut=handoff.cut))
        except (OSError, ValueError) as error:
            self._give_up(edge, token, str(error))

    async def _start(self, edge: int, token: bytes, eager: bool) -> None:
        self.told("", Handoff(edge, token, "start", eager=eager))
        await self._arrival(edge, token)

    async def _end(
        self, edge: int, token: bytes, cut: int, revision: int, alone: bool, state: Mapping[str, float]
    ) -> bool:
        """Returns False if the marker was lost on its way here."""
        self.told("", Handoff(edge, token, "end", cut=cut, rate=float(state.get("rate", 0))))
        migration = await self._arrival(edge, token)
        if not migration.mastership.gate.cut_at(cut):
            return False
        if not await self._registry.record_first(edge, revision, alone):
            self._give_up(edge, token, "")
            raise OSError("the new master could not be written to etcd")
        if edge in self._roles.seats:
            await self._roles.seats[edge].connection.barrier()
        return True

    async def _arrival(self, edge: int, token: bytes) -> Migration:
        """Once the switch has dealt with all that was sent to it."""
        if (seat := self._roles.seats.get(edge)) is not None:
            await seat.connection.barrier()
            if isinstance(move := seat.migration.move, Arriving) and move.token == token:
                return seat.migration
        raise OSError(
            f"{self._registry.name} has no connection to that bridge, or has given the migration up"
        )
