"""`lazyctrl doctor`'s checks of what gateways and security groups need of this machine."""

import asyncio
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

from ...edge.kernel.underlay import with_carrier
from ...edge.ovs.appctl import appctl
from ...edge.ovs.conntrack import datapath_name
from ...edge.ovs.numbering import Numbering
from ...edge.ovs.patches import Patches
from ...edge.ovs.rows import Tables
from ...wire.layout import ROUTER_ZONES
from .finding import Finding

_TIMEOUT = 5.0
_NEARLY_FULL = 0.9


def check_externals(tables: Tables, bridge: str, externals: Mapping[str, str]) -> Iterator[Finding]:
    own = next((uuid for uuid, row in tables.bridges.items() if row.name == bridge), None)
    if own is None:
        return
    for network, name in externals.items():
        patches = Patches(tables, own, {network: name}, Numbering({}))
        uplink = with_carrier(patches.uplinks[network])
        if patches.problems:
            remedy = f"make {name} with the datapath_type of {bridge}, and add the port that leads outside"
            yield Finding("gateway", "fault", patches.problems[0], remedy)
        elif not uplink.has_carrier:
            remedy = f"add the port that leads to {network} to it, and bring that up"
            yield Finding("gateway", "fault", f"{name} has no port with a link", remedy)
        else:
            yield Finding("gateway", "ok", f"{name} leads to {network} by {', '.join(uplink.devices)}")


def check_tracking(
    rundir: Path, userspace: bool, netfilter: Path = Path("/proc/sys/net/netfilter")
) -> Iterator[Finding]:
    try:
        limits = asyncio.run(
            asyncio.wait_for(appctl(rundir, "dpctl/ct-get-limits", datapath_name(userspace)), _TIMEOUT)
        )
    except (OSError, ValueError) as error:
        remedy = (
            "security groups and NAT need a kernel with CONFIG_NETFILTER_CONNCOUNT, or the userspace datapath"
        )
        yield Finding("connections", "warning", f"the datapath cannot limit them: {error}".strip(), remedy)
        return
    zones = [tuple(map(int, one)) for one in re.findall(r"zone=(\d+),limit=(\d+),count=(\d+)", limits)]
    full = [(zone, limit) for zone, limit, count in zones if limit and count >= _NEARLY_FULL * limit]
    for zone, limit in full:
        whose, flag = ("a router", "router") if zone > ROUTER_ZONES else (f"OpenFlow port {zone}", "port")
        remedy = f"find what opens them, or raise --{flag}-connections"
        yield Finding(
            "connections", "warning", f"{whose} has used nearly all of its {limit:,} (zone {zone})", remedy
        )
    table, needed = netfilter / "nf_conntrack_max", sum(limit for _, limit, _ in zones)
    if not userspace and table.exists() and (most := int(table.read_text())) < needed:
        detail = (
            f"the kernel tracks {most:,}, and the zones may take {needed:,}, so they can crowd each other out"
        )
        yield Finding(
            "connections", "warning", detail, f"run `sysctl net.netfilter.nf_conntrack_max={needed}`"
        )
    elif not full:
        yield Finding(
            "connections", "ok", f"{sum(one[2] for one in zones):,} are tracked, in {len(zones):,} zones"
        )
