"""What central has told this edge of the network as a whole. All parts read it."""

from collections.abc import Mapping

from ..wire.addresses import dotted, unpack_addresses
from ..wire.links import messages as m


class NetworkConfig:
    def __init__(self) -> None:
        self.assignment: m.Assignment | None = None
        self.settings = m.Settings()
        self.roster: frozenset[int] = frozenset()  # all edges
        self.controllers: tuple[int, ...] = ()  # of a cluster
        self.revoked: set[bytes] = set()  # keys' fingerprints
        self.names: dict[int, str] = {}  # of the guests that it has had on demand

    @property
    def is_confirmed(self) -> bool:
        """Whether central confirms its answers: in lazy mode, unless it is of an earlier release."""
        return self.assignment is not None and self.assignment.confirms and self.settings.mode == "lazy"

    def take(self, message: m.Message) -> bool:
        """Returns whether the message was one of those kept here."""
        match message:
            case m.Assignment():
                self.assignment, self.settings = message, message.settings
            case m.Roster():
                kept = frozenset() if message.complete else self.roster
                self.roster = kept | unpack_addresses(message.addresses)
            case m.Revoked():
                self.revoked.update(message.keys)
            case m.Controllers():
                self.controllers = message.addresses
            case _:
                return False
        return True

    def learn_names(self, names: Mapping[int, str]) -> None:
        self.names |= names

    def name(self, edge: int) -> str:
        """Central names only the edges that this one deals with most."""
        return (self.assignment and self.assignment.names.get(edge)) or self.names.get(edge) or dotted(edge)
