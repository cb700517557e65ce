"""Who is in the cluster, who leads it, and who is each edge's master: a copy in memory of keys in etcd.

Each is changed only by compare-and-set, so etcd's consensus is the only one.
"""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable, Mapping
from typing import TypeVar

import msgspec

from ...wire.addresses import address_of, dotted
from ...wire.links.messages import Record
from ..cluster.records import Choice, Leader, Master, Member
from ..store.etcd import EtcdStore
from ..store.store import MAX_CHANGES, Entry

log = logging.getLogger(__name__)

PREFIX = "cluster/"
LEADER, POLICY = PREFIX + "leader", PREFIX + "policy"
_MEMBER, _MASTER = PREFIX + "controller/", PREFIX + "master/"
LEASE = 3

R = TypeVar("R", bound=Record)


def after(number: int) -> int:
    """The next term or epoch. The clock keeps it rising even if the store has gone back to an old copy."""
    return max(number + 1, time.time_ns() // 1_000_000)


class Registry:
    """`changed` is called with the edges whose masters have changed, after any change at all."""

    def __init__(
        self, store: EtcdStore, name: str, address: int, changed: Callable[[list[int]], None]
    ) -> None:
        self.store = store
        self.members: dict[str, Member] = {}
        self.masters: dict[int, Master] = {}
        self.leader: Leader | None = None
        self.policy: str | None = None
        self.loaded = asyncio.Event()
        self._name = name
        self._own = Member(address)
        self._changed = changed
        self._updated = asyncio.Event()
        self._revisions: dict[str, int] = {}

    def revision(self, key: str) -> int:
        return self._revisions.get(key, 0)

    def master_revision(self, edge: int) -> int:
        return self.revision(_MASTER + dotted(edge))

    async def until_changed(self, edge: int, revision: int, timeout: float) -> None:
        """Waits for the watch to bring a later record of the edge's master, but no longer than this."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                while self.master_revision(edge) <= revision:
                    self._updated.clear()
                    await self._updated.wait()

    async def follow(self) -> None:
        async for entries, complete in self.store.watch(PREFIX):
            if complete:
                entries = dict.fromkeys(self._revisions, Entry(None, 0)) | entries
            self._apply(entries, complete)
            self.loaded.set()

    async def stay_registered(self) -> None:
        key, lease, failing = _MEMBER + self._name, 0, False
        await self.loaded.wait()
        other = self.members.get(self._name, self._own)
        if other != self._own:
            raise ValueError(
                f"a controller named {self._name!r} already runs at {dotted(other.address)}: use --name"
            )
        while True:
            try:
                if not (lease and await self.store.renew(lease) and self._name in self.members):
                    lease = await self.store.grant(LEASE)
                    await self.store.commit({key: msgspec.json.encode(self._own)}, lease=lease)
                if failing:
                    log.info("etcd answers again")
                failing = False
            except OSError as error:
                if not failing:
                    log.warning("%s; serving on from memory, with no failover or migration", error)
                failing = True
            await asyncio.sleep(LEASE / 6)

    async def leave(self) -> None:
        with contextlib.suppress(OSError):
            await asyncio.wait_for(self.store.commit({_MEMBER + self._name: None}), 1.0)

    async def elect(self, name: str) -> bool:
        leader = Leader(name, after(self.leader.term if self.leader else 0))
        return await self._commit({LEADER: leader}, {LEADER: self.revision(LEADER)})

    async def choose(self, policy: str) -> bool:
        return await self._commit({POLICY: Choice(policy)}, {})

    async def appoint(
        self,
        masters: Mapping[int, str],
        above: int = 0,
        alone: bool | None = None,
        revision: int | None = None,
    ) -> bool:
        """Each with a new epoch, if its record is still as this copy has it, or as `revision` says."""
        edges = list(masters)
        batches = []
        for first in range(0, len(edges), MAX_CHANGES):
            records, expect = {}, {}
            for edge in edges[first : first + MAX_CHANGES]:
                old, key = self.masters.get(edge, Master(self._name, 0)), _MASTER + dotted(edge)
                records[key] = Master(
                    masters[edge], after(max(old.epoch, above)), old.alone if alone is None else alone
                )
                expect[key] = self.revision(key) if revision is None else revision
            batches.append((records, expect))
        return all([await self._commit(*batch) for batch in batches])

    async def _commit(self, records: Mapping[str, Record], expect: Mapping[str, int]) -> bool:
        changes = {key: msgspec.json.encode(record) for key, record in records.items()}
        revision = await self.store.commit(changes, expect)
        if revision is not None:
            self._apply({key: Entry(value, revision) for key, value in changes.items()}, complete=False)
        return revision is not None

    def _apply(self, entries: Mapping[str, Entry], complete: bool) -> None:
        edges = []
        for key, (value, revision) in entries.items():
            if revision == self.revision(key) or (revision < self.revision(key) and not complete):
                continue
            self._revisions[key] = revision
            if value is None:
                del self._revisions[key]
            if key == LEADER:
                self.leader = _decode(key, value, Leader)
            elif key == POLICY:
                choice = _decode(key, value, Choice)
                self.policy = choice.policy if choice else None
            elif key.startswith(_MEMBER):
                _put(self.members, key.removeprefix(_MEMBER), _decode(key, value, Member))
            elif key.startswith(_MASTER):
                with contextlib.suppress(ValueError):
                    edges.append(address_of(key.removeprefix(_MASTER)))
                    _put(self.masters, edges[-1], _decode(key, value, Master))
        self._updated.set()
        self._changed(edges)


def _decode(key: str, value: bytes | None, kind: type[R]) -> R | None:
    """A damaged record counts as absent, and is soon written anew."""
    try:
        return None if value is None else msgspec.json.decode(value, type=kind)
    except ValueError as error:
        log.warning("the record %s is damaged: %s", key, error)
        return None


K = TypeVar("K")


def _put(table: dict[K, R], key: K, record: R | None) -> None:
    if record is None:
        table.pop(key, None)
    else:
        table[key] = record
