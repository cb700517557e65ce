"""`lazyctrl lab`."""

import argparse
import os
import shlex
from collections.abc import Callable
from pathlib import Path

from ...lab.lookup import attach, vagrant_home
from ...lab.network import DEFAULT_NAME, VAGRANT, Lab
from ...lab.options import Options
from ...lab.sandbox import Sandbox, living_labs
from ...lab.spec import MAX_CONTROLLERS, MAX_EDGES
from ...lab.vagrant.network import VagrantLab
from ..daemons.central_files import read_groups
from ..networks.apply import read_declarations
from ..operate.status import print_central
from ..output import print_json, print_table, printable, progress
from ..values import number, whole
from .experiments import add_actions, describe_host

_MOST_HOSTS = 64  # in the table of `lab up`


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

    def add_action(
        name: str, action: Callable[[argparse.Namespace], None], summary: str
    ) -> argparse.ArgumentParser:
        own = actions.add_parser(name, help=summary, description=summary)
        own.set_defaults(action=action)
        own.add_argument(
            "--name", default=DEFAULT_NAME, help=f"of the lab, or {VAGRANT}FOLDER (default: {DEFAULT_NAME})"
        )
        if name != "exec":
            own.add_argument("--json", action="store_true")
        return own

    _add_options(add_action("up", _up, "build a lab, and leave it running"))
    add_action("status", _status, "show a lab's edges and hosts, and its dashboard's address")
    add = add_action("exec", _exec, "run a command on one of its nodes").add_argument
    add("node", metavar="NODE", help="a host, an edge, a controller, outside or underlay")
    add("argv", nargs=argparse.REMAINDER, metavar="COMMAND", help="default: a shell")
    add_actions(add_action)
    add_action("down", _down, "remove a lab and all its processes")


def _add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--edges", type=whole(1, MAX_EDGES), default=6, metavar="N", help="named e1, e2 and so on (6)")
    add(
        "--hosts",
        type=whole(0, 250),
        metavar="N",
        help="on each edge, named h1, h2 and so on (2, or 0 with --networks)",
    )
    add(
        "--tenants",
        type=whole(1, 250),
        default=1,
        metavar="N",
        help="each edge's hosts take them in turn (1)",
    )
    add("--networks", metavar="FILE", help="as for `lazyctrl apply`; each of its ports gets a host")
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
    fabric = parser.add_mutually_exclusive_group().add_argument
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
    add("--dashboard-port", type=whole(1, 65_535), default=0, metavar="PORT", help="default: a free one")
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
    add_switch_arguments(parser)


def run(args: argparse.Namespace) -> int:
    args.action(args)
    return 0


def _up(args: argparse.Namespace) -> None:
    options = {key: one for key in Options.__struct_fields__ if (one := getattr(args, key, None)) is not None}
    if args.groups:
        record = read_groups(args.groups)
        options |= {"groups": record.groups, "guests": record.guests}
    if args.networks:
        options["networks"] = read_declarations(args.networks)
    given = Options.of(options)
    if home := vagrant_home(args.name):
        lab: Lab = VagrantLab.provide(home, given)
        _show(lab, args.json, args.dashboard_port, _MOST_HOSTS)
        return
    spec = given.spec()
    progress(f"starting {len(spec.edges)} edges" + f" and {len(spec.hosts)} hosts" * (not args.networks))
    lab = Lab.up(spec, args.name, networks=given.networks)
    _show(lab, args.json, args.dashboard_port, _MOST_HOSTS)
    lab.keep()


def _status(args: argparse.Namespace) -> None:
    _show(attach(args.name), args.json)


def _show(lab: Lab, as_json: bool, port: int = 0, most_hosts: int | None = None) -> None:
    """A lab whose central has been stopped is still a lab."""
    hosts, dashboard = list(map(describe_host, lab.spec.hosts)), lab.dashboard(port)
    try:
        status, trouble = lab.status(), None
    except OSError as error:
        status, trouble = (
            {},
            f"central does not answer ({error}); `lazyctrl lab start NODE` starts or wakes it",
        )
    if as_json:
        own = {"name": lab.name, "folder": str(lab.sandbox.folder), "hosts": hosts}
        print_json({"dashboard": dashboard, **status, "lab": own})
    else:
        if status:
            print_central(status)
            print()
        if hosts:
            columns = 7 if any(host["network"] for host in hosts) else 6
            head = ("host", "edge", "tenant", "mac", "IPv4", "IPv6", "network")[:columns]
            print_table(head, ([one or "" for one in host.values()][:columns] for host in hosts[:most_hosts]))
            print("and more, which `lazyctrl lab status` lists\n" * (len(hosts[:most_hosts]) < len(hosts)))
        print(
            printable(
                f"The dashboard is at {dashboard}, and `lazyctrl status --lab {lab.name}` asks central."
            )
        )
    if trouble:
        raise OSError(trouble)


def _exec(args: argparse.Namespace) -> None:
    command = attach(args.name).login(args.node, args.argv[args.argv[:1] == ["--"] :])
    os.execvp(command[0], command)


def _down(args: argparse.Namespace) -> None:
    was_up = True
    if args.name.startswith(VAGRANT):
        attach(args.name).down()
    elif was_up := args.name in living_labs():
        Sandbox.attach(args.name).destroy()
    else:
        progress(f"no lab named {args.name!r} is up")
    if args.json:
        print_json({"name": args.name, "was_up": was_up})
