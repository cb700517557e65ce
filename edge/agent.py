"""The agent's process: joins the decisions of `Edge` to Open vSwitch, central and the peers."""

import asyncio
import contextlib
import logging
import time
from dataclasses import dataclass, field
from pathlib import Path

from ..wire.addresses import address_of, dotted
from ..wire.errors import ProtocolError
from ..wire.http.server import Api
from ..wire.layout import VXLAN_OVERHEAD
from ..wire.links import messages as m
from ..wire.service import claim
from ..wire.system import System
from ..wire.tls.certificates import EDGE
from ..wire.tls.security import RENEW_EVERY, Security
from . import saved_state
from .api import routes, status
from .api.attaching import Attaching
from .core import Edge
from .hosts.ports import Limits
from .kernel import underlay
from .links.shell import Shell
from .ovs.appctl import appctl
from .ovs.bridge import Bridge
from .ovs.bridge_config import BridgeConfig, Plan
from .ovs.switch_health import Activity, SwitchHealth
from .ovs.watcher import Watcher
from .switch_keys import copy_for_switch

log = logging.getLogger(__name__)

_RETRY = 0.2
_SAVE_DELAY = 0.1
_SURVEY_TIMEOUT = 30.0


@dataclass(frozen=True)
class Config:
    plan: Plan
    state_dir: Path
    rundir: Path
    gfib: str = "auto"
    limits: Limits = field(default_factory=Limits)
    api: tuple[str, int] | None = None


