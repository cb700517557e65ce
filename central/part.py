"""What each part of central starts from: the events that it may handle, and what all parts share."""

from dataclasses import dataclass, field

from ..wire.links.messages import Hello, Identity, Message, Settings
from ..wire.timers import Timers
from ..wire.tls.signer import Signer
from .changes import ChangeLog
from .directory import Directory
from .events import EventLog
from .outbox import Outbox


@dataclass(frozen=True)
class Common:
    settings: Settings
    signer: Signer
    edges: Directory = field(default_factory=Directory)
    outbox: Outbox = field(default_factory=Outbox)
    timers: Timers = field(default_factory=Timers)
    events: EventLog = field(default_factory=EventLog)
    changes: ChangeLog = field(default_factory=ChangeLog)


class Part:
    """One feature's decisions. It overrides what concerns it, and `Central` calls that on all in turn."""

    def __init__(self, common: Common) -> None:
        self._settings = common.settings
        self._signer = common.signer
        self._edges = common.edges
        self._outbox = common.outbox
        self._timers = common.timers
        self._events = common.events
        self._changes = common.changes

    def registered(self, identity: Identity, old: Identity | None) -> None:
        """An edge is new, or its identity has changed."""

    def forgotten(self, identity: Identity, keep_place: bool) -> None:
        """An edge has been removed. With `keep_place`, its name stays in its group."""

    def connected(self, hello: Hello, now: float) -> None:
        """An agent has a new control link, and may have lost all that it was told."""

    def disconnected(self, edge: int) -> None:
        """An agent's control link has closed."""

    def from_agent(self, edge: int, message: Message) -> None:
        """May raise ProtocolError, which closes that link."""

    def tick(self, now: float) -> None:
        """A keep-alive interval has passed."""

    def settle(self, now: float) -> None:
        """A batch of events has ended, and the outbox is about to be carried out."""
