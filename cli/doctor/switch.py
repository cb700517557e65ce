"""`lazyctrl doctor`'s checks of this machine's Open vSwitch and underlay."""

import argparse
import asyncio
import contextlib
import re
from collections.abc import Iterator
from pathlib import Path

from ...edge.kernel.underlay import interface_with
from ...edge.ovs.appctl import appctl
from ...edge.ovs.ovsdb import Database
from ...edge.ovs.rows import BridgeRow, InterfaceRow, Tables
from ...wire.layout import VXLAN_OVERHEAD
from ...wire.tls.signatures import certified_in
from .finding import Finding
from .offload import check_offloads
from .routing import check_externals, check_tracking

OLDEST_TRIED = (3, 1)
_TIMEOUT = 5.0


def check_switch(rundir: Path, args: argparse.Namespace, needed: bool) -> Iterator[Finding]:
    """A machine that is not said to be an edge may do without a switch."""
    try:
        tables, version, commands = asyncio.run(asyncio.wait_for(_read(rundir), _TIMEOUT))
    except (OSError, ValueError) as error:
        remedy = (
            "run this as root"
            if isinstance(error, PermissionError)
            else "on an edge, install and start openvswitch-switch, or set OVS_RUNDIR to where it runs"
        )
        cause = getattr(error, "strerror", None) or str(error) or "no answer in time"
        detail = f"no Open vSwitch answers in {rundir}: {cause}"
        yield Finding("Open vSwitch", "fault" if needed else "warning", detail, remedy)
        yield _check_mtu(args.tunnel_ip, args.tenant_mtu)
        return
    yield from _check_version(version, "bloom/" in commands, args.gfib)
    bridges = {row.name: row for row in tables.bridges.values()}
    yield _check_datapath(bridges, args)
    own = _interfaces(tables, bridges[args.bridge]) if args.bridge in bridges else []
    for row in own:
        if row.error:
            yield Finding(
                "ports", "warning", row.error, f"make its device, or `ovs-vsctl del-port {row.name}`"
            )
    address = args.tunnel_ip or _certified_address(tables)
    yield _check_mtu(address, args.tenant_mtu)
    in_userspace = [
        row
        for bridge in bridges.values()
        if bridge.datapath_type == "netdev"
        for row in _interfaces(tables, bridge)
    ]
    if args.bridge in bridges and bridges[args.bridge].datapath_type == "netdev" and address:
        yield from _check_tunnel_bridge(address, {row.name for row in in_userspace if row.type})
    yield from check_externals(tables, args.bridge, args.external)
    if args.bridge in bridges:
        yield from check_tracking(rundir, bridges[args.bridge].datapath_type == "netdev")
    yield from check_offloads([row.name for row in in_userspace if row.type in ("", "system")])


async def _read(rundir: Path) -> tuple[Tables, str, str]:
    async with Database.open(rundir / "db.sock") as database:
        tables = database.read()
    return tables, await appctl(rundir, "version"), await appctl(rundir, "list-commands")


def _certified_address(tables: Tables) -> str | None:
    """The tunnel address, as the certificate that an agent has given the switch names it."""
    for row in tables.ssl.values():
        with contextlib.suppress(OSError, ValueError):
            return min(certified_in(Path(row.certificate)).addresses)
    return None


def _interfaces(tables: Tables, bridge: BridgeRow) -> list[InterfaceRow]:
    ports = (tables.ports[uuid] for uuid in bridge.ports)
    return [tables.interfaces[uuid] for port in ports for uuid in port.interfaces]


def _check_version(version: str, patched: bool, gfib: str) -> Iterator[Finding]:
    detail = f"{version.strip().splitlines()[0]}, {'with' if patched else 'without'} the Bloom action"
    if gfib == "native" and not patched:
        yield Finding("Open vSwitch", "fault", detail, "build it with ovs-patches/build, or use --gfib auto")
    elif tuple(map(int, re.findall(r"\d+", version)[:2])) < OLDEST_TRIED:
        remedy = "upgrade to {}.{} or later: nothing older has been tried".format(*OLDEST_TRIED)
        yield Finding("Open vSwitch", "warning", detail, remedy)
    else:
        yield Finding("Open vSwitch", "ok", detail)


def _check_datapath(bridges: dict[str, BridgeRow], args: argparse.Namespace) -> Finding:
    loaded, bridge = Path("/sys/module/openvswitch").exists(), bridges.get(args.bridge)
    if bridge is not None:
        kind, detail = bridge.datapath_type or "system", f"{args.bridge} is on"
    else:
        in_kernel = loaded and all(row.datapath_type != "netdev" for row in bridges.values())
        kind = args.datapath or ("system" if in_kernel else "netdev")
        detail = f"{args.bridge} will be made on"
    detail += " the kernel datapath" if kind == "system" else " the userspace datapath"
    if kind == "system" and not loaded:
        remedy = "run `modprobe openvswitch`, or give the bridge datapath_type=netdev"
        return Finding("datapath", "fault", f"{detail}, whose module is not loaded", remedy)
    if kind == "netdev" and not Path("/dev/net/tun").exists():
        return Finding("datapath", "fault", f"{detail}, which needs /dev/net/tun", "run `modprobe tun`")
    return Finding("datapath", "ok", detail)


def _check_mtu(address: str | None, tenant_mtu: int) -> Finding:
    if address is None:
        return Finding("MTU", "skipped", "no --tunnel-ip was given")
    try:
        name, _, mtu = interface_with(address)
    except (ValueError, OSError) as error:
        return Finding("address", "fault", str(error), "correct --tunnel-ip, or add the address")
    needed = tenant_mtu + VXLAN_OVERHEAD
    detail = f"{name} has {mtu}, and tenants' packets of {tenant_mtu} bytes need {needed}"
    if mtu >= needed:
        return Finding("MTU", "ok", detail)
    most = mtu - VXLAN_OVERHEAD
    remedy = f"raise the whole underlay to {needed}, or give tenants {most} and say so with --tenant-mtu"
    return Finding("MTU", "fault", detail, remedy)


def _check_tunnel_bridge(address: str, internal: set[str]) -> Iterator[Finding]:
    try:
        name = interface_with(address).name
    except (ValueError, OSError):
        return  # the check of the MTU has said so
    if name not in internal:
        detail = f"the userspace datapath cannot take tunnel packets from {name}, which has {address}"
        remedy = f"add {name} to a second bridge with datapath_type=netdev, and move the address to that"
        yield Finding("datapath", "fault", detail, remedy)
