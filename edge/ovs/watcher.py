"""Stays connected to ovsdb-server, keeps the bridge wired, and tells the agent of its ports."""

import asyncio
import logging
from collections.abc import Callable, Collection, Mapping
from pathlib import Path

from ..hosts.ports import Port
from ..kernel.devices import Seals
from .attachments import Attachments
from .bridge_config import BridgeConfig, Plan, backoff_for
from .ovsdb import Database

log = logging.getLogger(__name__)

_RETRY = 0.2


class Watcher:
    """While ovsdb-server is away, `bridge_config` stays as it last was."""

    def __init__(self, rundir: Path, plan: Plan, changed: Callable[[BridgeConfig], None]) -> None:
        self.bridge_config: BridgeConfig | None = None
        self.trouble: str | None = None
        self._socket = rundir / "db.sock"
        self._plan = plan
        self._changed = changed
        self._live: tuple[frozenset[Port], Mapping[str, str]] | None = None
        self._attachments = Attachments()
        self._seals = Seals()
        self._stale = True
        self._work = asyncio.Event()

    def set_controllers(self, addresses: tuple[str, ...]) -> None:
        self._follow_plan(self._plan._replace(controllers=addresses))

    def set_keys(self, folder: Path) -> None:
        self._follow_plan(self._plan._replace(keys=folder))

    def set_network_size(self, edges: int) -> None:
        self._follow_plan(self._plan._replace(backoff=backoff_for(edges)))

    def set_resting(self, rests: bool) -> None:
        if rests != self._plan.rests:
            self._follow_plan(self._plan._replace(rests=rests))

    def mark_live(self, ports: Collection[Port], records: Mapping[str, str] = {}) -> None:
        if self._live != (frozenset(ports), records):
            self._live = frozenset(ports), records
            self._work.set()

    def attach(self, device: str, ids: dict[str, str]) -> None:
        self._attachments.add(device, ids)
        self._work.set()

    def detach(self, device: str) -> None:
        self._attachments.remove(device)
        self._work.set()

    def devices_changed(self) -> None:
        if self.bridge_config is not None and self.bridge_config.attached:
            self._work.set()

    async def run(self) -> None:
        while True:
            try:
                async with Database.open(self._socket) as database:
                    await self._follow(database)
            except OSError as error:
                trouble = f"cannot set up the bridge through ovsdb-server: {error}"
                if trouble != self.trouble:
                    log.warning("%s; trying on (OVS_RUNDIR says where Open vSwitch is)", trouble)
                self.trouble = trouble
            await asyncio.sleep(_RETRY)

    def _follow_plan(self, plan: Plan) -> None:
        if plan != self._plan:
            self._plan = plan
            self._stale = True
            self._work.set()

    async def _follow(self, database: Database) -> None:
        while database.is_current:
            self._work.clear()
            if self._stale or database.has_changed or self.bridge_config is None:
                self._stale = False
                known = self.bridge_config.problems if self.bridge_config else []
                self.bridge_config = BridgeConfig(database.read(), self._plan)
                self.bridge_config.problems += self._seals.keep(self.bridge_config.exposed)
                for problem in self.bridge_config.problems:
                    if problem not in known:
                        log.warning("%s", problem)
                self._changed(self.bridge_config)
            marks = self.bridge_config.marks(*self._live) if self._live is not None else []
            marks += self._attachments.operations(self.bridge_config)
            if self.bridge_config.operations or marks:
                await database.transact(self.bridge_config.operations + marks)
            self.trouble = None
            if not database.has_changed:
                await database.follow(self._work)
