"""Carries a ring neighbour's links to central. Only bytes pass, so TLS stays end to end."""

import asyncio
import functools
from collections.abc import Callable

from ...wire.addresses import address_of, dotted
from ...wire.layout import RELAY_PORTS
from ...wire.streams import Pipe
from ...wire.system import System
from ..core import Edge

MAX_RELAYED = 32


class _Caller(Pipe):
    def __init__(self, called: Callable[["_Caller", str], None]) -> None:
        super().__init__()
        self._called = called

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        if peer := transport.get_extra_info("peername"):
            self._called(self, peer[0])


class Relay:
    def __init__(self, edge: Edge, system: System, central: Callable[[], str | None]) -> None:
        self._edge = edge
        self._system = system
        self._central = central
        self._tasks: set[asyncio.Task[None]] = set()

    async def listen(self) -> list[object]:
        return [
            await self._system.listen(
                functools.partial(_Caller, functools.partial(self._called, port)),
                dotted(self._edge.address),
                own,
            )
            for port, own in RELAY_PORTS.items()
        ]

    def _called(self, port: int, caller: Pipe, remote: str) -> None:
        central = self._central()
        if (
            central is None
            or address_of(remote) not in self._edge.config.roster
            or len(self._tasks) >= MAX_RELAYED
        ):
            caller.close()
            return
        task = asyncio.create_task(self._carry(caller, central, port))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def _carry(self, caller: Pipe, central: str, port: int) -> None:
        try:
            caller.join(await self._system.dial(Pipe, central, port))
            await caller.closed.wait()
        except OSError:
            caller.close()
