"""Central's process: joins the decisions of `Central` to bridges, agents, the store and the API."""

import asyncio
import contextlib
import errno
import logging
from collections.abc import Coroutine
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..wire.http.server import Api, Handler, Response
from ..wire.layout import API_PORT, CONTROL_PORT, OPENFLOW_PORT
from ..wire.links.messages import Settings
from ..wire.service import Alarm
from ..wire.system import System
from ..wire.tls.certificates import EDGE, fingerprint
from ..wire.tls.security import RENEW_EVERY, Security
from .api import networks, routes, status
from .core import Central
from .fabric.power import FabricConfig, Power
from .group.groups import GroupsRecord
from .group.regrouping import Regrouping
from .jobs.declaring import Declarer
from .jobs.hook import keep_restarting
from .jobs.powering import keep_powering
from .jobs.regrouping import keep_regrouping
from .links.agents import Agents
from .links.bridges import Bridges
from .store.declared import Log
from .store.records import FIRST_KEYS, PREFIX, Records
from .store.store import Store, write_all

log = logging.getLogger(__name__)

DEFAULT_API = ("127.0.0.1", API_PORT)
_SAVE_INTERVAL = 0.25


@dataclass(frozen=True)
class Config:
    listen: str
    name: str
    state_dir: Path
    group_size: int
    settings: Settings = field(default_factory=Settings)
    api: tuple[tuple[str, int], ...] = (DEFAULT_API,)  # the first of these that is free
    groups: GroupsRecord | None = None
    regrouping: Regrouping | None = None  # None keeps the groups static
    restart_hook: tuple[str, ...] = ()
    restart_after: float = 2.0
    fabric: FabricConfig | None = None


async def load_records(store: Store) -> Records:
    entries = await store.load(PREFIX)
    return Records({key.removeprefix(PREFIX): value or b"" for key, (value, _) in entries.items()}, store)


def _fingerprint_in(arguments: dict[str, Any]) -> bytes:
    with contextlib.suppress(ValueError):
        if len(found := bytes.fromhex(str(arguments.get("fingerprint")))) == len(fingerprint(b"")):
            return found
    raise ValueError("name an edge, or give a key's fingerprint as 32 hexadecimal digits")


