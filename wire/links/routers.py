"""Routers and floating IPs: their records, and the plan that an edge gets of a router."""

from typing import Annotated

from msgspec import Meta

from .messages import Address, Message, Record
from .networks import Network

MAX_ROUTERS = 16_383  # each has a zone for its connections, above those of the ports
MAX_GATEWAYS = 4  # of a router

RouterNumber = Annotated[int, Meta(ge=1, le=MAX_ROUTERS)]


class Route(Record, frozen=True):
    to: str  # a prefix
    via: str


class Router(Record, frozen=True):
    name: str
    networks: tuple[str, ...]
    routes: tuple[Route, ...] = ()
    external: str = ""  # the network that is its way out
    nat: bool = True
    ips: tuple[str, ...] = ()  # its own there, one of each family at most
    mac: str = ""  # the same
    gateways: tuple[str, ...] = ()  # edges, in order of preference, if not any that can be
    number: Annotated[int, Meta(ge=0, le=MAX_ROUTERS)] = 0


class FloatingIp(Record, frozen=True):
    name: str
    network: str
    ip: str
    port: str = ""
    port_ip: str = ""  # which of that port's addresses it stands for


class RouterPlan(Record, frozen=True):
    router: Router
    networks: tuple[Network, ...]  # with the external one
    gateways: Annotated[tuple[Address, ...], Meta(max_length=MAX_GATEWAYS)] = ()  # `router` has their names
    floating: dict[str, str] = {}  # the port's address for each; only for those gateways


class RouterPlans(Message, frozen=True):
    """Several at once, since a gateway may have thousands, and works out what follows for each message."""

    plans: tuple[RouterPlan, ...]
