"""The records of one kind, as they would be after a draft."""

from collections.abc import Iterator, Mapping
from typing import Generic, TypeVar

from .catalog import KINDS, spoken

R = TypeVar("R")


class Pending(Generic[R]):
    def __init__(self, kind: str, old: Mapping[str, R]) -> None:
        self.old = old
        self.changes: dict[str, R | None] = {}  # None: deleted
        self._kind = kind

    def get(self, name: str) -> R | None:
        return self.changes.get(name, self.old.get(name))

    def need(self, name: str) -> R:
        if (record := self.get(name)) is None:
            is_going = name in self.old
            kind = spoken(self._kind)
            raise ValueError(
                f"it still needs {kind} {name!r}" if is_going else f"there is no {kind} {name!r}"
            )
        return record

    def values(self) -> Iterator[R]:
        yield from (one for name, one in self.old.items() if name not in self.changes)
        yield from (one for one in self.changes.values() if one is not None)

    def differing(self) -> dict[str, R | None]:
        return {name: one for name, one in self.changes.items() if one != self.old.get(name)}

    def fields(self) -> dict[str, tuple[R | str, ...]]:
        """Its part of a `Change`."""
        differing, most = self.differing(), KINDS[self._kind]
        gone = tuple(name for name, one in differing.items() if one is None)
        if (count := len(self.old) - len(gone) + sum(name not in self.old for name in differing)) > most:
            raise ValueError(f"there would be {count:,} {spoken(self._kind)}s, and the limit is {most:,}")
        put = tuple(one for one in differing.values() if one is not None)
        return {f"{self._kind}s": put, f"gone_{self._kind}s": gone}