class Agent(Shell):
    def __init__(self, config: Config) -> None:
        self._config = config
        self._underlay = underlay.interface_with(config.plan.tunnel_ip)
        security = self._security = Security(config.plan.pki, EDGE)
        if security.own and (misfit := security.own.misfit(config.plan.name, config.plan.tunnel_ip)):
            raise ValueError(f"{config.plan.pki}: {misfit}")
        claim(config.state_dir)
        self._saved = saved_state.read(config.state_dir)
        version = saved_state.first_version(self._saved, time.time())
        edge = Edge(address_of(config.plan.tunnel_ip), config.limits, version, security.signer)
        self._management = config.rundir / f"{config.plan.bridge}.mgmt"
        super().__init__(edge, config.plan.controllers, self._management, security, System())
        self._watcher = Watcher(config.rundir, config.plan, self._bridge_changed)
        if security.own is not None:
            self._watcher.set_keys(copy_for_switch(config.state_dir, security.pair))
        self._bridge: Bridge | None = None
        self._switch_health: SwitchHealth | None = None
        self._datapath_id = b""
        self._restored = asyncio.Event()
        self._bridge_ready = asyncio.Event()
        self._unsaved = asyncio.Event()
        self._noted = (0, 0)
        self._answering: set[asyncio.Task[None]] = set()

    async def run(self, stopping: asyncio.Event) -> None:
        """The rules stay in force when the agent stops."""
        work = asyncio.ensure_future(self._work())
        await asyncio.wait(
            [work, asyncio.ensure_future(stopping.wait())], return_when=asyncio.FIRST_COMPLETED
        )
        work.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await work

    async def _work(self) -> None:
        for warning in self._mtu_warnings():
            log.warning("%s", warning)
        if self._saved and self._saved.controllers:
            self._follow(self._saved.controllers.addresses)
        gets = routes.watching_routes(self._status, self._security) | {"/rules": lambda _: self._rules()}
        attaching = Attaching(self.edge, self._watcher)
        local = Api(self._config.state_dir, gets | attaching.gets, attaching.posts, only_local=True)
        self._servers.append(await local.serve_locally())
        await self._listen()
        if self._config.api is not None:
            self._servers.append(await Api(self._config.state_dir, gets).serve(*self._config.api))
            log.info("the API is at http://%s:%d", *self._config.api)
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._watcher.run())
            tasks.create_task(self._keep_bridge())
            await self._restored.wait()  # to report before knowing the hosts would be to withdraw them all
            changes = underlay.follow_changes(self._devices_changed)
            for job in (self._keep_linked(), self._keep_saved(), self._keep_certified(), changes):
                tasks.create_task(job)

    def _update_switch(self) -> None:
        edge = self.edge
        if self._bridge is not None:
            self._bridge.carry_out()
        for question in edge.control.take_questions():
            self._answering.add(task := asyncio.create_task(self._answer(question)))
            task.add_done_callback(self._answering.discard)
        if self._noted != (progress := (edge.switch.in_force, edge.announcer.version)):
            self._noted = progress
            self._unsaved.set()
            self._follow(edge.config.controllers)
            self._watcher.set_network_size(len(edge.config.roster))
            if self._bridge is not None and self._bridge.ports_in_force is not None:
                self._watcher.mark_live(*self._bridge.ports_in_force)

    async def _answer(self, question: m.Question) -> None:
        self._control.send(await routes.answer(question, self.edge, self._bridge, self._status))

    def _follow(self, controllers: tuple[int, ...]) -> None:
        """The bridge connects to just the cluster's members; the agent also tries those it was given."""
        if members := tuple(map(dotted, controllers)):
            self._watcher.set_controllers(members)
            self._control.set_centrals(list(dict.fromkeys(members + self._config.plan.controllers)))

    def _identity(self) -> m.Identity:
        plan, edge = self._config.plan, self.edge
        return m.Identity(
            plan.name,
            edge.address,
            self._underlay.mac,
            self._datapath_id,
            edge.limits.filters,
            "native" if edge.switch.native else "agent",
            port_misses=edge.limits.port_misses,
            tenant_misses=edge.limits.tenant_misses,
            revision=m.REVISION,
            externals=tuple(sorted(plan.externals)),
        )

    def _bridge_changed(self, setup: BridgeConfig) -> None:
        (self._bridge_ready.set if setup.ready else self._bridge_ready.clear)()
        self.edge.switch.set_tunnels(setup.tunnels)
        if self._restored.is_set():
            self._take_ports(setup)
            self.flush()

    def _take_ports(self, setup: BridgeConfig) -> None:
        now = asyncio.get_running_loop().time()
        self.edge.switch.set_datapath(setup.userspace, setup.interfaces, now)
        self.edge.set_ports(setup.ports, now, setup.plugs)
        self._read_devices()

    def _read_devices(self) -> None:
        uplinks = self._watcher.bridge_config.uplinks if self._watcher.bridge_config else {}
        self.edge.switch.set_uplinks({name: underlay.with_carrier(one) for name, one in uplinks.items()})
        if self.edge.switch.userspace:
            self.edge.switch.set_stack(underlay.read_stack())

    def _devices_changed(self) -> None:
        self._watcher.devices_changed()
        self._read_devices()
        self.flush()

    async def _keep_bridge(self) -> None:
        while True:
            while not self._bridge_ready.is_set():  # it may change again before this task runs
                await self._bridge_ready.wait()
            bridge = Bridge(self.flush, self._config.rundir)
            try:
                survey = bridge.survey(self._management, probe=self._config.gfib != "agent")
                await asyncio.wait_for(survey, _SURVEY_TIMEOUT)
                await self._use(bridge)
            except (OSError, ProtocolError) as error:
                log.debug("no OpenFlow connection to the bridge: %s", error)
            finally:
                bridge.close()
            if self._bridge is not None:
                log.warning("lost the OpenFlow connection to %s; trying on", self._config.plan.bridge)
            self._bridge = self._switch_health = None
            self.edge.switch.set_up(False, 0)
            await asyncio.sleep(_RETRY)

    async def _use(self, bridge: Bridge) -> None:
        edge, setup, now = self.edge, self._watcher.bridge_config, asyncio.get_running_loop().time()
        assert setup is not None
        if self._config.gfib == "native" and not bridge.native:
            raise ValueError(
                "this Open vSwitch has no Bloom action: build it with ovs-patches/build, or use --gfib auto"
            )
        if not setup.ready or bridge.closed.is_set():
            return
        identity = self._identity()
        self._datapath_id = setup.datapath_id
        edge.switch.set_native(bridge.native, bridge.learns_quietly)
        if self._identity() != identity:
            self._control.reconnect()
        if not self._restored.is_set():
            saved = self._saved if self._saved and self._saved.datapath_id == setup.datapath_id else None
            self._take_ports(setup)
            saved_state.restore(edge, saved, bridge.flows, now)
            self._restored.set()
        log.info("controlling %s, with the %s G-FIB", self._config.plan.bridge, self._identity().gfib)
        bridge.serve(edge)
        self._bridge, self._switch_health = bridge, SwitchHealth(Activity(bridge.socket()))
        edge.switch.set_up(True, now)
        self.flush()
        jobs = [
            asyncio.ensure_future(job)
            for job in (
                bridge.closed.wait(),
                bridge.watch(self.pause),
                bridge.keep_lease(self.pause),
                bridge.read_flow_sets(self.pause),
                bridge.zones.keep(setup.userspace, edge.switch.set_connections),
                self._measure(bridge),
            )
        ]
        try:
            await asyncio.wait(jobs, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for job in jobs:
                job.cancel()
            for outcome in await asyncio.gather(*jobs, return_exceptions=True):
                if isinstance(outcome, Exception):
                    raise outcome

    async def _measure(self, bridge: Bridge) -> None:
        """Polls for the agent's own load, traffic in the tunnel, and the native G-FIB's new flows."""
        while True:
            started, used = time.monotonic(), time.process_time()
            await self.pause(min(self.edge.config.settings.report_interval, 1.0))
            seconds = time.monotonic() - started
            self.edge.keepalive.set_pressure((time.process_time() - used) / seconds, seconds)
            busy = await bridge.is_busy()
            if bridge.native and busy:
                with contextlib.suppress(OSError, ValueError):
                    words = (
                        await appctl(self._config.rundir, "bloom/read-counters", self._config.plan.bridge)
                    ).split()
                    counts = zip(map(int, words[::2]), map(int, words[1::2]), strict=True)
                    self.edge.cache.add_flows(dict(counts))
            self.edge.paths.set_busy(busy)
            if busy:
                self.edge.paths.use(self.edge.cache.flows)
                self.flush()

    def _is_alert(self) -> bool:
        bridge, health = self._bridge, self._switch_health
        return bool(bridge and health and health.is_silent and not bridge.heard) or super()._is_alert()

    def _check_switch(self, now: float) -> None:
        self._watcher.set_resting(self._control.is_well and not self.edge.config.controllers)
        bridge, health, settings = self._bridge, self._switch_health, self.edge.config.settings
        if bridge is not None and health is not None:
            health.tick(bridge.heard, settings.misses, settings.keepalive)
            if not bridge.heard:
                bridge.ping()
            bridge.heard = False
            self.edge.switch.set_up(health.up, now, health.lags)

    async def _keep_certified(self) -> None:
        security, plan = self._security, self._config.plan
        while security.folder is not None:
            if security.renew(plan.name, plan.tunnel_ip):
                self._control.reconnect()  # central takes an edge's signing key from its certificate
                try:
                    self._watcher.set_keys(copy_for_switch(self._config.state_dir, security.pair))
                except OSError as error:
                    log.error("cannot give the switch the new certificate: %s", error)
            self.edge.set_warnings(security.log_warnings())
            await self.pause(RENEW_EVERY)

    async def _keep_saved(self) -> None:
        written, failing = b"", False
        while True:
            await self._unsaved.wait()
            await asyncio.sleep(_SAVE_DELAY)
            self._unsaved.clear()
            if self.edge.config.assignment is None:
                continue
            data = saved_state.snapshot(self.edge, self.edge.config.assignment, self._datapath_id)
            try:
                if data != written:
                    await asyncio.to_thread(saved_state.write, self._config.state_dir, data)
                written, failing = data, False
            except OSError as error:
                if not failing:
                    log.warning("cannot write the state file, so a restart will need central: %s", error)
                failing = True

    def _mtu_warnings(self) -> list[str]:
        interface, needed = self._underlay, self._config.limits.tenant_mtu + VXLAN_OVERHEAD
        if interface.mtu >= needed:
            return []
        return [
            f"the underlay MTU is too small: {interface.name} has {interface.mtu}, and tenants' packets of "
            f"{needed - VXLAN_OVERHEAD} bytes need {needed}. Raise it, or give tenants an MTU of "
            f"{interface.mtu - VXLAN_OVERHEAD} and say so with --tenant-mtu"
        ]

    def _rules(self) -> dict[str, object]:
        return status.fresh_rules(self.edge) if self._bridge else {"cookies": []}

    def _status(self) -> dict[str, object]:
        if self._bridge is not None:
            self._bridge.catch_up()
        setup, trouble, relay = self._watcher.bridge_config, self._watcher.trouble, self._control.relay
        return {
            "name": self._config.plan.name,
            "address": self._config.plan.tunnel_ip,
            **status.describe(self.edge),
            "relayed": relay is not None,
            "rules": len(self._bridge.reconciler) if self._bridge else 0,
            "warnings": self._mtu_warnings()
            + self.edge.warnings()
            + (setup.problems if setup else [])
            + [
                f"the guest on port {name!r} can reach this machine, since its device has an IP address"
                for name in sorted(
                    self.edge.switch.stack.devices.intersection(setup.exposed if setup else ())
                )
            ]
            + ([trouble] if trouble else []),
        }
