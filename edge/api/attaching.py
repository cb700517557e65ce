"""The routes by which a plug-in on this machine has a device put on a declared network."""

import asyncio
import contextlib
import ipaddress
import re
from collections.abc import Callable
from typing import Any

import msgspec

from ...wire.addresses import mac_of
from ...wire.http.server import Handler
from ...wire.links.networks import Request, Text
from ..core import Edge
from ..networks.addressing import host_name
from ..networks.bindings import Bound
from ..ovs.attachments import has_device
from ..ovs.bridge_config import ATTACHED_KEY, ID_KEY, BridgeConfig
from ..ovs.watcher import Watcher

PATIENCE = 15.0  # seconds, with the database, central and the switch together
_COURTESY = 1.0  # for what only saves a first packet some time, or makes central's lists true at once
_POLL = 0.002


class Attaching:
    def __init__(self, edge: Edge, watcher: Watcher) -> None:
        self._edge = edge
        self._watcher = watcher
        self.gets: dict[str, Handler] = {"/attachment": self._show}
        self.posts: dict[str, Handler] = {"/attach": self._attach, "/detach": self._detach}

    async def _attach(self, arguments: dict[str, Any]) -> dict[str, object]:
        """Returns once the port is live. If it fails, nothing is left of it."""
        device = _device(arguments)
        if "port" in arguments:
            if arguments.get("security_groups"):  # or the guest would be believed to have them
                raise ValueError("a declared port has its own security groups")
            ids = {ID_KEY: msgspec.convert(arguments["port"], Text), ATTACHED_KEY: "null"}
        else:
            ids = {ID_KEY: device, ATTACHED_KEY: msgspec.json.encode(_request(arguments)).decode()}
        if not has_device(device):
            raise ValueError(f"the agent sees no device {device}: is this its network namespace?")
        await self._detach(arguments)
        if self._config().has_interface(device):
            raise ValueError(f"{device} is on the bridge already")
        self._watcher.attach(device, ids)
        try:
            await _until(lambda: self._live(device), PATIENCE)
            document = self._show(arguments) if self._live(device) else None
        except BaseException:
            self._watcher.detach(device)
            raise
        if document is None:
            cause = self._delay(device)
            self._watcher.detach(device)
            raise OSError(f"the port is not live after {PATIENCE:g} s: {cause}")
        await _until(lambda: self._is_known(device), _COURTESY)
        return document

    async def _detach(self, arguments: dict[str, Any]) -> dict[str, object]:
        """It needs no central, which frees the addresses when it next hears this edge."""
        device, edge = _device(arguments), self._edge
        await _until(lambda: self._watcher.bridge_config, PATIENCE)
        was_attached = device in self._config().attached
        self._watcher.detach(device)
        if was_attached:
            if not await _until(lambda: device not in self._config().attached, PATIENCE):
                raise OSError(self._watcher.trouble or "ovsdb-server does not answer")
            await _until(
                lambda: (edge.bindings.is_in_step and edge.settled) or not edge.control.hears_central,
                _COURTESY,
            )
        return {"detached": was_attached}

    def _show(self, arguments: dict[str, Any]) -> dict[str, object]:
        device = _device(arguments)
        if (bound := self._live(device)) is None:
            raise ValueError(f"{device} is not a live port of this edge")
        names = {"port": bound.binding.port.name, "network": bound.binding.network.name, "device": device}
        return names | bound.addressing.document() | {"userspace": self._edge.switch.userspace}

    def _config(self) -> BridgeConfig:
        if self._watcher.bridge_config is None:
            raise OSError(self._watcher.trouble or "ovsdb-server does not answer")
        return self._watcher.bridge_config

    def _live(self, device: str) -> Bound | None:
        bound = self._edge.bindings.outcome(device)
        return bound if bound and self._config().is_live(device, bound.text) else None

    def _is_known(self, device: str) -> bool:
        """Whether central has told the network's other edges of this one."""
        edge, bound = self._edge, self._live(device)
        is_listed = bound is None or edge.floods.is_listed(bound.binding.network.tenant)
        return (edge.settled and is_listed) or not edge.control.hears_central

    def _delay(self, device: str) -> str:
        if device not in self._config().attached:
            return self._watcher.trouble or "its device has gone"
        if self._edge.bindings.outcome(device):
            return "the switch has not taken it"
        if not self._edge.control.hears_central:
            return "the agent does not hear central, which a new port needs"
        return "central does not answer; see its log, and that its release has declared networks"


async def _until(condition: Callable[[], object], seconds: float) -> bool:
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            pause = _POLL
            while not condition():
                await asyncio.sleep(pause := min(pause * 1.1, 0.05))
            return True
    return False


def _request(arguments: dict[str, Any]) -> Request:
    """Central checks the rest. Its addresses are spelled as central will, which compares them as texts."""
    request = msgspec.convert(arguments, Request)
    ips = request.ips and tuple(dict.fromkeys(str(ipaddress.ip_address(ip.strip())) for ip in request.ips))
    mac = request.mac and mac_of(request.mac).hex(":")
    return msgspec.structs.replace(request, mac=mac, ips=ips, hostname=host_name(request.hostname))


def _device(arguments: dict[str, Any]) -> str:
    if not re.fullmatch(r"\w[\w.-]{0,14}", device := str(arguments.get("device", "")), re.ASCII):
        raise ValueError("give the `device`: the name of a network device")
    return device