class Daemon:
    """A lone central, which always leads. A cluster's node extends it."""

    def __init__(
        self, config: Config, security: Security, store: Store, records: Records, system: System | None = None
    ) -> None:
        self.name = config.name
        self.leading = False
        self.power: Power | None = None
        self.stopping = asyncio.Event()
        groups = records.starting_groups(config.groups, static=config.regrouping is None)
        window = (config.regrouping or Regrouping()).interval
        self.central = central = Central(config.settings, config.group_size, groups, window, security.signer)
        for record in records.edges:
            central.recall(record.identity, record.report)
        central.revocations.add(records.revoked)
        security.revoked = central.revocations.keys
        central.revocations.watch(self._close_revoked)
        self.security = security
        self.gets: dict[str, Handler] = {
            "/status": lambda _: self._status(),
            "/hosts": lambda _: status.list_hosts(central),
            "/matrix": lambda _: status.list_flows(central),
        }
        self.posts: dict[str, Handler] = {"/forget": self._forget, "/revoke": self._revoke}
        self._config = config
        self._system = system or System()
        self._store = store
        self._records = records
        self._bridges = Bridges(central, security, self.flush)
        self._agents = Agents(central, security, self._greeted, self.flush)
        self._declarer = Declarer(central, Log(store, PREFIX, FIRST_KEYS), self._fence, self.flush)
        self._alarm = Alarm(central.timers, self.flush)
        self._servers: list[object] = []
        self._unsaved = asyncio.Event()
        self._duties: list[asyncio.Task[None]] = []
        self._failure: BaseException | None = None  # of one of those

    @property
    def unfit(self) -> str:
        """Why another controller should serve instead, if so."""
        return ""

    def warnings(self) -> list[str]:
        return self.security.warnings()

    async def run(self, stopping: asyncio.Event) -> None:
        self.stopping = stopping
        config, tls = self._config, self.security.accepting(EDGE)
        self.flush()
        self._servers += [
            await self._system.listen(self._bridges.accept, config.listen, OPENFLOW_PORT, tls),
            await self._system.listen(self._agents.accept, config.listen, CONTROL_PORT, tls),
        ]
        jobs = [self._keep_time(), self._keep_saved(), self._keep_certified(), *await self._start()]
        try:
            async with asyncio.TaskGroup() as group:
                tasks = [group.create_task(job) for job in jobs]
                await self._serve_api()
                log.info("listening on %s in %s mode", config.listen, config.settings.mode)
                await self.stopping.wait()
                await self._stop()
                for task in tasks:
                    task.cancel()
        finally:
            await self._finish()
        if self._failure is not None:
            raise OSError(f"a background job has failed: {self._failure!r}")

    def flush(self) -> None:
        self.central.settle(asyncio.get_running_loop().time())
        self._carry_out()

    def add_leaders_route(self, path: str, handler: Handler) -> None:
        """A GET that in a cluster only the leader can answer."""
        self.gets[path] = handler

    def add_network_routes(self) -> None:
        declared = networks.NetworkRoutes(self.central, self._declarer)
        for own, theirs in ((self.gets, declared.gets), (self.posts, declared.posts)):
            own |= {path: self._leaders_json(path, route) for path, route in theirs.items()}

    def _leaders_json(self, path: str, route: networks.Route) -> Handler:
        async def answer(arguments: dict[str, Any]) -> Response:
            return Response(await route(arguments))

        return answer

    async def ask_agent(self, edge: int, route: str, query: dict[str, str]) -> Any:
        return await self._agents.ask(edge, route, query)

    def edge_named(self, arguments: dict[str, Any]) -> int:
        identity = self.central.edges.by_name.get(str(arguments.get("edge")))
        if identity is None:
            raise ValueError(
                f"there is no edge named {arguments.get('edge')!r}; `lazyctrl status` lists them"
            )
        return identity.address

    async def _start(self) -> list[Coroutine[Any, Any, None]]:
        """Returns further jobs to run."""
        self._set_leading(True)
        return []

    async def _stop(self) -> None:
        """Runs while the jobs still do."""

    async def _finish(self) -> None:
        self.central.hosts.save(self.central.edges)
        with contextlib.suppress(OSError):
            await self._save()
        await self._store.close()

    def _fence(self) -> dict[str, int]:
        """The revisions that the store must have for this process to write to it."""
        return {}

    def _greeted(self, edge: int) -> None:
        self._bridges.bind(edge)

    def _carry_out(self) -> None:
        self._bridges.carry_out()
        self._agents.carry_out()
        self.central.outbox.clear()
        self._alarm.set()
        if self.central.changes.any_unsaved:
            self._unsaved.set()

    def _set_leading(self, leading: bool) -> None:
        config, central = self._config, self.central
        if leading:
            central.changes.mark_unsaved(central.edges.by_name, groups=True)
        if leading or self.leading:
            self._declarer.set_leading(leading)
        if leading == self.leading:
            return
        self.leading, now = leading, asyncio.get_running_loop().time()
        central.monitor.began_leading(now)
        while self._duties:
            self._duties.pop().cancel()
        if leading:
            self._duties.append(asyncio.create_task(self._declarer.keep()))
        if leading and config.regrouping is not None and config.settings.mode == "lazy":
            self._duties.append(asyncio.create_task(keep_regrouping(central, config.regrouping, self.flush)))
        self.power = Power(config.fabric, now) if leading and config.fabric else None
        if self.power is not None:
            self._duties.append(asyncio.create_task(keep_powering(central, self.power, self.flush)))
        if leading and config.restart_hook:
            self._duties.append(
                asyncio.create_task(keep_restarting(central, config.restart_hook, config.restart_after))
            )
        for duty in self._duties:
            duty.add_done_callback(self._duty_ended)

    def _duty_ended(self, duty: asyncio.Task[None]) -> None:
        if not duty.cancelled():
            log.error("a background job has failed, so central stops", exc_info=duty.exception())
            self._failure = duty.exception() or RuntimeError("it has ended")
            self.stopping.set()

    def _status(self) -> dict[str, object]:
        document = status.describe(self.central, self.name, asyncio.get_running_loop().time())
        document["warnings"] = [f"{self.name}: {warning}" for warning in self.warnings()]
        return document | ({"fabric": self.power.describe()} if self.power else {})

    async def _serve_api(self) -> None:
        routes.add_routes(self)
        api = Api(self._config.state_dir, self.gets, self.posts, networks.LARGE_BODIES)
        self._servers.append(await api.serve_locally())
        for place, (host, port) in enumerate(self._config.api, 1):
            try:
                self._servers.append(await api.serve(host, port))
                log.info("the API is at http://%s:%d", host, port)
                return
            except OSError as error:
                if place == len(self._config.api) or error.errno != errno.EADDRINUSE:
                    raise
                log.warning("%s:%d is taken, so commands need --api to reach this controller", host, port)

    async def _forget(self, arguments: dict[str, Any]) -> dict[str, object]:
        if self.central.wheel.hears(self.edge_named(arguments)):
            raise ValueError("that edge is connected: stop its agent first")
        await self._declarer.release(arguments["edge"])
        self.central.forget(self.edge_named(arguments))
        self.flush()
        return {"forgotten": arguments["edge"]}

    async def _revoke(self, arguments: dict[str, Any]) -> dict[str, object]:
        """An edge that has this key is forgotten, with all that it has claimed. It keeps its place."""
        edges = self.central.edges
        if "edge" in arguments and not (key := edges[self.edge_named(arguments)].key):
            raise ValueError("that edge has no certificate")
        revoked = fingerprint(key) if "edge" in arguments else _fingerprint_in(arguments)
        if self.security.own is not None and revoked == fingerprint(self.security.own.key):
            raise ValueError(f"{self.name} is using that certificate: renew it first")
        users = [one for one in edges.values() if one.key and fingerprint(one.key) == revoked]
        self.central.revocations.add([revoked])
        for identity in users:
            self.central.forget(identity.address, keep_place=True)
        self.central.changes.mark_unsaved(groups=True)
        try:
            await self._save()
        except OSError as error:
            raise OSError(f"the key is refused from now on, but that is not stored yet: {error}") from None
        return {"fingerprint": revoked.hex(), "forgotten": [one.name for one in users]}

    def _close_revoked(self) -> None:
        self._agents.close_revoked()
        self._bridges.close_revoked()

    async def _keep_certified(self) -> None:
        while self.security.folder is not None:
            self.security.renew()
            self.security.log_warnings()
            await self._system.next_tick(RENEW_EVERY)

    async def _keep_time(self) -> None:
        loop = asyncio.get_running_loop()
        while True:
            await self._system.next_tick(self.central.settings.keepalive)
            self._bridges.tick()
            self._agents.tick()
            if self.leading:
                self.central.tick(loop.time())
            else:
                self.central.wheel.tick({})
            self.flush()

    async def _keep_saved(self) -> None:
        failing = False
        while True:
            await self._unsaved.wait()
            await asyncio.sleep(_SAVE_INTERVAL)
            self._unsaved.clear()
            try:
                await self._save()
                failing = False
            except OSError as error:
                if not failing:
                    log.warning("cannot save the state, and serving on from memory: %s", error)
                failing = True

    async def _save(self) -> None:
        if not self.leading or not self.central.changes.any_unsaved:
            return
        self.flush()  # a cluster's followers must hear of all that is about to count as saved
        unsaved = self.central.changes.take_unsaved()
        saved = False
        try:
            changes = {
                PREFIX + key: value for key, value in self._records.changes(self.central, unsaved).items()
            }
            saved = await write_all(self._store, changes, self._fence()) is not None
        finally:
            if not saved:
                self.central.changes.mark_unsaved(*unsaved)
