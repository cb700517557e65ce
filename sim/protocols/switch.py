"""A model of an edge's switch: the rules that the protocols depend on, and its connection to central."""

import asyncio
import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field

from ...edge.failover.detours import Leg
from ...edge.hosts.ports import HostKey
from ...wire.addresses import dotted
from ...wire.layout import FLAGS, OPENFLOW_PORT, ORIGIN, PEER, REASON, TENANT, Context, Flag, Reason, Table
from ...wire.notifier import Notifier
from ...wire.openflow.actions import jumps
from ...wire.openflow.fields import IN_PORT, Field
from ...wire.openflow.messages import Type
from ..bridge import BridgeConnection, packet_in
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
    headless: bool = False
    is_confirmed: bool = False


class _Connection(BridgeConnection):
    def __init__(self, address: int, answered: Callable[[Context, bytes, bool], None]) -> None:
        super().__init__(address)
        self._answered = answered

    def received(self, kind: int, message: bytes) -> None:
        if kind == Type.PACKET_OUT:
            end = 24 + int.from_bytes(message[16:18])
            steps = message[24:end]
            tenant, peer = (_value_set(steps, field) for field in (TENANT, PEER))
            context = Context(0, tenant, Reason.ANSWERED, peer=peer)
            self._answered(context, message[end:], Table.ANSWER in jumps(steps))


def _value_set(steps: bytes, field: Field) -> int:
    return int.from_bytes(steps.partition(field(0)[:4])[2][:4])


class Switch:
    """One run of ovs-vswitchd. `tables` is None while it is empty. Each unicast frame is a miss."""

    def __init__(self, network: Network, address: int) -> None:
        self.tables: Tables | None = None
        self.to_agent: Notifier[[Context, bytes]] = Notifier()
        self.to_peer: Notifier[[int, int, bytes]] = Notifier()  # the edge, the tenant and the frame
        self.program = Program(network, address)
        self._address = address
        self._connection: BridgeConnection | None = None
        self.program.process.run_main(self._run())

    def request(self, context: Context, frame: bytes) -> None:
        """As from the table PUNT on."""
        if (tables := self.tables) is None:
            return
        if tables.headless and context.has(Flag.AGENT):
            self.to_agent.notify(context._replace(flags=context.flags | Flag.BYPASSED.bit), frame)
            return
        if not tables.is_confirmed:
            context = context._replace(flags=context.flags & ~Flag.AGENT.bit)
        if self._connection is not None:
            match = IN_PORT(context.in_port) + TENANT(context.tenant) + REASON(context.reason)
            self._connection.send(packet_in(match + FLAGS(context.flags) + ORIGIN(context.origin), frame))
        self.to_agent.notify(
            context if context.has(Flag.AGENT) else context._replace(reason=Reason.REQUESTED), frame
        )

    def _answered(self, context: Context, frame: bytes, is_awaited: bool) -> None:
        if self.tables is None or (is_awaited and context.peer and self.tables.headless):
            return
        if context.peer:
            self.to_peer.notify(context.peer, context.tenant, frame)
        if is_awaited:
            self.to_agent.notify(context, frame)

    def _accept(self) -> BridgeConnection:
        return _Connection(self._address, self._answered)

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
