"""A remote network driver for Docker.

Docker gives a network's options only when that is created, so the driver keeps them in a file for each.
Addresses come from the declared network, which is why Docker's own allocation must be off.
"""

import asyncio
import functools
import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

from ..wire.http.server import Api, Handler
from . import attachment, devices
from .attachment import Agent
from .devices import Guest

SOCKET = Path("/run/docker/plugins/lazyctrl.sock")
_GENERIC = "com.docker.network.generic"
_IDLE = (
    *("Leave", "DiscoverNew", "DiscoverDelete", "FreeNetwork"),
    *("ProgramExternalConnectivity", "RevokeExternalConnectivity"),
)

Call = dict[str, Any]


class Driver:
    def __init__(self, agent: Agent, state_dir: Path) -> None:
        self._agent = agent
        self._state_dir = state_dir

    async def run(self, path: Path, stopping: asyncio.Event) -> None:
        methods: dict[str, Callable[[Call], Call]] = {
            "GetCapabilities": lambda _: {"Scope": "local", "ConnectivityScope": "global"},
            "CreateNetwork": self._create_network,
            "DeleteNetwork": self._delete_network,
            "CreateEndpoint": self._create_endpoint,
            "DeleteEndpoint": self._delete_endpoint,
            "EndpointOperInfo": lambda _: {"Value": {}},
            "Join": self._join,
            **dict.fromkeys(_IDLE, lambda _: {}),
        }
        posts: dict[str, Handler] = {
            "/Plugin.Activate": lambda _: {"Implements": ["NetworkDriver"]},
            **{f"/NetworkDriver.{name}": functools.partial(_answer, one) for name, one in methods.items()},
        }
        path.parent.mkdir(parents=True, exist_ok=True)
        server = await Api(path.parent, {}, posts, only_local=True).serve_locally(path.name)
        await stopping.wait()
        server.close()
        path.unlink(missing_ok=True)

    def _create_network(self, call: Call) -> Call:
        options = (call.get("Options") or {}).get(_GENERIC) or {}
        if not options.get("network"):
            raise ValueError("name the declared network, with --opt network=NAME")
        if any(
            pool.get("Pool") != "0.0.0.0/0"
            for key in ("IPv4Data", "IPv6Data")
            for pool in call.get(key) or ()
        ):
            raise ValueError(
                "the declared network gives the addresses: add --ipam-driver null, and no --subnet"
            )
        groups = [name.strip() for name in options.get("security_groups", "").split(",") if name.strip()]
        draft = self._file(call).with_suffix(".new")
        draft.write_text(json.dumps({"network": options["network"], "security_groups": groups}))
        draft.replace(self._file(call))
        return {}

    def _delete_network(self, call: Call) -> Call:
        self._file(call).unlink(missing_ok=True)
        return {}

    def _create_endpoint(self, call: Call) -> Call:
        try:
            wanted = json.loads(self._file(call).read_text())
        except FileNotFoundError:
            raise ValueError(f"{self._state_dir} has no record of this network: create it anew") from None
        options, mac = call.get("Options") or {}, (call.get("Interface") or {}).get("MacAddress")
        given = {"mac": mac, "port": options.get("port"), "ips": options.get("ips", "").split()}
        wanted |= {key: value for key, value in given.items() if value}
        device = _device(call)
        with attachment.plugged(self._agent, device, _guest(device), wanted) as attached:
            if mac and mac.lower() != attached["mac"]:
                raise ValueError(f"port {attached['port']!r} has the MAC address {attached['mac']}")
            interface = _by_family(attached, "address", "Address")
        return {"Interface": interface | ({} if mac else {"MacAddress": attached["mac"]})}

    def _delete_endpoint(self, call: Call) -> Call:
        attachment.detach(self._agent, _device(call))
        return {}

    def _join(self, call: Call) -> Call:
        """Without `DisableGatewayService`, a container with no gateway would get Docker's bridge too."""
        device = _device(call)
        attached = self._agent.ask(f"/attachment?{urlencode({'device': device})}")
        name = {"SrcName": _guest(device).name, "DstPrefix": "eth"}
        return {"InterfaceName": name, "DisableGatewayService": True} | _by_family(
            attached, "gateway", "Gateway"
        )

    def _file(self, call: Call) -> Path:
        return self._state_dir / f"{_id(call, 'NetworkID')}.json"


async def _answer(method: Callable[[Call], Call], call: Call) -> Call:
    try:
        return await asyncio.to_thread(method, call)
    except (ValueError, OSError) as error:
        return {"Err": getattr(error, "strerror", None) or str(error)}


def _id(call: Call, key: str) -> str:
    if not re.fullmatch(r"\w{1,128}", value := str(call.get(key, "")), re.ASCII):
        raise ValueError(f"the call has no usable {key}")
    return value


def _device(call: Call) -> str:
    return devices.device_for(f"endpoint {_id(call, 'EndpointID')}", "")


def _guest(device: str) -> Guest:
    """Docker moves it into the container, and back again at the end."""
    return Guest("lg" + device[2:])


def _by_family(attached: attachment.Attached, key: str, name: str) -> Call:
    """Docker takes one of each family."""
    first = {":" in one["address"]: one[key] for one in reversed(attached["addresses"])}
    return {name + "IPv6" * ipv6: value for ipv6, value in first.items() if value}
