"""`lazyctrl doctor`."""

import argparse
import platform
import sys
from collections.abc import Iterator
from importlib.metadata import version

from ...central.store.etcd import parse_url
from ...edge.ovs.ovsdb import switch_rundir
from ...wire.tls.certificates import CONTROLLER, EDGE
from ..daemons import central, common, edge
from ..main import describe
from ..output import print_json, printable
from ..values import ipv4, whole
from .configuration import MEND, check_configuration, defaults_of
from .finding import Finding
from .links import check_address, check_certificates, check_reach
from .switch import check_switch


def _addresses(text: str) -> list[str]:
    return list(dict.fromkeys(map(ipv4, text.split(","))))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "The other flags of `lazyctrl edge` and `lazyctrl central` are taken, and checked too."
    add = parser.add_argument
    add("--json", action="store_true")
    add("--peer", type=_addresses, default=[], metavar="IP[,IP...]", help="other edges to try")
    add("--name", type=common.name, help="the daemon's name, which its certificate must have")
    add("--tunnel-ip", type=ipv4, metavar="IP", help="check this machine as an edge")
    add("--central", type=_addresses, default=[], metavar="IP[,IP...]", help="controllers to try")
    add("--bridge", type=common.name, default="br-int", help="default: br-int")
    add(
        "--external",
        type=edge.externals,
        default={},
        metavar="NETWORK=BRIDGE[,...]",
        help="check it as a gateway",
    )
    add("--datapath", choices=("system", "netdev"), help="the one wanted for a new bridge")
    add("--gfib", choices=("auto", "native", "agent"), default="auto")
    add("--tenant-mtu", type=whole(68, 65_000), default=1450, metavar="BYTES", help="default: 1450")
    add("--listen", type=ipv4, metavar="IP", help="check this machine as a controller")
    add("--store", metavar="etcd://IP:PORT,...", help="members of etcd to try")
    common.add_daemon_arguments(parser)
    for command in (edge, central):
        own = vars(parser.parse_args([]))
        for key, default in defaults_of(command.add_arguments).items():
            if key not in own:
                action = "store_true" if isinstance(default, bool) else "store"
                add(f"--{key.replace('_', '-')}", action=action, help=argparse.SUPPRESS)


def run(args: argparse.Namespace) -> int:
    findings = list(_examine(args))
    healthy = all(finding.state != "fault" for finding in findings)
    if args.json:
        print_json({"ok": healthy, "checks": [finding._asdict() for finding in findings]})
    else:
        for check, state, detail, remedy in findings:
            print(printable(f"{state.upper() if state == 'fault' else state:<8} {check:<13} {detail}"))
            if remedy:
                print(printable(f"{'':<22} remedy: {remedy}"))
    return 0 if healthy else 1


def _examine(args: argparse.Namespace) -> Iterator[Finding]:
    machine = f"Python {platform.python_version()}, {sys.platform} {platform.release()}"
    yield Finding("versions", "ok", f"lazyctrl {version('lazyctrl')}, {machine}")
    if args.config:
        try:
            args = common.resolve(args, add_arguments)
        except (ValueError, OSError) as error:
            yield Finding("configuration", "fault", describe(error), MEND)
            return
    settings = list(check_configuration(args, defaults_of(add_arguments)))
    yield from settings
    if any(finding[:2] == ("configuration", "fault") for finding in settings):
        return
    is_edge = bool(args.tunnel_ip or args.central or args.peer)
    if args.listen is None or is_edge:
        rundir = switch_rundir()
        yield from check_switch(rundir, args, needed=is_edge)
    if args.listen not in (None, "0.0.0.0"):
        yield check_address(args.listen)
    role = EDGE if is_edge else CONTROLLER if args.listen or args.store else None
    if role == CONTROLLER:
        args.name = central.name_of(args)
    folder = common.pki_folder(args) if args.name else args.pki
    certificates = list(check_certificates(folder, role, args))
    yield from certificates
    usable = folder if all(finding.state != "fault" for finding in certificates) else None
    yield from check_reach(args, parse_url(args.store) if args.store else [], usable)
