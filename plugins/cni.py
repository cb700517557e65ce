"""`lazyctrl-cni`: a plug-in to the Container Network Interface, 0.3 to 1.0."""

import json
import os
import re
import sys
from collections.abc import Mapping
from enum import IntEnum
from pathlib import Path
from typing import Any

import msgspec

from . import attachment, devices
from .attachment import Agent, Attached
from .devices import Guest

VERSIONS = ("0.3.0", "0.3.1", "0.4.0", "1.0.0")
_MAX_CONFIG = 1 << 20


class Code(IntEnum):
    """The specification's, and from 100 our own."""

    VERSION = 1
    UNSUPPORTED = 2
    NO_CONTAINER = 3
    ENVIRONMENT = 4
    IO = 5
    DECODING = 6
    CONFIG = 7
    TRY_AGAIN = 11
    NOT_AS_ADDED = 100


class Failure(Exception):
    def __init__(self, code: Code, cause: object) -> None:
        super().__init__(getattr(cause, "strerror", None) or str(cause))
        self.code = code


class _Runtime(msgspec.Struct):
    ips: list[str] | None = None
    mac: str = ""


class Config(msgspec.Struct, rename="camel"):
    cni_version: str
    network: str = ""
    state_dir: str | None = msgspec.field(name="state_dir", default=None)
    security_groups: list[str] = msgspec.field(name="security_groups", default=[])
    ipam: dict[str, Any] | None = None
    runtime_config: _Runtime | None = None
    prev_result: dict[str, Any] | None = None


def main() -> int:
    if "CNI_COMMAND" not in os.environ and sys.stdin.isatty():
        print(
            f"lazyctrl-cni is run by a container runtime. It speaks CNI {', '.join(VERSIONS)}.",
            file=sys.stderr,
        )
        return 0
    answer, status = respond(os.environ, sys.stdin.buffer.read(_MAX_CONFIG + 1))
    if answer is not None:
        print(json.dumps(answer))
    return status


def respond(environment: Mapping[str, str], data: bytes) -> tuple[dict[str, Any] | None, int]:
    """What to print, and the exit status."""
    version = VERSIONS[-1]
    try:
        command = _variable(environment, "CNI_COMMAND", "ADD|DEL|CHECK|VERSION")
        document = _decode(data or b"{}" * (command == "VERSION"))
        version = given if isinstance(given := document.get("cniVersion"), str) else version
        if command == "VERSION":
            return {"cniVersion": version, "supportedVersions": VERSIONS}, 0
        return _run(command, environment, _config(document, command)), 0
    except Failure as failure:
        return {"cniVersion": version, "code": int(failure.code), "msg": str(failure)}, 1


def _run(command: str, environment: Mapping[str, str], config: Config) -> dict[str, Any] | None:
    container = _variable(environment, "CNI_CONTAINERID", r"[A-Za-z0-9][\w.-]*")
    try:
        interface = devices.check_name(_variable(environment, "CNI_IFNAME"))
    except ValueError as error:
        raise Failure(Code.ENVIRONMENT, f"CNI_IFNAME: {error}") from None
    agent = Agent(Path(config.state_dir) if config.state_dir else None)
    device = devices.device_for(f"container {container}", interface)
    try:
        if command == "DEL":
            attachment.detach(agent, device)
            return None
        guest = Guest(interface, _namespace(environment))
        if command == "ADD":
            return _result(
                attachment.attach(agent, device, guest, _wanted(environment, config)), guest, config
            )
        _check(attachment.check(agent, device, guest), guest, config)
        return None
    except attachment.Unavailable as error:
        raise Failure(Code.TRY_AGAIN, error) from None
    except OSError as error:
        raise Failure(Code.IO, error) from None
    except ValueError as error:
        raise Failure(Code.CONFIG if command == "ADD" else Code.NOT_AS_ADDED, error) from None


def _variable(environment: Mapping[str, str], name: str, pattern: str = ".+") -> str:
    if not re.fullmatch(pattern, value := environment.get(name, ""), re.ASCII | re.DOTALL):
        raise Failure(Code.ENVIRONMENT, f"{name} cannot be {value[:80]!r}" if value else f"{name} is not set")
    return value


def _namespace(environment: Mapping[str, str]) -> Path:
    path = Path(_variable(environment, "CNI_NETNS"))
    try:
        return attachment.checked_namespace(path)
    except ValueError as error:
        raise Failure(
            Code.ENVIRONMENT if path.exists() else Code.NO_CONTAINER, f"CNI_NETNS: {error}"
        ) from None


