"""Light stand-ins for edges. They speak the real link protocol and OpenFlow to a real central, and report
made-up hosts, but have no switch, and call each other in place of peer links. Figures that use them say so.

To a central of an earlier release they behave as its own agents did.
"""

import asyncio
import contextlib
import random
import time
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

from benchmarks.loopback import Loopback
from lazyctrl.bloom import BloomFilter, ip_key, mac_key
from lazyctrl.edge.group.designated import Designated
from lazyctrl.edge.outbox import Outbox
from lazyctrl.sim.bridge import BridgeConnection, packet_in
from lazyctrl.wire.addresses import dotted
from lazyctrl.wire.layout import CONTROL_PORT, OPENFLOW_PORT, REASON, Reason
from lazyctrl.wire.links import messages as m
from lazyctrl.wire.links.link import Link
from lazyctrl.wire.openflow import actions
from lazyctrl.wire.openflow.messages import Type
from lazyctrl.wire.streams import dial
from lazyctrl.wire.system import System
from lazyctrl.wire.tls.certificates import CONTROLLER, KEY
from lazyctrl.wire.tls.security import make_context
from lazyctrl.wire.tls.signatures import KeySigner
from lazyctrl.wire.tls.signer import Signer

FIRST_ADDRESS = 0xC6120A01  # 198.18.10.1
TENANT_SIZE = 50
_ATTEMPTS = 30
_OPENFLOW = {kind.value: kind.name for kind in Type}


def host(number: int, tenant: int) -> m.Host:
    return m.Host(tenant, b"\x02\x00" + number.to_bytes(4), ((0x0A000000 + number).to_bytes(4),))


