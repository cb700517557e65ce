"""`lazyctrl attach`."""

import argparse
import itertools
from pathlib import Path

from ...plugins import attachment, devices
from ...wire.layout import AGENT_VARIABLE, STATE_ROOT
from ..output import print_json, printable
from .resource import several


def add_agent_argument(parser: argparse.ArgumentParser, flag: str = "--state-dir") -> None:
    meaning = f"the agent's state folder (default: ${AGENT_VARIABLE}, or the one under {STATE_ROOT})"
    parser.add_argument(flag, dest="agent", type=Path, metavar="DIR", help=meaning)


def add_shared_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("netns", metavar="NETNS", help="a name of `ip netns`, or a path as /proc/PID/ns/net")
    parser.add_argument("--json", action="store_true")
    add_agent_argument(parser)


def namespace_of(args: argparse.Namespace) -> tuple[Path, str]:
    """With the owner of its devices, which is the same by whichever path it is named."""
    path = attachment.checked_namespace(
        Path(args.netns) if "/" in args.netns else Path("/run/netns", args.netns)
    )
    return path, f"namespace {path.stat().st_ino}"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_shared_arguments(parser)
    add = parser.add_argument
    add("--network", metavar="NAME", help="make a port on this network, for as long as it is attached")
    add("--port", metavar="NAME", help="or else use this declared port")
    add(
        "--interface",
        metavar="NAME",
        help="in the namespace (default: the first free of eth0, eth1 and so on)",
    )
    add("--mac", help="for a new port (default: one is allocated)")
    add("--ips", **several("IP", "the same"))
    add("--security-groups", **several("NAME", "for a new port (default: none, so it is not filtered)"))


def run(args: argparse.Namespace) -> int:
    if not (args.network or args.port):
        raise ValueError("give --network NAME, or --port NAME")
    if args.port and (args.mac or args.ips):
        raise ValueError("a declared port has its own addresses, so --mac and --ips go only with a new one")
    (path, owner), agent = namespace_of(args), attachment.Agent(args.agent)
    name = devices.check_name(args.interface) if args.interface else _free_interface(path, owner)
    wanted = {
        key: value
        for key in ("network", "port", "mac", "ips", "security_groups")
        if (value := getattr(args, key))
    }
    wanted |= {} if "/" in args.netns else {"hostname": args.netns}
    attached = attachment.attach(agent, devices.device_for(owner, name), devices.Guest(name, path), wanted)
    if args.json:
        print_json(attached)
    else:
        addresses = " ".join(one["address"] for one in attached["addresses"]) or "no address"
        print(printable(f"{name} in {args.netns} is on network {attached['network']}, with {addresses}"))
    return 0


def _free_interface(path: Path, owner: str) -> str:
    """Or the one that an earlier call has left unfinished."""

    def is_free(name: str) -> bool:
        found = devices.find(devices.Guest(name, path))
        is_own = devices.device_for(owner, name) in devices.devices_of(owner)
        return not is_own if found is None else is_own and not found.is_up and not found.addresses

    return next(filter(is_free, (f"eth{number}" for number in itertools.count())))