def _decode(data: bytes) -> dict[str, Any]:
    if len(data) > _MAX_CONFIG:
        raise Failure(Code.DECODING, f"the configuration is over the limit of {_MAX_CONFIG} bytes")
    try:
        document = json.loads(data)
    except (ValueError, RecursionError) as error:
        raise Failure(Code.DECODING, f"the configuration is not JSON: {error}") from None
    if not isinstance(document, dict):
        raise Failure(Code.DECODING, "the configuration is not a JSON object")
    return document


def _config(document: dict[str, Any], command: str) -> Config:
    """DEL is not refused for what only ADD needs, or a container that never started could not be removed."""
    version = document.get("cniVersion")
    if version not in (VERSIONS[2:] if command == "CHECK" else VERSIONS):
        raise Failure(
            Code.VERSION, f"there is no {command} for CNI {version}; this speaks {', '.join(VERSIONS)}"
        )
    needed = {key: document[key] for key in ("cniVersion", "state_dir") if key in document}
    try:
        config = msgspec.convert(needed if command == "DEL" else document, Config)
    except ValueError as error:
        raise Failure(Code.CONFIG, f"the configuration is wrong: {error}") from None
    if command != "DEL" and not config.network:
        raise Failure(Code.CONFIG, 'the configuration needs "network": the name of a declared network')
    if config.ipam and config.ipam.get("type"):
        raise Failure(Code.UNSUPPORTED, f'"ipam": {json.dumps(config.ipam)}: the network gives the addresses')
    return config


def _wanted(environment: Mapping[str, str], config: Config) -> dict[str, Any]:
    pairs = (pair.partition("=") for pair in environment.get("CNI_ARGS", "").split(";"))
    arguments, runtime = {key: value for key, _, value in pairs}, config.runtime_config or _Runtime()
    ips = runtime.ips or [ip for ip in arguments.get("IP", "").split(",") if ip]
    wanted = {
        "network": config.network,
        "security_groups": config.security_groups,
        "port": arguments.get("PORT"),
        "mac": runtime.mac or arguments.get("MAC"),
        "ips": [ip.partition("/")[0] for ip in ips],
        "hostname": arguments.get("K8S_POD_NAME"),  # under which Podman too gives the container's name
    }
    return {key: value for key, value in wanted.items() if value}


def _result(attached: Attached, guest: Guest, config: Config) -> dict[str, Any]:
    """It adds to the result of any plug-in before it."""
    before = config.prev_result or {}
    interfaces = [
        *before.get("interfaces", ()),
        {"name": attached["device"]},
        {"name": guest.name, "mac": attached["mac"], "sandbox": str(guest.namespace)},
    ]
    ips = [
        {"address": one["address"], "interface": len(interfaces) - 1}
        | ({"gateway": one["gateway"]} if one["gateway"] else {})
        | ({"version": "6" if ":" in one["address"] else "4"} if config.cni_version < "1" else {})
        for one in attached["addresses"]
    ]
    routes = [
        {"dst": "::/0" if ":" in gateway else "0.0.0.0/0", "gw": gateway} for gateway in attached["routes"]
    ]
    dns = {"nameservers": attached["dns"], "domain": attached["domain"], "search": attached["domain"].split()}
    return {
        "cniVersion": config.cni_version,
        "interfaces": interfaces,
        "ips": [*before.get("ips", ()), *ips],
        "routes": [*before.get("routes", ()), *routes],
        "dns": before.get("dns", {}) | {key: value for key, value in dns.items() if value},
    }


def _check(attached: Attached, guest: Guest, config: Config) -> None:
    """Against the result that the runtime has kept."""
    if attached["network"] != config.network:
        raise ValueError(f"{guest.name} is on network {attached['network']!r}")
    result, held = config.prev_result or {}, {one["address"] for one in attached["addresses"]}
    try:
        own = [
            place
            for place, one in enumerate(result.get("interfaces", ()))
            if one["name"] == guest.name and one.get("sandbox")
        ]
        lost = {one["address"] for one in result.get("ips", ()) if one.get("interface") in own} - held
    except (KeyError, TypeError, AttributeError):
        raise Failure(Code.DECODING, "prevResult is not the result of an ADD") from None
    if lost:
        raise ValueError(f"the port no longer has {min(lost)}")
