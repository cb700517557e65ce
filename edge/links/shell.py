"""An agent without its switch: the decisions of `Edge`, joined to central, the peers and the clock.

It ticks at every keep-alive interval only while the edge is *alert*: while there is traffic, or anything is
in doubt. Otherwise it *rests* for two seconds between ticks, and any event that makes it alert wakes it.

The daemon adds Open vSwitch to this. The protocol simulation and the benchmarks add a model of it.
"""

import asyncio
import contextlib
from collections.abc import Sequence
from pathlib import Path

from ...wire.links import messages as m
from ...wire.service import Alarm
from ...wire.system import System
from ...wire.tls.security import Security
from ..core import Edge
from .control import Control
from .mesh import Mesh
from .relay import Relay

REST = 2.0  # seconds


class Shell:
    def __init__(
        self, edge: Edge, centrals: Sequence[str], management: Path, security: Security, system: System
    ) -> None:
        self.edge = edge
        self._system = system
        self._revoked = 0  # how many keys were, at the last flush
        security.revoked = edge.config.revoked
        self._control = Control(edge, self._identity, centrals, management, security, system, self.flush)
        self._mesh = Mesh(edge, security, system, self.flush)
        self._relay = Relay(edge, system, lambda: self._control.central)
        self._alarm = Alarm(edge.timers, self.flush)
        self._servers: list[object] = []
        self._awake = asyncio.Event()
        self._awake.set()

    def flush(self) -> None:
        """Call after each batch of events."""
        self.edge.settle(asyncio.get_running_loop().time())
        if self._revoked != len(self.edge.config.revoked):
            self._revoked = len(self.edge.config.revoked)
            self._mesh.close_revoked()
        self._update_switch()
        self._control.carry_out()
        self._mesh.carry_out()
        self.edge.outbox.clear()
        self._alarm.set()
        if not self._awake.is_set() and self._is_alert():
            self._awake.set()

    async def pause(self, seconds: float) -> None:
        """For the agent's other jobs: until a multiple of this period, or of a rest if that is longer."""
        await self._system.next_tick(seconds if self._is_alert() else max(seconds, REST))

    def _is_alert(self) -> bool:
        return not self._control.is_well or self.edge.is_alert(asyncio.get_running_loop().time())

    def _identity(self) -> m.Identity:
        raise NotImplementedError

    def _update_switch(self) -> None:
        """Gives the switch its rules, and the outbox's frames and signals."""
        raise NotImplementedError

    def _check_switch(self, now: float) -> None:
        """Called at each tick, to tell the edge whether its switch answers."""

    async def _listen(self) -> None:
        self._servers += [await self._mesh.listen(), *await self._relay.listen()]

    async def _keep_linked(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._control.run())
            tasks.create_task(self._keep_time())

    async def _keep_time(self) -> None:
        loop = asyncio.get_running_loop()
        while True:
            await self._until_tick()
            self._check_switch(loop.time())
            self.edge.tick(loop.time())
            self._mesh.tick(loop.time())
            self._control.tick(loop.time())
            self.flush()

    async def _until_tick(self) -> None:
        """The last tick's keep-alives have had one interval to be answered before a rest begins."""
        interval = self.edge.config.settings.keepalive
        await self._system.next_tick(interval)
        if interval < REST / 2 and not self._is_alert():
            self._awake.clear()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(REST - self._system.time_of_day() % REST):
                    await self._awake.wait()
                await self._system.next_tick(interval)
            self._awake.set()
