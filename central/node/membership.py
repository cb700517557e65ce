"""This controller's own record in etcd, under a lease. Keeping it up also tells whether etcd takes writes."""

import asyncio
import contextlib
import logging

import msgspec

from ...wire.addresses import dotted
from ..cluster.records import Member
from .registry import MEMBER, Registry

log = logging.getLogger(__name__)

LEASE = 3
_RENEWAL = 0.25  # seconds
_RENEWALS_PER_STATUS = 4


class Membership:
    """etcd is silent after `patience` ticks without a renewal."""

    def __init__(self, registry: Registry, patience: int) -> None:
        self.has_joined = False  # its name is known to be its own
        self._registry = registry
        self._store = registry.store
        self._key = MEMBER + registry.name
        self._patience = patience
        self._own = Member(registry.address)
        self._lease = 0
        self._silence = 0
        self._error = ""
        self._told: str | None = None
        self._news = asyncio.Event()

    @property
    def trouble(self) -> str | None:
        """Why this controller cannot write to etcd, if so."""
        if self._store.full:
            return self._store.full
        return (
            "etcd does not answer" + f": {self._error}" * bool(self._error)
            if self._silence > self._patience
            else None
        )

    def tick(self, hears: tuple[str, ...]) -> None:
        self._silence += 1
        if hears != self._own.hears:
            self._own = Member(self._own.address, hears)
            self._news.set()
        if (trouble := self.trouble) and not self._told:
            log.warning("%s; serving on from memory", trouble)
        elif self._told and not trouble:
            log.info("etcd answers again")
        self._told = trouble

    async def keep(self) -> None:
        """Raises ValueError if another controller has the name."""
        await self._registry.loaded.wait()
        rounds = 0
        while True:
            self._news.clear()
            try:
                await self._register()
                self._silence, self._error, rounds = 0, "", rounds + 1
            except OSError as error:
                self._error = str(error)
            if self._store.full or rounds % _RENEWALS_PER_STATUS == 1:
                with contextlib.suppress(OSError):
                    await self._store.check_space()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._news.wait(), _RENEWAL)

    async def leave(self) -> None:
        if self._is_ours():
            with contextlib.suppress(OSError):
                expect = {self._key: self._registry.revision(self._key)}
                await asyncio.wait_for(self._store.commit({self._key: None}, expect), 1.0)

    def _is_ours(self) -> bool:
        found = self._registry.members.get(self._registry.name)
        return found is not None and found.address == self._own.address

    async def _register(self) -> None:
        registry = self._registry
        is_new = not (self._lease and await self._store.renew(self._lease))
        found, revision = registry.members.get(registry.name), registry.revision(self._key)
        if found is not None and not self._is_ours():
            raise ValueError(
                f"a controller named {registry.name!r} already runs at {dotted(found.address)}: use --name"
            )
        self.has_joined |= found is not None
        if is_new:
            self._lease = 0
            lease = await self._store.grant(LEASE)
        else:
            lease = self._lease
        if is_new or (found != self._own and not self._store.full):
            changes = {self._key: msgspec.json.encode(self._own)}
            if written := await self._store.commit(changes, {self._key: revision}, lease):
                self._lease, self.has_joined = lease, True
                await registry.until(lambda: registry.revision(self._key) >= written, _RENEWAL)
