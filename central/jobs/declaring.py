"""Changes what is declared, one change at a time: first in the store, then in memory."""

import asyncio
import contextlib
import functools
import logging
from collections.abc import Callable, Mapping
from typing import TypeVar

from ..core import Central
from ..networks.catalog import Catalog, Change
from ..networks.draft import Draft
from ..networks.usage import Usage
from ..store.declared import Log

log = logging.getLogger(__name__)

T = TypeVar("T")

LARGE = 500  # records. Work on more goes to a thread, or keep-alives would wait for it
_ATTEMPTS, _AGAIN, _RETRY = 5, 0.2, 1.0


async def worked_out(work: Callable[[], T], size: int) -> T:
    return await asyncio.to_thread(work) if size > LARGE else work()


def _filled(draft: Draft, fill: Callable[[Draft], T]) -> tuple[T, Change]:
    return fill(draft), draft.change()


class Declarer:
    """`keep` runs for as long as this controller leads."""

    def __init__(
        self, central: Central, store: Log, fence: Callable[[], Mapping[str, int]], flush: Callable[[], None]
    ) -> None:
        self.usage = Usage(central.clib)
        self._central = central
        self._binder = central.binder
        self._log = store
        self._fence = fence
        self._flush = flush
        self._lock = asyncio.Lock()
        self._due = asyncio.Event()
        self._term: object | None = None  # while this controller leads
        self._is_stale = True  # the store may hold what the catalog does not
        self._binder.needs_plan.listen(self._due.set)

    def set_leading(self, leading: bool) -> None:
        """Another controller may have led since, so what this one knew is not used again."""
        self._term, self._is_stale = object() if leading else None, True
        self._binder.set_catalog(None)
        self._due.set()

    async def catalog(self) -> Catalog:
        if self._binder.catalog is not None:
            return self._binder.catalog
        async with self._lock:
            return await self._current()

    async def change(
        self,
        fill: Callable[[Draft], T],
        size: int = 1,
        force: bool = False,
        check: bool = False,
    ) -> T:
        """Stores what `fill` puts in a draft, unless `check`. It runs again if the store has moved on."""
        async with self._lock:
            for _ in range(_ATTEMPTS):
                draft = Draft(await self._current(), self.usage, self._central.edges.name, force)
                result, change = await worked_out(functools.partial(_filled, draft, fill), size)
                if check or not len(change) or await self._store(draft, change):
                    return result
                await asyncio.sleep(_AGAIN)
        raise OSError("the store takes no change from this controller just now, and nothing has changed")

    async def release(self, edge: str) -> None:
        """Deletes the ports that an edge has created, since it is gone for good."""
        if self._binder.catalog is not None and self._binder.catalog.owned.get(edge):
            await self.change(
                lambda draft: draft.delete("port", sorted(draft.catalog.owned[edge])), force=True
            )

    async def keep(self) -> None:
        trouble = ""
        while True:
            await self._due.wait()
            self._due.clear()
            try:
                await self._catch_up()
                trouble = ""
            except (OSError, ValueError) as error:
                if trouble != str(error):
                    log.warning("cannot bind or create ports: %s; trying on", trouble := str(error))
                self._is_stale = True
                await asyncio.sleep(_RETRY)
                self._due.set()

    async def _catch_up(self) -> None:
        async with self._lock:
            catalog = await self._current()
            if self._log.is_long(len(catalog)):
                await self._append(catalog.whole(), catalog.next_tenant, replaces=True)
        if self._binder.has_unplanned:
            self._binder.planned(await self.change(self._binder.plan, force=True))
            self._flush()

    async def _current(self) -> Catalog:
        while self._is_stale or self._binder.catalog is None:
            if (term := self._term) is None:
                raise OSError("this controller does not lead")
            changes = await self._log.load()
            build = functools.partial(Catalog, changes, self._log.head.next_tenant)
            catalog = await worked_out(build, sum(map(len, changes)))
            if term is self._term:
                self._is_stale = False
                self._binder.set_catalog(catalog, self._log.is_blank)
                self._flush()
        return self._binder.catalog

    async def _append(self, change: Change, next_tenant: int, replaces: bool = False) -> bool:
        """Until it has succeeded, nobody knows what the store holds."""
        term, self._is_stale = self._term, True
        try:
            stored = await self._log.append(change, next_tenant, self._fence(), replaces)
        finally:
            self._due.set()
        self._is_stale = not stored or term is not self._term
        return stored

    async def _store(self, draft: Draft, change: Change) -> bool:
        try:
            if not await self._append(change, draft.next_tenant):
                await self._current()
                return self._log.has_own_head
        except OSError as error:
            raise OSError(
                f"{error}; the change is made whole or not at all, so it is safe to repeat"
            ) from None
        if len(change) > LARGE:
            self._is_stale = True  # a new catalog is built aside, so that nobody sees half of the change
        if self._is_stale:
            with contextlib.suppress(OSError):
                await self._current()
        else:
            self._binder.changed(change, draft.catalog.apply(change, draft.next_tenant))
            self._flush()
        return True
