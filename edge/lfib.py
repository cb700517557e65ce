"""The L-FIB: this edge's ports, and the hosts behind them."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from ..wire.messages import Host
from ..wire.timers import Bucket

HostKey = tuple[int, bytes]  # tenant and MAC

MAX_ADDRESSES = 65_536
_REMEMBERED_MOVERS = 1024


class Port(NamedTuple):
    name: str
    number: int
    tenant: int
    mac: bytes | None = None  # the host that the port announces


class Limits(NamedTuple):
    """What one port or tenant may cost this edge. Addresses are MAC and IP addresses together."""

    port_misses: int = 1000
    tenant_misses: int = 2500
    port_addresses: int = 512
    tenant_addresses: int = 8192
    host_timeout: int = 300


@dataclass(slots=True)
class Entry:
    port: Port
    active: bool  # it has been heard here
    admitted: bool = True  # its frames pass without the agent
    ips: list[bytes] = field(default_factory=list)


class LocalFib:
    """`changed` collects the hosts that differ from what was last published."""

    def __init__(self, limits: Limits) -> None:
        self.ports: dict[int, Port] = {}
        self.hosts: dict[HostKey, Entry] = {}
        self.standby: set[Port] = set()  # their announced hosts speak elsewhere
        self.changed: set[HostKey] = set()
        self.refused = 0
        self._limits = limits
        self._holders: dict[tuple[int, bytes], bytes] = {}
        self._per_port: Counter[int] = Counter()
        self._per_tenant: Counter[int] = Counter()
        self._movers: dict[HostKey, Bucket] = {}

    def tenants(self) -> set[int]:
        return {port.tenant for port in self.ports.values()}

    def record(self, key: HostKey) -> Host:
        entry = self.hosts[key]
        return Host(*key, tuple(entry.ips), entry.active)

    def holds_ip(self, tenant: int, ip: bytes) -> bool:
        return (tenant, ip) in self._holders

    def set_ports(self, ports: Iterable[Port]) -> list[HostKey]:
        """Returns the hosts that are newly announced."""
        self.ports = {port.number: port for port in ports}
        self.standby &= set(self.ports.values())
        for key, entry in list(self.hosts.items()):
            old, new = entry.port, self.ports.get(entry.port.number)
            if new is None or new[:3] != old[:3] or old.mac == key[1] != new.mac:
                self.forget(key)
            else:
                entry.port = new
        announced = []
        for port in self.ports.values():
            if port.mac and port not in self.standby and (port.tenant, port.mac) not in self.hosts:
                announced.append((port.tenant, port.mac))
                self._add(announced[-1], Entry(port, active=False))
        return announced

    def learn(self, port: Port, mac: bytes, now: float) -> Entry | None:
        """Takes a host as heard on this port, unless a limit forbids it."""
        key = (port.tenant, mac)
        entry = self.hosts.get(key)
        if entry is not None and entry.port == port:
            if not entry.active:
                entry.active = True
                self.changed.add(key)
            return entry
        # A move between two ports adds nothing to the tenant's count, nor to the edge's.
        full = self._per_port[port.number] >= self._limits.port_addresses if entry else self._is_full(port)
        if (mac != port.mac and full) or not self._may_move(key, now):
            self.refused += 1
            return None
        ips = entry.ips.copy() if entry else []
        if entry is not None:
            self._note_move(key)
            self.forget(key)
        if mac == port.mac:
            self.standby.discard(port)
        self._add(key, Entry(port, active=True))
        for ip in ips:
            self.bind(key, ip)
        return self.hosts[key]

    def bind(self, key: HostKey, ip: bytes) -> None:
        """Gives an IP address to a host. At a limit it takes the place of the host's oldest."""
        tenant, mac = key
        entry = self.hosts.get(key)
        if entry is None or self._holders.get((tenant, ip)) == mac:
            return
        self.unbind(tenant, ip)
        if self._is_full(entry.port):
            self.refused += 1
            if not entry.ips:
                return
            self.unbind(tenant, entry.ips[0])
        entry.ips.append(ip)
        self._holders[tenant, ip] = mac
        self._count(entry.port, 1)
        self.changed.add(key)

    def unbind(self, tenant: int, ip: bytes) -> None:
        mac = self._holders.pop((tenant, ip), None)
        if mac is not None:
            entry = self.hosts[tenant, mac]
            entry.ips.remove(ip)
            self._count(entry.port, -1)
            self.changed.add((tenant, mac))

    def forget(self, key: HostKey) -> None:
        if key in self.hosts:
            for ip in self.hosts[key].ips.copy():
                self.unbind(key[0], ip)
            self._count(self.hosts.pop(key).port, -1)
            self.changed.add(key)

    def evict(self, key: HostKey) -> None:
        """The host speaks on another edge. A port that announces it is ignored until it speaks here."""
        if key in self.hosts:
            self.forget(key)
            self._note_move(key)
            self.standby |= {port for port in self.ports.values() if (port.tenant, port.mac) == key}

    def _add(self, key: HostKey, entry: Entry) -> None:
        self.hosts[key] = entry
        self._count(entry.port, 1)
        self.changed.add(key)

    def _count(self, port: Port, step: int) -> None:
        for counter, key in ((self._per_port, port.number), (self._per_tenant, port.tenant)):
            counter[key] += step
            if not counter[key]:
                del counter[key]

    def _is_full(self, port: Port) -> bool:
        return (
            self._per_port[port.number] >= self._limits.port_addresses
            or self._per_tenant[port.tenant] >= self._limits.tenant_addresses
            or len(self.hosts) + len(self._holders) >= MAX_ADDRESSES
        )

    def _note_move(self, key: HostKey) -> None:
        # Two hosts that both send with one MAC address would otherwise trade it at line rate.
        self._movers[key] = self._movers.pop(key, Bucket(rate=1, burst=10))
        if len(self._movers) > _REMEMBERED_MOVERS:
            del self._movers[next(iter(self._movers))]

    def _may_move(self, key: HostKey, now: float) -> bool:
        return key not in self._movers or self._movers[key].take(now)
