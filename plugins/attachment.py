"""Attaches and detaches a guest: the one way that `lazyctrl attach` and both plug-ins do it.

The device comes first, then its port, and the guest's end is brought up only once that is live. The agent
removes a port whose device has gone, and central then frees its addresses. So there is no moment at which a
caller that is killed leaves more than a device, which goes with its namespace or with the next `detach`.
"""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

from ..wire.http.client import fetch
from ..wire.http.server import SOCKET_NAME
from ..wire.layout import AGENT_VARIABLE, STATE_ROOT
from . import devices
from .devices import Guest

_TIMEOUT = 60.0

Attached = dict[str, Any]  # as the agent's /attachment gives it


class Unavailable(OSError):
    """The agent, or central behind it, cannot do it now."""


class Agent:
    """The one on this machine."""

    def __init__(self, state_dir: Path | None = None) -> None:
        self._state_dir = state_dir

    def ask(self, route: str, body: dict[str, Any] | None = None) -> Any:
        try:
            return fetch(f"unix:{self._find()}", route, body, _TIMEOUT)
        except OSError as error:
            raise Unavailable(str(error)) from None

    def _find(self) -> Path:
        if given := self._state_dir or os.environ.get(AGENT_VARIABLE):
            return Path(given)
        found = sorted(STATE_ROOT.glob(f"edge*/{SOCKET_NAME}"), key=lambda path: path.stat().st_mtime)
        if not found:
            raise OSError(f"no agent has its state under {STATE_ROOT}: name its folder, and run this as root")
        return found[-1].parent


def attach(agent: Agent, device: str, guest: Guest, wanted: dict[str, Any]) -> Attached:
    """`wanted` has a declared `port`, or the `network` for a new one. The result also lists the `routes`."""
    with plugged(agent, device, guest, wanted) as attached:
        addresses = attached["addresses"]
        gateways = {":" in one["gateway"]: one["gateway"] for one in reversed(addresses) if one["gateway"]}
        routed = devices.bring_up(guest, [one["address"] for one in addresses], sorted(gateways.values()))
    return attached | {"interface": guest.name, "routes": routed}


@contextlib.contextmanager
def plugged(agent: Agent, device: str, guest: Guest, wanted: dict[str, Any]) -> Iterator[Attached]:
    """The port is live, and the guest's end ready but down. An error in the block takes it all back."""
    found = devices.find(guest)
    if found is None or not found.is_up:
        detach(agent, device)  # what a caller that was killed has left
    if found is not None and devices.find(guest) is not None:
        raise ValueError(f"the namespace already has a device {guest.name}")
    try:
        devices.create(device, guest)
        attached: Attached = agent.ask("/attach", {"device": device, **wanted})
        if wanted.get("network", attached["network"]) != attached["network"]:
            raise ValueError(f"port {attached['port']!r} is on network {attached['network']!r}")
        devices.prepare(device, guest, attached["mac"], attached["mtu"], attached["userspace"])
        yield attached
    except BaseException:
        detach(agent, device)
        raise


def detach(agent: Agent, device: str) -> bool:
    """Returns whether there was anything. An agent that is away does its part when it is back."""
    was_attached = False
    with contextlib.suppress(Unavailable):
        was_attached = agent.ask("/detach", {"device": device})["detached"]
    return devices.delete(device) or was_attached


def check(agent: Agent, device: str, guest: Guest) -> Attached:
    """Raises ValueError unless the port is live, and the guest's end is as `attach` has left it."""
    attached: Attached = agent.ask(f"/attachment?{urlencode({'device': device})}")
    if (found := devices.find(guest)) is None or not found.is_up:
        raise ValueError(f"{guest.name} is {'down' if found else 'missing'}")
    if (found.mac, found.mtu) != (attached["mac"], attached["mtu"]):
        raise ValueError(f"{guest.name} should have {attached['mac']} and an MTU of {attached['mtu']}")
    for lacking in {one["address"] for one in attached["addresses"]} - found.addresses:
        raise ValueError(f"{guest.name} lacks {lacking}")
    return attached


def checked_namespace(path: Path) -> Path:
    """Raises ValueError unless it is a network namespace, and not this one."""
    try:
        found, own = path.stat(), os.stat("/proc/self/ns/net")
    except FileNotFoundError:
        raise ValueError(f"there is no network namespace at {path}") from None
    if found.st_dev != own.st_dev:
        raise ValueError(f"{path} is not a network namespace")
    if found.st_ino == own.st_ino:
        raise ValueError(f"{path} is the edge's own network namespace")
    return path
