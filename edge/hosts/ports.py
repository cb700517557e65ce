"""A tenant's port, and what it may cost its edge."""

from collections.abc import Mapping
from typing import NamedTuple

from ...wire.addresses import is_routed
from ...wire.links.messages import Standing
from ...wire.links.networks import Request

HostKey = tuple[int, bytes]  # tenant and MAC, or for a routed frame its IP address


class Port(NamedTuple):
    name: str
    number: int
    tenant: int
    mac: bytes | None = None  # the host that the port declares
    lock: tuple[bytes, ...] | None = None  # if it may send as that host only: from which IP addresses, or any
    ips: tuple[bytes, ...] = ()  # that central's record gives that host
    served: bool = False  # the agent answers its DHCP
    filtered: bool = False  # it has security groups

    @property
    def declared_ips(self) -> tuple[bytes, ...]:
        return self.lock or self.ips

    def standing(self, mac: bytes, vlan: int = 0) -> Standing:
        return Standing(learned=mac != self.mac, locked=mac == self.mac and self.lock is not None, vlan=vlan)


class Plug(NamedTuple):
    """An interface that names a declared port, and is a `Port` only once that port's record has come."""

    name: str
    number: int  # 0 while the switch has not given it one
    id: str
    mac: bytes | None = None  # its guest's, if known
    request: Request | None = None  # if the edge is to create the port
    kept: str = ""  # the record, as the agent last stored it there
    attached: bool = False  # by a plug-in, which gives the guest its addresses and routes itself


class Routing(NamedTuple):
    """What this edge's routers mean for the other parts."""

    tenants: frozenset[int] = frozenset()  # their networks, with ports here or not
    external: frozenset[int] = frozenset()  # the tenants of the networks that it is a gateway to
    next_hops: Mapping[HostKey, bytes] = {}  # the IP address of each alias

    def covers(self, tenant: int, frame: bytes) -> bool:
        """Whether a frame is on its way from one of these routers to a host."""
        return tenant in self.tenants and is_routed(frame[:6])


class Uplink(NamedTuple):
    """The way to an external network."""

    number: int  # of the patch port, or 0 while that is missing
    devices: tuple[str, ...] = ()  # by which its bridge leaves the machine
    has_carrier: bool = True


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
    port_connections: int = 32_768
    router_connections: int = 131_072