def spread_hosts(edges: int, hosts: int, tenant_size: int = TENANT_SIZE) -> list[list[m.Host]]:
    """Host n is on edge n mod `edges`, so a tenant's hosts are all on different edges: the costly case."""
    return [[host(n, 1 + n // tenant_size) for n in range(edge, hosts, edges)] for edge in range(edges)]


class StandInBridge(BridgeConnection):
    """A migration's marker goes to all of the switch's `connections`."""

    is_locked = False  # all its ports

    def __init__(
        self, datapath_id: int, connections: Iterable["StandInBridge"] = (), tally: Counter | None = None
    ) -> None:
        super().__init__(datapath_id)
        self._connections = connections
        self._tally = Counter() if tally is None else tally

    def send(self, data: bytes) -> None:
        self._tally[_OPENFLOW.get(data[1], "OTHER")] += 1
        super().send(data)

    def received(self, kind: int, message: bytes) -> None:
        self._tally[_OPENFLOW.get(kind, "OTHER")] += 1
        if kind == Type.PACKET_OUT and actions.set_field(REASON, Reason.MARKER) in message:
            frame = message[24 + int.from_bytes(message[16:18]) :]
            for connection in self._connections:
                connection.send(packet_in(REASON(Reason.MARKER), frame))


class Crowd(dict[int, "StandIn"]):
    """Stand-ins that can reach each other, by address. `tally` counts the messages to and from central."""

    def __init__(self) -> None:
        super().__init__()
        self.tally: Counter[str] = Counter()

    async def keep_time(self) -> None:
        while True:
            await System().next_tick(m.Settings().keepalive)
            now = time.monotonic()
            for stand_in in self.values():
                stand_in.tick(now)


class StandIn:
    """`filters` are the adverts that it holds, and `flows` the new flows that it has yet to report."""

    def __init__(
        self,
        number: int,
        hosts: Sequence[m.Host],
        certificates: Path | None = None,
        crowd: Crowd | None = None,
    ) -> None:
        self.address = FIRST_ADDRESS + number
        self.identity = m.Identity(
            f"s{number}",
            self.address,
            (0x024C << 32 | self.address).to_bytes(6),
            self.address.to_bytes(8),
            port_misses=10**6,
            tenant_misses=10**6,  # central checks them as it does a real edge's
            revision=m.REVISION,
        )
        self.hosts = list(hosts)
        self.source: str | None = None  # to dial from, where this machine has the stand-in's address
        self.assigned = asyncio.Event()
        self.bridges: dict[str, StandInBridge] = {}
        self.filters: dict[int, m.Advert] = {}
        self.flows: Counter[int] = Counter()
        self._crowd = Crowd() if crowd is None else crowd
        self._crowd[self.address] = self
        self._group: tuple[int, ...] = (self.address,)
        self._on_demand: set[int] = set()
        self._tls = certificates and make_context(certificates, CONTROLLER, server=False)
        self._signer = KeySigner(certificates / KEY) if certificates else Signer()
        self._outbox = Outbox()
        self._batch = Designated(self._outbox)
        self._version = self._told_version = 1
        self._quiet = self._expects = False
        self._report_interval = m.Settings().report_interval
        self._report_due = 0.0
        self._link: Link | None = None

    async def connect(self, controllers: Sequence[str]) -> None:
        """Of a cluster, all but the leader refuse the agent."""
        for controller in controllers:
            self.bridges[controller] = await self._dial(
                lambda: StandInBridge(self.address, self.bridges.values(), self._crowd.tally),
                controller,
                OPENFLOW_PORT,
            )
            link = await self._dial(lambda: Link(self._received, lambda _: None), controller, CONTROL_PORT)
            link.send(m.Hello(self.identity))

    def request(self, match: bytes, frame: bytes) -> None:
        next(iter(self.bridges.values())).send(packet_in(match, frame))
        self._expects = True

    def change_host(self, host: m.Host) -> None:
        """It arrives, or leaves if it is here."""
        leaves = host in self.hosts
        (self.hosts.remove if leaves else self.hosts.append)(host)
        self._version += 1
        news = {"gone": ((host.tenant, host.mac),)} if leaves else {"hosts": (host,)}
        self._report(m.State((m.Report(self._advert(), self._version, self._version - 1, **news),)))
        self._expects |= self._group[0] == self.address

    def tick(self, now: float) -> None:
        if self._link is None:
            return
        if (asks := self._expects and self._quiet) or self._told_version != self._version:
            self._keepalive(asks)
        if now >= self._report_due:
            self._report_due = now + self._report_interval * (1 if self._report_due else random.random())
            self._batch.report_flows()
            self._send(*self._outbox.central)
            self._outbox.clear()
            if self.flows:
                self._report(m.State(flows={self.address: dict(self.flows)}))
                self.flows.clear()

    def _report(self, state: m.State) -> None:
        self._crowd.get(self._group[0], self).pass_on(self._signer.seal(self.address, state))

    def pass_on(self, state: m.State) -> None:
        """As a designated switch."""
        if self._quiet and state.sealed:
            self._batch.gather_sealed(*state.sealed)
            self._batch.report_hosts()
            self._send(*self._outbox.central)
            self._outbox.clear()
        else:
            self._send(state)

    def _send(self, *messages: m.Message) -> None:
        if messages:
            self._crowd.tally.update(type(message).__name__ for message in messages)
            self._link.send(*messages)

    def _held(self) -> m.HeldGuests:
        return m.HeldGuests(
            {edge: one.version for edge, one in self.filters.items() if edge not in self._group}
        )

    def _keepalive(self, asks: bool = False) -> None:
        self._told_version, guests = self._version, self._held().digest() if self._quiet else 0
        self._send(m.EdgeKeepAlive(self._version, self._group[0], ready=True, guests=guests, asks=asks))

    def _take(self, adverts: Iterable[m.Advert]) -> None:
        self.filters |= {advert.edge: advert for advert in adverts}

    async def _dial(self, make, controller: str, port: int):
        """Tries again as an agent does, since a busy machine overruns the time allowed for connecting."""
        for _ in range(_ATTEMPTS):
            with contextlib.suppress(TimeoutError):
                return await dial(make, controller, port, self.source, self._tls)
        raise TimeoutError(f"{self.identity.name} cannot reach {controller}")

    def _advert(self) -> m.Advert:
        keys = [
            key
            for one in self.hosts
            for key in (mac_key(one.tenant, one.mac), ip_key(one.tenant, one.ips[0]))
        ]
        tenants = tuple(sorted({one.tenant for one in self.hosts}))
        closed = tenants if self.is_locked else ()
        return m.Advert(self.address, self._version, BloomFilter.of(keys).encode(), tenants, closed=closed)

    def _received(self, link: Link, message: m.Message) -> None:
        self._crowd.tally[type(message).__name__] += 1
        self._expects = False
        match message:
            case m.CentralKeepAlive():
                pace = max(message.report_pace, message.interval / m.Settings().keepalive)
                self._report_interval = m.Settings().report_interval * pace
                if not message.is_answer:
                    self._crowd.tally["routine"] += 1
                    self._keepalive()
            case m.Welcome() | m.Resync():
                self._link = link
                self._send(m.Report(self._advert(), self._version, None, tuple(self.hosts)))
                if isinstance(message, m.Welcome) and message.quiet:
                    self._quiet = True
                    self._send(self._held())
            case m.Assignment():
                self._group = message.group
                peers = {*message.group, *message.guests} if message.settings.mode == "lazy" else set()
                self._on_demand = self._on_demand.union(message.kept) - peers
                self.filters = {
                    edge: one
                    for edge, one in self.filters.items()
                    if edge in peers or edge in self._on_demand
                }
                self._take(message.adverts)
                if self._quiet and self.assigned.is_set():
                    self._keepalive()  # it may have another designated switch
                self.assigned.set()
            case m.Adverts():
                self._take(message.adverts)
            case m.GuestFilters():
                self._on_demand |= {advert.edge for advert in message.adverts} - self.filters.keys()
                self._take(message.adverts)
                if message.asks:
                    self._send(self._held())
            case m.GuestUpdate():
                for holder in message.holders:
                    self._crowd[holder]._take([message.advert])


def certified_crowd(net: Loopback, hosts: Sequence[Sequence[m.Host]]) -> Crowd:
    """A stand-in for each list of hosts. Central takes `--pki` and the folder `pki`."""
    crowd, edges = Crowd(), ((f"s{n}", dotted(FIRST_ADDRESS + n)) for n in range(len(hosts)))
    for number, folder in enumerate(net.certify(edges)):
        StandIn(number, hosts[number], folder, crowd)
    return crowd


async def connect_all(stand_ins: Sequence[StandIn], controllers: Sequence[str], timeout: float = 600) -> None:
    """A few at a time: in one process, a crowd's handshakes would use up each other's time to connect."""
    await asyncio.sleep(0.01)  # the loop's clock, and so every timeout, is stale after blocking work
    slots = asyncio.Semaphore(8)

    async def connect(stand_in: StandIn) -> None:
        async with slots:
            await stand_in.connect(controllers)
        await stand_in.assigned.wait()

    await asyncio.wait_for(asyncio.gather(*map(connect, stand_ins)), timeout)
