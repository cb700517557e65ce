"""Light stand-ins for edges. They speak the real link protocol and OpenFlow to a real central, and report
made-up hosts, but have no switch and no peer links. Figures that use them say so."""

import asyncio
import contextlib
import struct
from collections.abc import Iterable, Sequence
from pathlib import Path

from lazyctrl.bloom import BloomFilter, ip_key, mac_key
from lazyctrl.wire.layout import CONTROL_PORT, OPENFLOW_PORT, REASON, Reason
from lazyctrl.wire.links import messages as m
from lazyctrl.wire.links.link import Link
from lazyctrl.wire.openflow import actions
from lazyctrl.wire.openflow import messages as openflow
from lazyctrl.wire.openflow.messages import Role, Type
from lazyctrl.wire.streams import dial
from lazyctrl.wire.tls.security import CONTROLLER, KEY, make_context
from lazyctrl.wire.tls.signatures import KeySigner
from lazyctrl.wire.tls.signer import Signer

FIRST_ADDRESS = 0xC6120A01  # 198.18.10.1
TENANT_SIZE = 50
_ATTEMPTS = 30


def host(number: int, tenant: int) -> m.Host:
    return m.Host(tenant, b"\x02\x00" + number.to_bytes(4), ((0x0A000000 + number).to_bytes(4),))


def spread_hosts(edges: int, hosts: int, tenant_size: int = TENANT_SIZE) -> list[list[m.Host]]:
    """Host n is on edge n mod `edges`, so a tenant's hosts are all on different edges: the costly case."""
    return [[host(n, 1 + n // tenant_size) for n in range(edge, hosts, edges)] for edge in range(edges)]


def packet_in(match: bytes, frame: bytes) -> bytes:
    """For a table miss, as ovs-testcontroller wants."""
    head = struct.pack("!IHBBQ", openflow.NO_BUFFER, len(frame), 0, 0, 0)
    return openflow.message(Type.PACKET_IN, head + openflow.pack_match(match) + bytes(2) + frame)


class StandInBridge(asyncio.Protocol):
    """Answers what a controller asks of a switch, and takes no notice of its rules.

    A migration's marker goes to all of the switch's `connections`.
    """

    def __init__(self, datapath_id: int, connections: Iterable["StandInBridge"] = ()) -> None:
        self._connections = connections
        self.role, self.generation = Role.EQUAL, 0
        self.greeted = asyncio.Event()
        self._datapath_id = datapath_id
        self._unread = b""

    def connection_made(self, transport) -> None:
        self.transport = transport
        transport.write(openflow.message(Type.HELLO))

    def data_received(self, data: bytes) -> None:
        self._unread += data
        while len(self._unread) >= 8 and len(self._unread) >= (size := int.from_bytes(self._unread[2:4])):
            message, self._unread = self._unread[:size], self._unread[size:]
            if (body := self._answer(message[1], message[8:])) is not None:
                self.transport.write(openflow.message(message[1] + 1, body, int.from_bytes(message[4:8])))

    def _answer(self, kind: int, body: bytes) -> bytes | None:
        if kind == Type.FEATURES_REQUEST:
            self.greeted.set()
            return struct.pack("!QIB11x", self._datapath_id, 0, 254)
        if kind == Type.ROLE_REQUEST:
            if (asked := openflow.parse_role(body))[0] != Role.NO_CHANGE:
                self.role, self.generation = asked
            return struct.pack("!I4xQ", self.role, self.generation)
        if kind == Type.PACKET_OUT and actions.set_field(REASON, Reason.MARKER) in body:
            for connection in self._connections:
                connection.transport.write(
                    packet_in(REASON(Reason.MARKER), body[16 + int.from_bytes(body[8:10]) :])
                )
        return {
            Type.ECHO_REQUEST: body,
            Type.BARRIER_REQUEST: b"",
            Type.MULTIPART_REQUEST: body[:2] + bytes(6),
        }.get(kind)


class StandIn:
    def __init__(self, number: int, hosts: Sequence[m.Host], certificates: Path | None = None) -> None:
        self.address = FIRST_ADDRESS + number
        self.identity = m.Identity(
            f"s{number}",
            self.address,
            (0x024C << 32 | self.address).to_bytes(6),
            self.address.to_bytes(8),
            port_misses=10**6,
            tenant_misses=10**6,  # central checks them as it does a real edge's
        )
        self.hosts = list(hosts)
        self.assigned = asyncio.Event()
        self.bridges: dict[str, StandInBridge] = {}
        self.designated = self.address
        self.report_interval = m.Settings().report_interval
        self._tls = certificates and make_context(certificates, CONTROLLER, server=False)
        self._signer = KeySigner(certificates / KEY) if certificates else Signer()
        self._version = 1
        self._link: Link | None = None

    async def connect(self, controllers: Sequence[str]) -> None:
        """Of a cluster, all but the leader refuse the agent."""
        for controller in controllers:
            self.bridges[controller] = await self._dial(
                lambda: StandInBridge(self.address, self.bridges.values()), controller, OPENFLOW_PORT
            )
            link = await self._dial(lambda: Link(self._received, lambda _: None), controller, CONTROL_PORT)
            link.send(m.Hello(self.identity))

    def add_host(self, new: m.Host) -> m.State:
        self.hosts.append(new)
        self._version += 1
        return m.State((m.Report(self._advert(), self._version, self._version - 1, (new,)),))

    def pass_on(self, member: "StandIn", state: m.State) -> None:
        """As a designated switch does: under TLS, with the member's signature for central to check."""
        self._link.send(member._signer.seal(member.address, state))

    async def _dial(self, make, controller: str, port: int):
        """Tries again as an agent does, since a busy machine overruns the time allowed for connecting."""
        for _ in range(_ATTEMPTS):
            with contextlib.suppress(TimeoutError):
                return await dial(make, controller, port, tls=self._tls)
        raise TimeoutError(f"{self.identity.name} cannot reach {controller}")

    def _advert(self) -> m.Advert:
        keys = [
            key
            for one in self.hosts
            for key in (mac_key(one.tenant, one.mac), ip_key(one.tenant, one.ips[0]))
        ]
        tenants = tuple(sorted({one.tenant for one in self.hosts}))
        return m.Advert(self.address, self._version, BloomFilter.of(keys).encode(), tenants)

    def _received(self, link: Link, message: m.Message) -> None:
        if isinstance(message, m.CentralKeepAlive):
            self.report_interval = m.Settings().report_interval * message.interval / m.Settings().keepalive
            link.send(m.EdgeKeepAlive(self._version, ready=True))
        elif isinstance(message, m.Welcome | m.Resync):
            self._link = link
            link.send(m.Report(self._advert(), self._version, None, tuple(self.hosts)))
        elif isinstance(message, m.Assignment):
            self.designated = message.group[0]
            self.assigned.set()


async def connect_all(stand_ins: Sequence[StandIn], controllers: Sequence[str], timeout: float = 600) -> None:
    """A few at a time: in one process, a crowd's handshakes would use up each other's time to connect."""
    await asyncio.sleep(0.01)  # the loop's clock, and so every timeout, is stale after blocking work
    slots = asyncio.Semaphore(8)

    async def connect(stand_in: StandIn) -> None:
        async with slots:
            await stand_in.connect(controllers)
        await stand_in.assigned.wait()

    await asyncio.wait_for(asyncio.gather(*map(connect, stand_ins)), timeout)
