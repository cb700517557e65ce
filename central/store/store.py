"""Where central keeps its records: keys with values and revisions, in SQLite or in etcd."""

import asyncio
import sqlite3
from collections.abc import AsyncIterator, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple, Protocol

FILE_NAME = "central.db"
MAX_CHANGES, MAX_BYTES = 100, 1 << 20  # in one commit, to stay inside etcd's default limits


class Entry(NamedTuple):
    value: bytes | None  # None in an update: deleted
    revision: int


class Update(NamedTuple):
    entries: dict[str, Entry]
    complete: bool  # these are all keys, so any other is gone


class Store(Protocol):
    """Failing to reach it raises OSError."""

    async def load(self, prefix: str) -> dict[str, Entry]: ...

    async def commit(self, changes: Mapping[str, bytes | None], expect: Mapping[str, int] = {}) -> int | None:
        """Sets these keys at once, deleting those that map to None, and returns their new revision.

        Returns None, and changes nothing, unless each key in `expect` is at that revision; 0 is absent.
        """

    def watch(self, prefix: str) -> AsyncIterator[Update]:
        """Starts with a complete update, and gives another whenever changes may have been missed."""

    async def close(self) -> None: ...


async def write_all(
    store: Store, changes: Mapping[str, bytes | None], expect: Mapping[str, int] = {}
) -> int | None:
    """Commits any number of changes in order, in as many parts as they need.

    Returns the revision of the last part, or None if `expect` fails.
    """
    parts: list[dict[str, bytes | None]] = []
    size = 0
    for key, value in changes.items():
        size += len(value or b"")
        if not parts or len(parts[-1]) == MAX_CHANGES or size > MAX_BYTES:
            parts.append({})
            size = len(value or b"")
        parts[-1][key] = value
    revision: int | None = 0
    for part in parts:
        if (revision := await store.commit(part, expect)) is None:
            break
    return revision


class SqliteStore:
    """For one process, which is why its watch need only see that process's own commits."""

    def __init__(self, state_dir: Path) -> None:
        self._path = state_dir / FILE_NAME
        self._worker = ThreadPoolExecutor(
            1
        )  # one, so that a write which was given up on overtakes no later one
        self._watchers: list[asyncio.Event] = []
        with self._explained():
            self._db = sqlite3.connect(self._path, check_same_thread=False)
            verdict = self._db.execute("PRAGMA quick_check(1)").fetchone()[0]
            if verdict != "ok":
                raise sqlite3.DatabaseError(" ".join(verdict.split()))
            self._db.executescript("""
                PRAGMA journal_mode=WAL;
                PRAGMA synchronous=FULL;
                PRAGMA wal_autocheckpoint=1;
                CREATE TABLE IF NOT EXISTS records (
                    key TEXT PRIMARY KEY, value BLOB NOT NULL, revision INTEGER NOT NULL
                );
                CREATE TABLE IF NOT EXISTS clock (revision INTEGER NOT NULL);
                INSERT INTO clock SELECT 0 WHERE NOT EXISTS (SELECT * FROM clock);
            """)

    def __str__(self) -> str:
        return str(self._path)

    async def load(self, prefix: str) -> dict[str, Entry]:
        return await asyncio.wrap_future(self._worker.submit(self._load, prefix))

    async def commit(self, changes: Mapping[str, bytes | None], expect: Mapping[str, int] = {}) -> int | None:
        revision = await asyncio.wrap_future(self._worker.submit(self._commit, dict(changes), dict(expect)))
        for watcher in self._watchers:
            watcher.set()
        return revision

    async def watch(self, prefix: str) -> AsyncIterator[Update]:
        changed = asyncio.Event()
        self._watchers.append(changed)
        try:
            while True:
                changed.clear()
                yield Update(await self.load(prefix), complete=True)
                await changed.wait()
        finally:
            self._watchers.remove(changed)

    async def close(self) -> None:
        self._worker.shutdown()
        self._db.close()

    def _load(self, prefix: str) -> dict[str, Entry]:
        query = "SELECT key, CAST(value AS BLOB), revision FROM records WHERE substr(key, 1, ?) = ?"
        with self._explained():
            return {key: Entry(*rest) for key, *rest in self._db.execute(query, (len(prefix), prefix))}

    def _commit(self, changes: Mapping[str, bytes | None], expect: Mapping[str, int]) -> int | None:
        with self._explained(), self._db:
            for key, revision in expect.items():
                found = self._db.execute("SELECT revision FROM records WHERE key = ?", (key,)).fetchone()
                if (found[0] if found else 0) != revision:
                    return None
            self._db.execute("UPDATE clock SET revision = revision + 1")
            (revision,) = self._db.execute("SELECT revision FROM clock").fetchone()
            for key, value in changes.items():
                if value is None:
                    self._db.execute("DELETE FROM records WHERE key = ?", (key,))
                else:
                    self._db.execute(
                        "INSERT OR REPLACE INTO records VALUES (?, ?, ?)", (key, value, revision)
                    )
            return int(revision)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.OperationalError as error:
            raise OSError(f"cannot use {self._path}: {error}") from None
        except sqlite3.DatabaseError as error:
            raise ValueError(damaged(self._path, error)) from None


def damaged(store: object, cause: object) -> str:
    return (
        f"{store} is damaged ({cause}). Use `lazyctrl restore`, or move it away: "
        "the edges will report their hosts again, but the groups, revocations and declared networks are lost"
    )
