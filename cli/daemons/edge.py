"""`lazyctrl edge`."""

import argparse

from ...edge.agent import Agent, Config
from ...edge.hosts.ports import Limits
from ...edge.ovs.bridge_config import Plan
from ...edge.ovs.ovsdb import switch_rundir
from ...wire.service import run_until_stopped
from ..values import ipv4, whole
from . import common

REQUIRED = "name", "tunnel_ip", "central"
API_PORT = 8652  # central has those from 8653 up
_LIMITS = {
    "port_misses": "packets a second that one port may send to the agent or central",
    "tenant_misses": "the same for all of a tenant's ports",
    "port_addresses": "MAC and IP addresses that are learned on one port",
    "tenant_addresses": "the same for all of a tenant's ports",
    "host_timeout": "seconds without a frame after which a learned host is forgotten",
    "port_connections": "connections that are tracked for one port with security groups",
    "router_connections": "the same for one router's NAT, on a gateway",
}


def _addresses(text: str) -> tuple[str, ...]:
    return tuple(dict.fromkeys(map(ipv4, text.split(","))))


def _endpoint(text: str) -> tuple[str, int] | None:
    host, colon, port = text.removeprefix("http://").rstrip("/").partition(":")
    return None if text == "none" else (ipv4(host), whole(1, 65_535)(port) if colon else API_PORT)


def externals(text: str) -> dict[str, str]:
    pairs = [pair.strip().rpartition("=")[::2] for pair in text.split(",") if pair.strip()]
    if not all(network and bridge for network, bridge in pairs):
        raise argparse.ArgumentTypeError(f"{text!r} is not NETWORK=BRIDGE, or several with commas")
    if any(len(set(names)) < len(pairs) for names in zip(*pairs, strict=True)):
        raise argparse.ArgumentTypeError("each external network needs one bridge, which is its own")
    return {common.name(network): common.name(bridge) for network, bridge in pairs}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--name", type=common.name, help="this edge's name, unique in the network")
    add("--tunnel-ip", type=ipv4, metavar="IP", help="this machine's address for tunnels and peer links")
    add("--central", type=_addresses, metavar="IP[,IP...]", help="where central listens")
    add("--bridge", type=common.name, default="br-int", help="adopted, or else created (default: br-int)")
    add(
        "--external",
        type=externals,
        default={},
        metavar="NETWORK=BRIDGE[,...]",
        help="be a gateway to these external networks, through these bridges",
    )
    add(
        "--datapath",
        choices=("system", "netdev"),
        help="for a new bridge (default: system if the module is loaded)",
    )
    add(
        "--gfib",
        choices=("auto", "native", "agent"),
        default="auto",
        help="who looks the filters up (default: auto)",
    )
    add(
        "--max-filters",
        type=whole(0, 1000),
        default=1000,
        metavar="N",
        help="the most that this edge will hold (1000)",
    )
    add(
        "--tenant-mtu",
        type=whole(68, 65_000),
        default=1450,
        metavar="BYTES",
        help="to check the underlay against (1450)",
    )
    add(
        "--api",
        type=_endpoint,
        metavar="IP[:PORT]",
        help=f"for metrics and health (port {API_PORT}; default: none)",
    )
    common.add_daemon_arguments(parser)
    limits = parser.add_argument_group("limits")
    for key, meaning in _LIMITS.items():
        default = Limits._field_defaults[key]
        highest = 65_535 if key == "host_timeout" else 1_000_000
        flag = f"--{key.replace('_', '-')}"
        limits.add_argument(
            flag, type=whole(1, highest), default=default, metavar="N", help=f"{meaning} ({default})"
        )


def run(args: argparse.Namespace) -> int:
    args = common.resolve(args, add_arguments, *REQUIRED)
    config = Config(
        Plan(
            args.name,
            args.bridge,
            args.tunnel_ip,
            args.central,
            args.datapath,
            common.pki_folder(args),
            externals=args.external,
        ),
        common.state_dir(args, "edge"),
        switch_rundir(),
        args.gfib,
        Limits(
            tenant_mtu=args.tenant_mtu,
            filters=args.max_filters,
            **{key: getattr(args, key) for key in _LIMITS},
        ),
        args.api,
    )
    run_until_stopped(Agent(config).run)
    return 0
