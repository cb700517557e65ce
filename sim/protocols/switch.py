"""A model of an edge's switch: the rules that the protocols depend on, and its connection to central."""

import asyncio
import contextlib
from dataclasses import dataclass, field

from ...edge.failover.detours import Leg
from ...edge.hosts.ports import HostKey
from ...wire.addresses import dotted
from ...wire.layout import OPENFLOW_PORT
from ..bridge import BridgeConnection
from .network import CENTRAL, MANAGEMENT, Network, Program

_BACKOFF, _INACTIVITY_PROBE = 1.0, 5.0


@dataclass
class Tables:
    """Of a switch's rules, those that the control protocols depend on."""

    heard: set[tuple[HostKey, int]] = field(default_factory=set)  # each with its port
    shared: set[HostKey] = field(default_factory=set)
    announced: dict[HostKey, int] = field(default_factory=dict)
    via: dict[int, int] = field(default_factory=dict)
    legs: dict[int, Leg] = field(default_factory=dict)


class Switch:
    """One run of ovs-vswitchd. `tables` is None while it is empty."""

    def __init__(self, network: Network, address: int) -> None:
        self.tables: Tables | None = None
        self.program = Program(network, address)
        self._address = address
        self._connection: BridgeConnection | None = None
        self.program.process.run_main(self._run())

    def send(self, data: bytes) -> None:
        """To central."""
        if self._connection is not None:
            self._connection.send(data)

    def _accept(self) -> BridgeConnection:
        return BridgeConnection(self._address)

    async def _run(self) -> None:
        await self.program.listen(self._accept, "", MANAGEMENT)
        while True:
            with contextlib.suppress(OSError):
                self._connection = await self.program.dial(self._accept, dotted(CENTRAL), OPENFLOW_PORT)
                await self._hold(self._connection)
            await asyncio.sleep(_BACKOFF)

    async def _hold(self, connection: BridgeConnection) -> None:
        """As Open vSwitch does: an echo request after a silence, and a new connection after another."""
        while not connection.closed.is_set():
            await asyncio.sleep(_BACKOFF)
            if connection.silence() > 2 * _INACTIVITY_PROBE:
                connection.close()
            elif connection.silence() > _INACTIVITY_PROBE:
                connection.ping()
