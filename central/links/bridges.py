"""Central's OpenFlow connections: one for each bridge, the newest."""

import asyncio
import contextlib
import logging
from collections.abc import Callable
from typing import cast

from ...wire.addresses import address_of
from ...wire.errors import ProtocolError
from ...wire.layout import CENTRAL_ID, CENTRALS_TABLES
from ...wire.openflow import messages as openflow
from ...wire.openflow.switch import Switch
from ...wire.tls.certificates import Certified
from ...wire.tls.security import Security, certified
from ..core import Central

log = logging.getLogger(__name__)

AUDIT_DELAY = 3.0  # lets the other edges report what has changed while central was away
_SILENT_TICKS, _SWEEP_TICKS = 200, 50
_FLOOD_GATHERING = 0.02


class Connection(Switch):
    def __init__(self, owner: "Bridges") -> None:
        super().__init__()
        self.edge: int | None = None
        self.remote = 0
        self._certified: Certified | None = None
        self.silence = 0
        self._owner = owner

    @property
    def credentials(self) -> tuple[int | None, str | None]:
        """Under TLS a datapath id counts only together with the name in the certificate."""
        return self.datapath_id, self._certified.name if self._certified else None

    def certified(self) -> Certified | None:
        return self._certified

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        if peer := cast("tuple[str, int] | None", transport.get_extra_info("peername")):
            self.remote = address_of(peer[0])
        self._certified = certified(transport)
        self._owner.connections[self] = None

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        self._owner.lost(self)

    def ready(self) -> None:
        self.send(openflow.subscribe(CENTRAL_ID, removals=False))
        self._owner.ready(self)

    def packets(self, packet_ins: list[bytes]) -> None:
        if self.edge is not None:
            self._owner.packets(self, self.edge, packet_ins)

    def event(self, kind: int, data: bytes) -> None:
        if not openflow.is_slave_error(data):  # answers that were under way when the master changed
            super().event(kind, data)


class Bridges:
    """A bridge may connect before its agent does. It is served once the agent has named it."""

    def __init__(self, central: Central, security: Security, flush: Callable[[], None]) -> None:
        self.connections: dict[Connection, None] = {}
        self._central = central
        self._security = security
        self._flush = flush
        self._by_datapath: dict[tuple[int | None, str | None], Connection] = {}
        self._by_edge: dict[int, Connection] = {}
        self._gathering = False
        self._ticks = 0
        self._audits: set[asyncio.Task[None]] = set()

    def accept(self) -> Switch:
        return Connection(self)

    def bind(self, edge: int) -> None:
        identity = self._central.edges[edge]
        connection = self._by_datapath.get(
            (int.from_bytes(identity.datapath_id), identity.name if identity.key else None)
        )
        old = self._by_edge.get(edge)
        if connection is None or connection is old:
            return
        if old is not None:
            old.close()
        connection.edge, self._by_edge[edge] = edge, connection
        relayed = connection.remote != edge and connection.remote in self._central.edges
        self._central.wheel.bridge_connected(edge, relayed)
        self.bound(edge, connection)

    def bound(self, edge: int, connection: Connection) -> None:
        self.audit(connection)

    def audit(self, connection: Connection) -> None:
        audit = asyncio.create_task(self._audit(connection))
        self._audits.add(audit)
        audit.add_done_callback(self._audits.discard)

    def close_revoked(self) -> None:
        self._security.close_revoked(self.connections)

    def ready(self, connection: Connection) -> None:
        self._security.admit(connection.certified())
        old = self._by_datapath.get(connection.credentials)
        self._by_datapath[connection.credentials] = connection
        if old is not None:
            old.close()
        if connection.datapath_id in self._central.edges.by_datapath:
            self.bind(self._central.edges.by_datapath[connection.datapath_id])

    def lost(self, connection: Connection) -> None:
        self.connections.pop(connection, None)
        if self._by_datapath.get(connection.credentials) is connection:
            del self._by_datapath[connection.credentials]
        if connection.edge is not None and self._by_edge.get(connection.edge) is connection:
            del self._by_edge[connection.edge]
            self._central.wheel.bridge_lost(connection.edge)

    def packets(self, connection: Connection, edge: int, packet_ins: list[bytes]) -> None:
        router, identity, now = (
            self._central.router,
            self._central.edges.get(edge),
            asyncio.get_running_loop().time(),
        )
        try:
            passed, throttles = router.police(identity, packet_ins, now) if identity else (packet_ins, b"")
            connection.send(throttles + router.answer(edge, passed, now))
        except ValueError as error:
            raise ProtocolError(f"malformed packet-in: {error}") from None
        if router.floods and not self._gathering:
            self._flood()
        elif router.wishes:
            self._flush()

    def _flood(self) -> None:
        """A flood is a write to each of the tenant's edges, so those that soon follow it go together."""
        self._gathering = bool(self._central.router.floods)
        if self._gathering:
            self._flush()
            asyncio.get_running_loop().call_later(_FLOOD_GATHERING, self._flood)

    def tick(self) -> None:
        """Pings the bridges that the wheel doubts, and now and then closes silent connections."""
        wheel = self._central.wheel
        for edge in wheel.watched:
            if (connection := self._by_edge.get(edge)) is not None:
                heard, connection.heard = connection.heard, False
                if wheel.check_bridge(edge, heard):
                    connection.ping()
        self._ticks += 1
        for connection in list(self.connections) if self._ticks % _SWEEP_TICKS == 0 else ():
            if connection.edge not in wheel.liveness:
                connection.silence = 0 if connection.heard else connection.silence + _SWEEP_TICKS
                connection.heard = False
                connection.ping()
            elif connection.edge is not None:
                connection.silence = wheel.liveness[connection.edge].bridge_silence or 0
            if connection.silence > _SILENT_TICKS:
                connection.close()

    def carry_out(self) -> None:
        for edge, data in self._central.outbox.bridges:
            if edge in self._by_edge:
                self._by_edge[edge].send(data)
        for edge in self._central.outbox.barriers:
            if edge in self._by_edge:
                self._await_barrier(edge)

    def _await_barrier(self, edge: int) -> None:
        def done(reply: asyncio.Future[bytes]) -> None:
            if reply.exception() is None:
                self._central.pusher.preloaded(edge)
                self._flush()

        self._by_edge[edge].barrier().add_done_callback(done)

    async def _audit(self, connection: Connection) -> None:
        await asyncio.sleep(AUDIT_DELAY)
        with contextlib.suppress(OSError, ValueError):
            for table in sorted(CENTRALS_TABLES):
                flows = openflow.parse_flows(await connection.request(openflow.flows_request(table)))
                connection.send(self._central.router.corrections(flows))
