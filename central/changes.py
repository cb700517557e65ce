"""What has changed in central's state: for the store, and for a cluster's followers."""

from collections.abc import Iterable
from typing import NamedTuple

from ..wire.links.messages import Identity, Report, Revoked


class Forgotten(NamedTuple):
    edge: int


JournalEntry = Identity | Report | Revoked | Forgotten


class Unsaved(NamedTuple):
    edges: frozenset[str]  # by name
    groups: bool  # and the revoked keys


class ChangeLog:
    def __init__(self) -> None:
        self.groups_unsaved = False
        self._unsaved_edges: set[str] = set()
        self._journal: list[JournalEntry] | None = None

    @property
    def any_unsaved(self) -> bool:
        return self.groups_unsaved or bool(self._unsaved_edges)

    def mark_unsaved(self, edges: Iterable[str] = (), groups: bool = False) -> None:
        self._unsaved_edges.update(edges)
        self.groups_unsaved |= groups

    def take_unsaved(self) -> Unsaved:
        taken = Unsaved(frozenset(self._unsaved_edges), self.groups_unsaved)
        self._unsaved_edges, self.groups_unsaved = set(), False
        return taken

    def keep_journal(self, keep: bool) -> None:
        """Only a cluster's leader does."""
        self._journal = [] if keep else None

    def record(self, entry: JournalEntry) -> None:
        if self._journal is not None:
            self._journal.append(entry)

    def take_journal(self) -> list[JournalEntry]:
        taken = self._journal or []
        self.keep_journal(self._journal is not None)
        return taken
