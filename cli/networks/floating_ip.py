"""`lazyctrl floating-ip`."""

import argparse

from .resource import Resource

_FLOATING = Resource(
    "floating_ip",
    {
        "network": {
            "metavar": "NAME",
            "help": "the external one (default: that of the port's router, or the only one)",
        },
        "ip": {"help": "default: one is allocated"},
        "port": {"metavar": "NAME", "help": "that it leads to, or '' for none"},
        "port_ip": {
            "metavar": "IP",
            "help": "which of the port's addresses (default: the first of its family)",
        },
    },
    "",
    ("name", "network", "ip", "port", "port_ip"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _FLOATING.add_actions(parser)


def run(args: argparse.Namespace) -> int:
    args.action(args)
    return 0
