"""Who is in the cluster, who leads it, and who is each edge's master.

etcd has the records, but nothing waits for those of masters. The controllers tell each other of a new master,
the latest epoch counts, and its record follows. A leader is elected by compare-and-set, and only where etcd
takes no write by the same kind of word, among a majority.
"""

import asyncio
import contextlib
import logging
from collections.abc import Callable, Mapping
from typing import TypeVar

import msgspec

from ...wire.addresses import address_of, dotted
from ...wire.links.messages import Record
from ...wire.notifier import Notifier
from ..cluster.records import Choice, Leader, Master, Member, after
from ..store.etcd import EtcdStore
from ..store.store import MAX_CHANGES, Entry

log = logging.getLogger(__name__)

PREFIX = "cluster/"
LEADER, POLICY = PREFIX + "leader", PREFIX + "policy"
MEMBER, _MASTER = PREFIX + "controller/", PREFIX + "master/"
_GATHERING, _RETRY = 0.1, 0.5  # seconds
_MOST_GATHERINGS = 10

R = TypeVar("R", bound=Record)


class Registry:
    """`changed` is called with the edges whose masters have changed, after any change at all."""

    def __init__(
        self, store: EtcdStore, name: str, address: int, changed: Callable[[list[int]], None]
    ) -> None:
        self.store = store
        self.name = name
        self.address = address
        self.members: dict[str, Member] = {}
        self.masters: dict[int, Master] = {}  # the latest, recorded or not
        self.leader: Leader | None = None  # the same
        self.policy: str | None = None
        self.loaded = asyncio.Event()
        self.announced: Notifier[[dict[int, Master]]] = Notifier()
        self._changed = changed
        self._updated = asyncio.Event()
        self._revisions: dict[str, int] = {}
        self._addresses = {name: address}  # of each controller that has been a member
        self._recorded: dict[int, Master] = {}
        self._recorded_leader: Leader | None = None
        self._announced: dict[int, int] = {}  # the epochs that this controller must see recorded
        self._unrecorded = asyncio.Event()

    def revision(self, key: str) -> int:
        return self._revisions.get(key, 0)

    def master_revision(self, edge: int) -> int:
        return self.revision(_MASTER + dotted(edge))

    def address_of(self, name: str) -> int:
        return self._addresses.get(name, 0)

    def names(self) -> dict[int, str]:
        return {self._addresses[name]: name for name in (*self._addresses, *self.members, self.name)}

    def fence(self) -> dict[str, int]:
        """What a leader's writes must expect. None can succeed while its own record is not there."""
        return {LEADER: self.revision(LEADER) if self._recorded_leader == self.leader else -1}

    def ahead_of_store(self) -> dict[int, Master]:
        return {edge: one for edge, one in self.masters.items() if one != self._recorded.get(edge)}

    def hear_of(self, masters: Mapping[int, Master]) -> None:
        news = {edge: one for edge, one in masters.items() if one.epoch > self._epoch(edge)}
        if news:
            self.masters |= news
            self._tell(list(news))

    def hear_of_leader(self, leader: Leader) -> None:
        if leader.term > (self.leader.term if self.leader else 0):
            self.leader = leader
            self._tell([])

    def announce(self, masters: dict[int, Master]) -> None:
        self._announced |= {edge: one.epoch for edge, one in masters.items()}
        self.announced.notify(masters)
        self.hear_of(masters)

    def appoint(self, masters: Mapping[int, str], by: str) -> None:
        """Each with a new epoch."""
        self.announce({edge: self._next(edge, name, None, by) for edge, name in masters.items()})

    async def record_first(self, edge: int, revision: int, alone: bool) -> bool:
        """Makes this controller the edge's master, if its record is still at that revision."""
        key = _MASTER + dotted(edge)
        return await self._commit({key: self._next(edge, self.name, alone, "")}, {key: revision})

    async def elect(self, name: str, has_majority: bool, patience: float) -> None:
        leader = Leader(name, after(self.leader.term if self.leader else 0, self.address_of(name)))
        try:
            await asyncio.wait_for(self._commit({LEADER: leader}, {LEADER: self.revision(LEADER)}), patience)
        except OSError:
            if has_majority:
                self.hear_of_leader(leader)

    async def choose(self, policy: str) -> bool:
        return await self._commit({POLICY: Choice(policy)}, {})

    async def until(self, condition: Callable[[], object], timeout: float) -> None:
        """Waits for a change that makes it true, but no longer than this."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                while not condition():
                    self._updated.clear()
                    await self._updated.wait()

    async def until_recorded(self, edge: int, timeout: float) -> None:
        await self.until(lambda: self._recorded.get(edge) == self.masters.get(edge), timeout)

    async def follow(self) -> None:
        async for entries, complete in self.store.watch(PREFIX):
            if complete:
                entries = dict.fromkeys(self._revisions, Entry(None, 0)) | entries
            self._apply(entries, complete)
            self.loaded.set()

    async def keep_recorded(self, is_moving: Callable[[], bool]) -> None:
        """Writes what etcd lacks of this controller's own news. A group's moves go in one transaction."""
        while True:
            await self._unrecorded.wait()
            for _ in range(_MOST_GATHERINGS):
                await asyncio.sleep(_GATHERING)
                if not is_moving():
                    break
            self._unrecorded.clear()
            due = self._due()
            batch = {key: due[key] for key in list(due)[:MAX_CHANGES]}
            with contextlib.suppress(OSError):
                if not batch or await self._commit(batch, {key: self.revision(key) for key in batch}):
                    continue
            await asyncio.sleep(_RETRY)
            self._unrecorded.set()

    def _due(self) -> dict[str, Record]:
        due: dict[str, Record] = {}
        if (
            self.leader is not None
            and self.leader.controller == self.name
            and self.leader != self._recorded_leader
        ):
            due[LEADER] = self.leader
        for edge, master in self.ahead_of_store().items():
            if master.controller == self.name or self._announced.get(edge) == master.epoch:
                due[_MASTER + dotted(edge)] = master
        return due

    def _epoch(self, edge: int) -> int:
        return self.masters[edge].epoch if edge in self.masters else 0

    def _next(self, edge: int, name: str, alone: bool | None, by: str) -> Master:
        alone = edge in self.masters and self.masters[edge].alone if alone is None else alone
        return Master(name, after(self._epoch(edge), self.address_of(name)), alone, by)

    async def _commit(self, records: Mapping[str, Record], expect: Mapping[str, int]) -> bool:
        changes = {key: msgspec.json.encode(record) for key, record in records.items()}
        revision = await self.store.commit(changes, expect)
        if revision is not None:
            self._apply({key: Entry(value, revision) for key, value in changes.items()}, complete=False)
        return revision is not None

    def _apply(self, entries: Mapping[str, Entry], complete: bool) -> None:
        """A store that has gone back to an old copy takes nothing back, and is brought up to date."""
        edges = []
        for key, (value, revision) in entries.items():
            if revision == self.revision(key) or (revision < self.revision(key) and not complete):
                continue
            self._revisions[key] = revision
            if value is None:
                del self._revisions[key]
            if key == LEADER:
                leader = self._recorded_leader = _decode(key, value, Leader)
                if leader is not None and leader.term >= (self.leader.term if self.leader else 0):
                    self.leader = leader
            elif key == POLICY:
                choice = _decode(key, value, Choice)
                self.policy = choice.policy if choice else None
            elif key.startswith(MEMBER):
                _put(self.members, name := key.removeprefix(MEMBER), member := _decode(key, value, Member))
                if member is not None and name != self.name:
                    self._addresses[name] = member.address
            elif key.startswith(_MASTER):
                with contextlib.suppress(ValueError):
                    edge, master = address_of(key.removeprefix(_MASTER)), _decode(key, value, Master)
                    _put(self._recorded, edge, master)
                    if master is not None and master.epoch >= self._epoch(edge):
                        self.masters[edge] = master
                        edges.append(edge)
        self._tell(edges)

    def _tell(self, edges: list[int]) -> None:
        self._updated.set()
        self._unrecorded.set()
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
