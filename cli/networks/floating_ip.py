"""`lazyctrl floating-ip`."""

import argparse

from .resource import Resource

_FLOATING = Resource(
    "floating_ip",
    {
        "network": {"metavar": "NAME", "help": "the external one"},
        "ip": {"help": "default: one is allocated"},
        "port": {"metavar": "NAME", "help": "that it leads to, or '' for none"},
        "port_ip": {
            "metavar": "IP",
            "help": "which of the port's addresses (default: the first of its family)",
        },
    },
    "network",
    ("name", "network", "ip", "port", "port_ip"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _FLOATING.add_actions(parser)


def run(args: argparse.Namespace) -> int:
    args.action(args)
    return 0
