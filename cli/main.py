"""Finds the subcommand, imports only its module, and turns its errors into one message.

A subcommand's module has `add_arguments(parser)` and `run(args) -> int`. It reports bad input by
raising ValueError, and trouble with the machine by raising OSError.
"""

import argparse
import importlib
import os
import sys
from collections.abc import Sequence

COMMANDS = {  # each with its module, and what it does
    "central": ("daemons.central", "run the central controller"),
    "edge": ("daemons.edge", "run the agent beside an Open vSwitch"),
    "docker-driver": ("daemons.docker_driver", "run the network driver for Docker, beside the agent"),
    "apply": ("networks.apply", "declare the networks, ports, routers and groups of a file, all or nothing"),
    "export": ("networks.export", "print them as such a file"),
    "network": ("networks.network", "list, show, create, change and delete networks"),
    "port": ("networks.port", "the same for ports"),
    "router": ("networks.router", "the same for routers"),
    "security-group": ("networks.security_group", "the same for security groups"),
    "floating-ip": ("networks.floating_ip", "the same for floating IPs"),
    "attach": ("networks.attach", "put a network namespace of this edge on a network"),
    "detach": ("networks.detach", "take it off again"),
    "status": ("operate.status", "show edges, groups and hosts"),
    "explain": ("operate.explain", "show the way that a packet takes, and why"),
    "forget": ("operate.forget", "remove an edge that is gone for good"),
    "migrate": ("operate.migrate", "move an edge to another controller of a cluster"),
    "cluster": ("operate.cluster", "drain a controller, choose the balancing policy, or move to etcd"),
    "backup": ("operate.backup", "copy central's state to a file, while it runs"),
    "restore": ("operate.restore", "put such a copy back"),
    "doctor": ("doctor.command", "check this machine, its certificates and its links, and give remedies"),
    "restart-switch": (
        "operate.restart_switch",
        "restart or upgrade this machine's Open vSwitch, and keep its rules",
    ),
    "pki": ("operate.pki", "make, renew and revoke certificates"),
    "group": ("study.group", "group the switches of a trace or a traffic matrix"),
    "tune": ("study.tune", "find the group size and filter budget that suit a trace"),
    "traffic": ("study.traffic", "describe, convert and generate traces"),
    "balance": ("study.balance", "assign switches to controllers by a balancing policy"),
    "simulate": ("simulate.command", "run the control plane's decision code at scale"),
    "lab": ("labs.lab", "run a network of real switches on this machine"),
    "replay": ("labs.replay", "send a trace through a lab and count what arrives"),
    "drill": ("labs.drill", "inject a fault into a lab and time the recovery"),
    "demo": ("labs.demo", "compare normal and lazy mode in a small lab"),
}


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from importlib.metadata import version  # slow to import, and rarely asked for

        print("lazyctrl", version("lazyctrl"))
        parser.exit()


def build_parser(command: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="lazyctrl", description="A multi-tenant overlay on Open vSwitch with a lazy controller."
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="print the version and exit")
    subparsers = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, (source, summary) in COMMANDS.items():
        subparser = subparsers.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if name == command:
            module = importlib.import_module(f".{source}", __package__)
            module.add_arguments(subparser)
            subparser.set_defaults(run=module.run)
    return parser


def describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error)


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    try:
        args = build_parser(words[0] if words else None).parse_args(words)
        args.words = words[1:]
        status = int(args.run(args))
        sys.stdout.flush()
        return status
    except KeyboardInterrupt:
        return 130
    except (ValueError, OSError) as error:
        if isinstance(error, BrokenPipeError):  # the reader, such as `head`, has seen enough
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
        print(f"lazyctrl {words[0]}: {describe(error)}", file=sys.stderr)
        return 1
