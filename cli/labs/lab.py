"""`lazyctrl lab`."""

import argparse
import os
import shlex
from pathlib import Path

from ...lab.attach import attach
from ...lab.network import VAGRANT, Lab
from ...lab.sandbox import Sandbox, living_labs
from ...lab.spec import MAX_CONTROLLERS, MAX_EDGES, FabricSpec, Spec, numbered_edges, spread_hosts
from ..daemons.central_files import read_groups
from ..operate.status import print_central
from ..output import print_json, print_table, progress
from ..values import number, whole

DEFAULT_NAME = "lab"


def add_switch_arguments(parser: argparse.ArgumentParser) -> None:
    """The choice of Open vSwitch, for every command that brings up a lab."""
    parser.add_argument(
        "--ovs",
        type=lambda text: str(Path(text).resolve()),
        metavar="PREFIX",
        help="run the Open vSwitch that ovs-patches/build installed there",
    )
    parser.add_argument("--gfib", choices=("auto", "native", "agent"), default="auto")
    parser.add_argument("--datapath", choices=("netdev", "system"), default="netdev")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(metavar="ACTION", required=True)
    parsers = {}
    for name, action, summary in (
        ("up", _up, "build a lab, and leave it running"),
        ("status", _status, "show a lab's edges and hosts"),
        ("exec", _exec, "run a command on one of its nodes"),
        ("down", _down, "remove a lab and all its processes"),
    ):
        parsers[name] = actions.add_parser(name, help=summary, description=summary)
        parsers[name].set_defaults(action=action)
        parsers[name].add_argument(
            "--name", default=DEFAULT_NAME, help=f"of the lab, or {VAGRANT}FOLDER (default: {DEFAULT_NAME})"
        )
    for name in ("up", "status"):
        parsers[name].add_argument("--json", action="store_true")
    add = parsers["up"].add_argument
    add("--edges", type=whole(1, MAX_EDGES), default=6, metavar="N", help="named e1, e2 and so on (6)")
    add(
        "--hosts", type=whole(0, 250), default=2, metavar="N", help="on each edge, named h1, h2 and so on (2)"
    )
    add(
        "--tenants",
        type=whole(1, 250),
        default=1,
        metavar="N",
        help="each edge's hosts take them in turn (1)",
    )
    add("--group-size", type=whole(1, MAX_EDGES), metavar="N", help="default: 3, unless --groups is given")
    add("--groups", metavar="FILE", help="starting groups, by the edges' names")
    add(
        "--controllers", type=whole(1, MAX_CONTROLLERS), metavar="N", help="a cluster, named c1, c2 and so on"
    )
    add(
        "--etcd",
        type=whole(1, MAX_CONTROLLERS),
        metavar="N",
        help="its members (default: 1, or 3 from 3 controllers)",
    )
    add(
        "--pool",
        type=whole(0, MAX_CONTROLLERS),
        default=0,
        metavar="N",
        help="more controllers, started on demand",
    )
    fabric = parsers["up"].add_mutually_exclusive_group().add_argument
    fabric(
        "--fat-tree", type=whole(2, 8), metavar="K", help="a fabric of K pods, which sets the number of edges"
    )
    fabric("--spines", type=whole(1, 16), metavar="N", help="a leaf-spine fabric")
    add("--mbps", type=number(0.1, 100_000), default=20.0, help="of each link of the fabric (20)")
    add(
        "--gateways",
        type=whole(0, 4),
        default=0,
        metavar="N",
        help="the last N edges get a bridge to `outside`",
    )
    add("--insecure", action="store_true", help="plain links, which a capture can read")
    add("--mode", choices=("lazy", "normal"), default="lazy")
    add("--rules", choices=("host", "flow"), default="host")
    add(
        "--central-flags",
        type=shlex.split,
        default=[],
        metavar="FLAGS",
        help="as in --central-flags='--filters 4'",
    )
    add("--edge-flags", type=shlex.split, default=[], metavar="FLAGS", help="the same for every agent")
    add_switch_arguments(parsers["up"])
    parsers["exec"].add_argument(
        "node", metavar="NODE", help="a host, an edge, a controller, outside or underlay"
    )
    parsers["exec"].add_argument("argv", nargs=argparse.REMAINDER, metavar="COMMAND", help="default: a shell")


def run(args: argparse.Namespace) -> int:
    args.action(args)
    return 0


def _up(args: argparse.Namespace) -> None:
    edges = numbered_edges(args.fat_tree**2 // 2 if args.fat_tree else args.edges)
    size = args.group_size or (None if args.groups else 3)
    if args.groups:
        record = read_groups(args.groups)
        groups, guests = record.groups, record.guests
        if strangers := [name for members in groups for name in members if name not in edges]:
            raise ValueError(
                f"{args.groups}: this lab's edges are e1 to {edges[-1]}, so it has no {strangers[0]!r}"
            )
    else:
        groups, guests = [edges[first : first + (size or 1)] for first in range(0, len(edges), size or 1)], {}
    flags = ["--mode", args.mode, "--rules", args.rules, *(["--group-size", str(size)] if size else [])]
    spec = Spec(
        edges,
        groups,
        guests,
        spread_hosts(edges, args.hosts, args.tenants, ipv6=True),
        [*flags, *args.central_flags],
        args.edge_flags,
        args.gfib,
        args.ovs,
        datapath=args.datapath,
        gateways=edges[len(edges) - min(args.gateways, len(edges)) :],
        tls=not args.insecure,
        directory=os.getcwd(),
    )
    if args.fat_tree or args.spines:
        spec.fabric = FabricSpec(
            "fat-tree" if args.fat_tree else "leaf-spine", args.fat_tree or args.spines, args.mbps
        )
    if args.controllers or args.etcd or args.pool:
        spec.controllers = [f"c{number}" for number in range(1, (args.controllers or 1) + 1)]
        spec.etcd, spec.pool = args.etcd or (3 if len(spec.controllers) >= 3 else 1), args.pool
    progress(f"starting {len(edges)} edges and {len(spec.hosts)} hosts")
    lab = Lab.up(spec, args.name)
    _show(lab, args.json)
    lab.sandbox.detach()


def _status(args: argparse.Namespace) -> None:
    _show(attach(args.name), args.json)


def _show(lab: Lab, as_json: bool) -> None:
    status = lab.status()
    hosts = [
        {
            "name": host.name,
            "edge": host.edge,
            "tenant": host.tenant,
            "mac": host.mac,
            "ip": host.ip,
            "ip6": host.ip6,
        }
        for host in lab.spec.hosts
    ]
    if as_json:
        print_json(
            status | {"lab": {"name": lab.sandbox.name, "folder": str(lab.sandbox.folder), "hosts": hosts}}
        )
        return
    print_central(status)
    if hosts:
        print()
        print_table(
            ("host", "edge", "tenant", "mac", "IPv4", "IPv6"), (list(host.values()) for host in hosts)
        )
    print(f"\nLogs and state are in {lab.sandbox.folder}, until the lab goes down.")


def _exec(args: argparse.Namespace) -> None:
    lab = attach(args.name)
    if args.node not in lab.spec.nodes():
        raise ValueError(f"the lab has no node {args.node!r}; `lab status` lists them, besides underlay")
    command = lab.login(args.node, args.argv[args.argv[:1] == ["--"] :])
    os.execvp(command[0], command)


def _down(args: argparse.Namespace) -> None:
    if args.name.startswith(VAGRANT):
        attach(args.name).down()
    elif args.name in living_labs():
        Sandbox.attach(args.name).destroy()
    else:
        progress(f"no lab named {args.name!r} is up")
