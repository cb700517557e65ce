"""The agent's further connections to its bridge, which carry only tenants' frames.

The switch queues some 500 packet-ins for each connection, and drops the rest. It also reads its connections
in turn, 50 messages from each. With a lane for each tenant, a burst in either direction holds up only its own
tenant, and never another, the probes or the rules.
"""

import asyncio
import logging
from collections.abc import Callable
from pathlib import Path

from ...wire.layout import AGENT_ID
from ...wire.openflow import messages as openflow
from ...wire.openflow.switch import Switch
from ...wire.streams import dial_unix
from ..budgets.rules import LANES

log = logging.getLogger(__name__)

_BACKLOG = 4 << 20  # bytes


class Subscriber(Switch):
    """A connection to the bridge's management socket."""

    def __init__(self) -> None:
        super().__init__()
        self._greeted = asyncio.Event()

    async def connect(self, management: Path) -> None:
        await dial_unix(lambda: self, management)
        await self._greeted.wait()

    async def subscribe(self, management: Path, controller_id: int, removals: bool) -> None:
        await self.connect(management)
        self.send(openflow.subscribe(controller_id, removals))

    def ready(self) -> None:
        self._greeted.set()

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        self._greeted.set()


class _Lane(Subscriber):
    def __init__(self, received: Callable[[list[bytes]], None]) -> None:
        super().__init__()
        self.is_open = False
        self._received = received

    def packets(self, packet_ins: list[bytes]) -> None:
        self._received(packet_ins)


class Lanes:
    def __init__(
        self, received: Callable[[list[bytes]], None], opened: Callable[[], None], lost: Callable[[], None]
    ) -> None:
        self._received = received
        self._opened = opened
        self._lost = lost
        self._lanes: list[_Lane] = []
        self._tasks: list[asyncio.Task[None]] = []
        self._closed = False

    def are_open(self, tenants: int, management: Path) -> bool:
        """Opens those that are lacking, and a spare one, so that the next tenant need not wait."""
        while len(self._lanes) < min(tenants + 1, LANES) and not self._closed:
            self._lanes.append(lane := _Lane(self._received))
            self._tasks.append(asyncio.create_task(self._keep(lane, len(self._lanes), management)))
        return all(lane.is_open for lane in self._lanes[:tenants])

    def send(self, number: int, data: bytes) -> bool:
        """Returns False if there is no such lane. What would only add to a long queue is dropped."""
        if not 0 < number <= len(self._lanes) or not (lane := self._lanes[number - 1]).is_open:
            return False
        if lane.unsent() < _BACKLOG:
            lane.send(data)
        return True

    def close(self) -> None:
        self._closed = True
        for task in self._tasks:
            task.cancel()

    async def _keep(self, lane: _Lane, number: int, management: Path) -> None:
        try:
            await lane.subscribe(management, AGENT_ID + number, removals=False)
            await lane.barrier()
            lane.is_open = True
            self._opened()
            await lane.closed.wait()
        except OSError as error:
            log.debug("no lane to the bridge: %s", error)
        finally:
            lane.close()
        self._lost()
