"""Light stand-ins for edges. They speak the real link protocol and OpenFlow to a real central, and report
made-up hosts, but have no switch and no peer links. Figures that use them say so."""

import asyncio
import contextlib
from collections.abc import Iterable, Sequence
from pathlib import Path

from lazyctrl.bloom import BloomFilter, ip_key, mac_key
from lazyctrl.sim.bridge import BridgeConnection, packet_in
from lazyctrl.wire.layout import CONTROL_PORT, OPENFLOW_PORT, REASON, Reason
from lazyctrl.wire.links import messages as m
from lazyctrl.wire.links.link import Link
from lazyctrl.wire.openflow import actions
from lazyctrl.wire.openflow.messages import Type
from lazyctrl.wire.streams import dial
from lazyctrl.wire.tls.certificates import CONTROLLER, KEY
from lazyctrl.wire.tls.security import make_context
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


class StandInBridge(BridgeConnection):
    """A migration's marker goes to all of the switch's `connections`."""

    def __init__(self, datapath_id: int, connections: Iterable["StandInBridge"] = ()) -> None:
        super().__init__(datapath_id)
        self._connections = connections

    def received(self, kind: int, message: bytes) -> None:
        if kind == Type.PACKET_OUT and actions.set_field(REASON, Reason.MARKER) in message:
            frame = message[24 + int.from_bytes(message[16:18]) :]
            for connection in self._connections:
                connection.send(packet_in(REASON(Reason.MARKER), frame))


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
