"""Where central keeps its records: keys and values, in SQLite."""

import asyncio
import sqlite3
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Protocol

FILE_NAME = "central.db"


class Store(Protocol):
    async def load(self) -> dict[str, bytes]: ...

    async def write(self, changes: Mapping[str, bytes | None]) -> None:
        """Sets these keys, and deletes those that map to None."""

    async def close(self) -> None: ...


class SqliteStore:
    def __init__(self, state_dir: Path) -> None:
        self._path = state_dir / FILE_NAME
        self._writer = ThreadPoolExecutor(
            1
        )  # one, so that a write which was given up on cannot overtake a later one
        with self._explained():
            self._db = sqlite3.connect(self._path, check_same_thread=False)
            verdict = self._db.execute("PRAGMA quick_check(1)").fetchone()[0]
            if verdict != "ok":
                raise sqlite3.DatabaseError(" ".join(verdict.split()))
            self._db.execute("PRAGMA journal_mode=WAL")
            self._db.execute("PRAGMA synchronous=NORMAL")
            self._db.execute("CREATE TABLE IF NOT EXISTS records (key TEXT PRIMARY KEY, value BLOB NOT NULL)")

    def __str__(self) -> str:
        return str(self._path)

    async def load(self) -> dict[str, bytes]:
        with self._explained():
            return dict(self._db.execute("SELECT key, CAST(value AS BLOB) FROM records"))

    async def write(self, changes: Mapping[str, bytes | None]) -> None:
        await asyncio.wrap_future(self._writer.submit(self._write, dict(changes)))

    async def close(self) -> None:
        self._writer.shutdown()
        self._db.close()

    def _write(self, changes: Mapping[str, bytes | None]) -> None:
        with self._explained(), self._db:
            for key, value in changes.items():
                if value is None:
                    self._db.execute("DELETE FROM records WHERE key = ?", (key,))
                else:
                    self._db.execute("INSERT OR REPLACE INTO records VALUES (?, ?)", (key, value))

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
        f"{store} is damaged ({cause}). Restore it from a backup, or move it away: "
        "the edges will report their hosts again, and only the groups are lost"
    )
