"""Declared networks and ports: their records, and the two messages by which an edge gets its own.

An edge says, in one `Bind`, which ports it has an interface for. Each `Bind` is complete, so nothing is lost
with a link. Central answers with `Bindings`, and again whenever one of those records changes.
"""

import ipaddress
from functools import lru_cache
from typing import Annotated

from msgspec import Meta

from .messages import Count, Message, Record, Tenant

MAX_IPS = 16  # of a port
MAX_WANTS = 4000
MAX_GROUPS = 16  # of a port
ANY_EDGE = ("*",)

Ip = ipaddress.IPv4Address | ipaddress.IPv6Address
Subnet = ipaddress.IPv4Network | ipaddress.IPv6Network
Text = Annotated[str, Meta(max_length=512)]


class Network(Record, frozen=True):
    """Addresses are in their shortest spelling, so that equal ones have equal texts."""

    name: str
    subnets: tuple[str, ...]
    tenant: Tenant
    dhcp: bool = True
    gateways: tuple[str, ...] | None = None  # in place of the subnets' first addresses
    dns: tuple[str, ...] = ()
    domain: str = ""
    mtu: Annotated[int, Meta(ge=0, le=65_000)] = 0  # 0 for each edge's own
    lease: Annotated[int, Meta(ge=1, lt=2**31)] = 3600
    reserved: tuple[str, ...] = ()  # addresses, prefixes and ranges that are never allocated
    edges: tuple[str, ...] = ANY_EDGE  # patterns for the names of those that may have its ports
    external: bool = False  # it is outside, and has no ports. `edges` may be its gateways

    def subnet_of(self, ip: Ip) -> Subnet | None:
        return next((one for one in parsed_subnets(self.subnets) if ip in one), None)

    def gateway_in(self, subnet: Subnet) -> Ip | None:
        if self.gateways is None:
            return subnet[1]
        return next((ip for ip in map(ipaddress.ip_address, self.gateways) if ip in subnet), None)


class Port(Record, frozen=True):
    name: str
    network: str
    mac: str
    ips: tuple[str, ...]
    locked: bool = True
    security_groups: tuple[str, ...] = ()
    hostname: str = ""  # if not the one made from its name
    edges: tuple[str, ...] = ANY_EDGE
    owner: str = ""  # the edge that has created it, which alone may bind it


class Binding(Record, frozen=True):
    """All that an edge knows of a declared port."""

    port: Port
    network: Network


class Request(Record, frozen=True):
    """For a port of the edge's own. It lasts for as long as the edge wants it."""

    network: Text
    mac: Text = ""
    ips: Annotated[tuple[Text, ...], Meta(max_length=MAX_IPS)] | None = None
    hostname: Text = ""
    security_groups: Annotated[tuple[Text, ...], Meta(max_length=MAX_GROUPS)] = ()


class Want(Record, frozen=True):
    id: Text  # the interface's `iface-id`
    since: Count  # the serial of the first `Bind` that had it
    request: Request | None = None


class Grant(Record, frozen=True):
    """The answer to one `Want`."""

    since: Count
    binding: Binding | None = None
    refusal: str = ""
    keep: bool = False  # central has no declarations at all, as after a loss of its store


class Bind(Message, frozen=True):
    serial: Count
    wants: Annotated[tuple[Want, ...], Meta(max_length=MAX_WANTS)] = ()


class Bindings(Message, frozen=True):
    serial: Count  # of the latest `Bind` that central has carried out
    grants: dict[str, Grant] = {}  # those that are news, by id


@lru_cache(maxsize=4096)
def parsed_subnets(subnets: tuple[str, ...]) -> tuple[Subnet, ...]:
    return tuple(map(ipaddress.ip_network, subnets))


KINDS: tuple[type[Message], ...] = Bind, Bindings
