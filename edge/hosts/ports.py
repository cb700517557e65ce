"""A tenant's port, and what it may cost its edge."""

from typing import NamedTuple

from ...wire.links.messages import Standing

HostKey = tuple[int, bytes]  # tenant and MAC


class Port(NamedTuple):
    name: str
    number: int
    tenant: int
    mac: bytes | None = None  # the host that the port declares
    lock: tuple[bytes, ...] | None = None  # if it may send as that host only: from which IP addresses, or any

    def standing(self, mac: bytes, vlan: int = 0) -> Standing:
        return Standing(learned=mac != self.mac, locked=mac == self.mac and self.lock is not None, vlan=vlan)


class Stack(NamedTuple):
    """Where the edge's own network stack has addresses."""

    devices: frozenset[str] = frozenset()  # that have any
    macs: frozenset[bytes] = frozenset()  # of those that have one of IPv4


class Limits(NamedTuple):
    """What a port, a tenant or the peers may cost this edge. Addresses are of both kinds together."""

    port_misses: int = 1000
    tenant_misses: int = 2500
    port_addresses: int = 512
    tenant_addresses: int = 8192
    host_timeout: int = 300
    tenant_mtu: int = 1450
    filters: int = 1000  # the most that the edge will hold
