"""The messages between controllers. They are framed, and may grow, like those of the other links."""

from typing import Any, Literal

from ...balancing import Message as PolicyMessage
from ...wire.links import messages as m
from ...wire.links.messages import Address, Count, Name
from ..group.groups import GroupsRecord
from .records import Master

REVISION = 1  # of a controller. From 1 it takes `Masters` and `Handoff`, and tells of its fitness


class ClusterMessage(m.Message, frozen=True):
    pass


class ControllerKeepAlive(ClusterMessage, tag="Beat", frozen=True):
    """The keep-alive, and the first message of a link."""

    name: Name
    term: Count = 0  # the latest that the sender knows of
    hears: tuple[Name, ...] = ()
    draining: bool = False  # it wants no role: it was asked not to, or it is unfit
    revision: Count = 0
    leader: Name | None = None  # of that term
    unfit: str = ""  # why
    writes: bool = True  # to etcd
    warnings: tuple[str, ...] = ()


class Masters(ClusterMessage, frozen=True):
    """Bridges' new masters, which etcd may not have yet."""

    masters: dict[Address, Master]


class Handoff(ClusterMessage, frozen=True):
    """A step of a migration, from either end. migration.py tells them."""

    edge: Address
    token: bytes
    step: Literal["start", "end", "retry", "abort"]
    master: Master | None = None  # at the start: the target, with its epoch
    base: Count = 0  # the source's epoch
    eager: bool = False
    cut: Count = 0  # at the end: the marker's number
    rate: float = 0.0  # and the bridge's requests a second


class BridgeSets(ClusterMessage, tag="Reach", frozen=True):
    """Packed addresses of the bridges that the sender hears, and of those that it serves."""

    heard: bytes = b""
    served: bytes = b""


class Load(ClusterMessage, frozen=True):
    """One period's measurements. Loads and capacity are in requests a second."""

    capacity: float
    cpu: float = 0.0
    loads: dict[Address, float] = {}
    rtt: dict[Address, float] = {}  # milliseconds
    requests: dict[Address, Count] = {}
    counts: dict[str, Count] = {}
    flows: dict[Address, dict[Address, Count]] = {}


class Journal(ClusterMessage, frozen=True):
    """From the leader: changes to the C-LIB and the groups, which apply in the order of these fields."""

    keep_only: bytes | None = None  # packed addresses of all edges, when what follows is a snapshot
    forgotten: tuple[Address, ...] = ()
    identities: tuple[m.Identity, ...] = ()
    reports: tuple[m.Report, ...] = ()
    groups: GroupsRecord | None = None
    revoked: tuple[bytes, ...] = ()


class CatchUp(ClusterMessage, frozen=True):
    """A follower asks for a snapshot."""


class ToBridge(ClusterMessage, frozen=True):
    """From the leader to a master: OpenFlow messages for one of its bridges."""

    edge: Address
    data: bytes


class ToAgent(ClusterMessage, frozen=True):
    """From a master to the leader."""

    edge: Address
    flood: m.Flood


class Wishes(ClusterMessage, frozen=True):
    """From a master to the leader: edges, each with another whose filter would have served it."""

    pairs: tuple[tuple[Address, Address], ...]


class Gossip(ClusterMessage, frozen=True):
    """Between the state machines of a distributed balancing policy."""

    message: PolicyMessage


class Call(ClusterMessage, frozen=True):
    id: Count
    method: str
    arguments: dict[str, Any]


class Return(ClusterMessage, frozen=True):
    id: Count
    result: Any = None
    refused: str | None = None  # the caller's fault
    failed: str | None = None


KINDS: tuple[type[m.Message], ...] = (*ClusterMessage.__subclasses__(), m.Refusal)
