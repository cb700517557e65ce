"""The messages between controllers. They are framed, and may grow, like those of the other links."""

from typing import Any

from ...balancing import Message as PolicyMessage
from ...wire.links import messages as m
from ...wire.links.link import Vocabulary
from ...wire.links.messages import Address, Count, Name, Record
from ..store.records import GroupsRecord


class Note(m.Message, frozen=True):
    pass


class Beat(Note, frozen=True):
    """The keep-alive, and the first message of a link."""

    name: Name
    term: Count = 0  # the latest that the sender knows of
    hears: tuple[Name, ...] = ()
    draining: bool = False


class Reach(Note, frozen=True):
    """Packed addresses of the bridges that the sender hears, and of those that it serves."""

    heard: bytes = b""
    served: bytes = b""


class Load(Note, frozen=True):
    """One period's measurements. Loads and capacity are in requests a second."""

    capacity: float
    cpu: float = 0.0
    loads: dict[Address, float] = {}
    rtt: dict[Address, float] = {}  # milliseconds
    requests: dict[Address, Count] = {}
    counts: dict[str, Count] = {}
    flows: dict[Address, dict[Address, Count]] = {}


class Journal(Note, frozen=True):
    """From the leader: changes to the C-LIB and the groups, which apply in the order of these fields."""

    keep_only: bytes | None = None  # packed addresses of all edges, when what follows is a snapshot
    forgotten: tuple[Address, ...] = ()
    identities: tuple[m.Identity, ...] = ()
    reports: tuple[m.Report, ...] = ()
    groups: GroupsRecord | None = None


class CatchUp(Note, frozen=True):
    """A follower asks for a snapshot."""


class ToBridge(Note, frozen=True):
    """From the leader to a master: OpenFlow messages for one of its bridges."""

    edge: Address
    data: bytes


class ToAgent(Note, frozen=True):
    """From a master to the leader."""

    edge: Address
    flood: m.Flood


class Gossip(Note, frozen=True):
    """Between the state machines of a distributed balancing policy."""

    message: PolicyMessage


class Call(Note, frozen=True):
    id: Count
    method: str
    arguments: dict[str, Any]


class Return(Note, frozen=True):
    id: Count
    result: Any = None
    refused: str | None = None  # the caller's fault
    failed: str | None = None


class SwitchState(Record, frozen=True):
    """What a master knows of a bridge that no other controller does, and so hands over with it."""

    answered: Count = 0
    rate: float = 0.0


VOCABULARY = Vocabulary([*Note.__subclasses__(), m.Refusal])
