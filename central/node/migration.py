"""ElastiCon's four-phase migration of one bridge, from its master A to another controller B.

1. B becomes equal, and so gets the packet-ins too.
2. A sends a marker. A answers what comes before it, and B will answer what comes after (gate.py).
3. A waits for a barrier, so that the switch has all its answers, and hands its state over.
4. B is written into the registry with a new epoch, and becomes master, which makes A a slave.

In the consistency configuration B holds its packet-ins until phase 4. In the performance configuration it
answers from the marker on. If anything fails, A takes a new epoch, after which B can no longer commit.
A commit whose answer is lost may still have happened, so both keep what they hold until the registry says
who has won.
"""

import asyncio
import contextlib
import math
import os
import time

import msgspec

from ...wire.openflow.messages import Role
from ..cluster.gate import State, marker
from ..cluster.messages import SwitchState
from .links import ControllerLinks
from .mastership import BridgeRole, Mastership

TIMEOUT = 3.0
_FIRST_WAIT = 0.05  # for a marker; each later attempt waits twice as long


class Migrations:
    def __init__(self, mastership: Mastership, links: ControllerLinks, eager: bool) -> None:
        self.retries = 0
        self._mastership = mastership
        self._registry = mastership.registry
        self._links = links
        self._eager = eager
        links.methods |= {"emigrate": self.emigrate, "start": self._start, "end": self._end}

    async def emigrate(self, edge: int, target: str, alone: bool) -> float:
        """Returns the seconds that it took."""
        bridge = self._mastership.roles.get(edge)
        if bridge is not None and bridge.settling is not None:
            await asyncio.wait([bridge.settling])
        if bridge is None or bridge.epoch is None or bridge.migration is not None:
            raise OSError(f"{self._mastership.name} is not serving that edge, or is already moving it")
        if not self._registry.store.healthy:
            raise OSError("no edge can migrate while etcd does not answer")
        started, revision = time.monotonic(), self._registry.master_revision(edge)
        bridge.migration = token = os.urandom(16)
        try:
            async with asyncio.timeout(TIMEOUT):
                await self._hand_over(edge, bridge, token, target, alone, revision)
        except (OSError, ValueError):
            if self._eager:
                bridge.gate.shut()  # B has been answering what was held
            with contextlib.suppress(OSError):
                await self._registry.appoint({edge: self._mastership.name}, revision=revision)
            await self._registry.until_changed(edge, revision, TIMEOUT)
            bridge.migration = None
            self._mastership.settle(edge)
            raise
        bridge.migration = bridge.epoch = None
        bridge.gate.shut()
        return time.monotonic() - started

    async def _hand_over(
        self, edge: int, bridge: BridgeRole, token: bytes, target: str, alone: bool, revision: int
    ) -> None:
        await self._links.call(target, "start", TIMEOUT, edge=edge, token=token, eager=self._eager)
        least = 0
        for attempt in range(256):
            if bridge.epoch is None:
                raise OSError("the edge was given to another controller meanwhile")
            if bridge.gate.state is not State.LEAVING:
                bridge.cut.clear()
                self._mastership.serve(edge, bridge, bridge.gate.leave(token, least))
            if bridge.gate.cut is None:
                bridge.connection.send(marker(token, attempt))
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(bridge.cut.wait(), _FIRST_WAIT * 2**attempt)
            if (cut := bridge.gate.cut) is not None:
                await bridge.connection.barrier()
                state = msgspec.to_builtins(SwitchState(bridge.answered, bridge.rate))
                handed = {
                    "edge": edge,
                    "token": token,
                    "cut": cut,
                    "revision": revision,
                    "alone": alone,
                    "state": state,
                }
                if await self._links.call(target, "end", TIMEOUT, **handed):
                    return
                least = cut + 1
            self.retries += 1

    async def _start(self, edge: int, token: bytes, eager: bool) -> None:
        bridge = self._mastership.roles.get(edge)
        if bridge is None:
            raise OSError(f"{self._mastership.name} has no connection to that bridge")
        bridge.migration, bridge.epoch, bridge.deadline = token, None, time.monotonic() + TIMEOUT
        bridge.gate.arrive(token, eager)
        asyncio.get_running_loop().call_later(TIMEOUT, self._expire, edge, bridge, token)
        await bridge.role(Role.EQUAL)

    def _expire(self, edge: int, bridge: BridgeRole, token: bytes) -> None:
        if bridge.migration is token and bridge.deadline != math.inf:
            self._mastership.give_up(edge, bridge)

    async def _end(
        self, edge: int, token: bytes, cut: int, revision: int, alone: bool, state: object
    ) -> bool:
        """Returns False if the marker was lost on its way here."""
        bridge = self._mastership.roles.get(edge)
        if bridge is None or bridge.migration != token:
            raise OSError(f"{self._mastership.name} has given the migration up")
        if not bridge.gate.cut_at(cut):
            await (
                bridge.connection.barrier()
            )  # the switch sent the marker to both at once, so before this reply
            if not bridge.gate.cut_at(cut):
                return False
        bridge.deadline = math.inf
        with contextlib.suppress(OSError):
            await self._registry.appoint({edge: self._mastership.name}, alone=alone, revision=revision)
        await self._registry.until_changed(edge, revision, 2 * TIMEOUT)
        if bridge.migration != token:
            raise OSError(f"{self._mastership.name} has given the migration up")
        if self._mastership.master_of(edge) != self._mastership.name:
            self._mastership.give_up(edge, bridge)
            raise OSError("the new master could not be written to etcd")
        handed = msgspec.convert(state, SwitchState)
        bridge.answered, bridge.rate, bridge.migration = handed.answered, handed.rate, None
        self._mastership.settle(edge)
        assert bridge.settling is not None
        await asyncio.wait([bridge.settling])
        return True
