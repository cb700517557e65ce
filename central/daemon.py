"""Central's process: joins the decisions of `Central` to bridges, agents, the store and the API."""

import asyncio
import contextlib
import logging
from dataclasses import dataclass, field
from pathlib import Path

from ..wire.api import Api
from ..wire.layout import API_PORT, CONTROL_PORT, OPENFLOW_PORT
from ..wire.messages import Settings
from ..wire.security import CONTROLLER, EDGE, Security
from ..wire.service import Alarm, claim
from ..wire.streams import listen
from . import status
from .agents import Agents
from .bridges import Bridges
from .core import Central
from .hook import keep_restarting
from .records import GroupsRecord, Records
from .regrouping import Regrouping, keep_regrouping
from .store import SqliteStore, Store

log = logging.getLogger(__name__)

GRACE = 3.0  # for edges to connect after a start, before their silence counts
_SAVE_INTERVAL = 0.25


@dataclass(frozen=True)
class Config:
    listen: str
    name: str
    state_dir: Path
    group_size: int
    settings: Settings = field(default_factory=Settings)
    api: tuple[str, int] = ("127.0.0.1", API_PORT)
    groups: GroupsRecord | None = None
    regrouping: Regrouping | None = None  # None keeps the groups static
    restart_hook: tuple[str, ...] = ()
    restart_after: float = 2.0
    pki: Path | None = None


async def run(config: Config) -> None:
    claim(config.state_dir)
    store = SqliteStore(config.state_dir)
    await Daemon(config, store, Records(await store.load(), store)).run()


class Daemon:
    def __init__(self, config: Config, store: Store, records: Records) -> None:
        self._config = config
        self._store = store
        self._security = Security(config.pki, CONTROLLER)
        self._records = records
        groups = records.starting_groups(config.groups, static=config.regrouping is None)
        window = (config.regrouping or Regrouping()).interval
        self._central = Central(config.settings, config.group_size, groups, window, self._security.notary)
        for record in records.edges:
            self._central.recall(record.identity, record.report)
        self._bridges = Bridges(self._central, self._flush)
        self._agents = Agents(self._central, self._bridges.bind, self._flush)
        self._alarm = Alarm(self._central.timers, self._flush)
        self._servers: list[asyncio.Server] = []

    async def run(self) -> None:
        config, central = self._config, self._central
        self._flush()
        api = Api(
            config.state_dir,
            {
                "/status": lambda _: self._status(),
                "/hosts": lambda _: status.list_hosts(central),
                "/matrix": lambda _: status.list_flows(central),
            },
        )
        self._servers = [
            await listen(self._bridges.accept, config.listen, OPENFLOW_PORT, self._security.accepting(EDGE)),
            await listen(self._agents.accept, config.listen, CONTROL_PORT, self._security.accepting(EDGE)),
            await api.serve_locally(),
            await api.serve(*config.api),
        ]
        log.info("listening on %s in %s mode", config.listen, config.settings.mode)
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._keep_time())
                tasks.create_task(self._keep_saved())
                if config.regrouping is not None and config.settings.mode == "lazy":
                    tasks.create_task(keep_regrouping(central, config.regrouping))
                if config.restart_hook:
                    tasks.create_task(keep_restarting(central, config.restart_hook, config.restart_after))
        finally:
            with contextlib.suppress(OSError):
                await self._save()
            await self._store.close()

    def _flush(self) -> None:
        self._central.settle(asyncio.get_running_loop().time())
        self._bridges.carry_out()
        self._agents.carry_out()
        self._central.outbox.clear()
        self._alarm.set()

    def _status(self) -> dict[str, object]:
        return status.describe(self._central, self._config.name, asyncio.get_running_loop().time())

    async def _keep_time(self) -> None:
        loop = asyncio.get_running_loop()
        started = loop.time()
        while True:
            await asyncio.sleep(self._central.interval)
            self._bridges.tick()
            self._agents.tick()
            self._central.tick(loop.time(), judge=loop.time() - started > GRACE)
            self._flush()

    async def _keep_saved(self) -> None:
        failing = False
        while True:
            await asyncio.sleep(_SAVE_INTERVAL)
            try:
                await self._save()
                failing = False
            except OSError as error:
                if not failing:
                    log.warning("cannot save the state, and serving on from memory: %s", error)
                failing = True

    async def _save(self) -> None:
        names, self._central.unsaved = self._central.unsaved, set()
        try:
            if names:
                await self._store.write(self._records.changes(self._central, names))
        except BaseException:
            self._central.unsaved |= names
            raise
