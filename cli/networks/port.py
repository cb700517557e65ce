"""`lazyctrl port`."""

import argparse

from .resource import SWITCH, Resource, several

_PORT = Resource(
    "port",
    {
        "network": {"metavar": "NAME"},
        "mac": {"help": "default: one is allocated"},
        "ips": several("IP", "default: one of each family is allocated"),
        "locked": SWITCH | {"help": "whether it may send from these addresses only (default: yes)"},
        "security_groups": several("NAME", "default: none, so it is not filtered"),
        "hostname": {"help": "for DHCP (default: made from its name)"},
        "edges": several("PATTERN", "the edges that may bind it (default: *)"),
    },
    "network",
    ("name", "network", "mac", "ips", "hostname", "security_groups", "bound"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _PORT.add_actions(parser)["list"].add_argument("--network", metavar="NAME", help="only this one's")


def run(args: argparse.Namespace) -> int:
    args.action(args)
    return 0
