"""`lazyctrl network`."""

import argparse

from .resource import SWITCH, Resource, several

_NETWORK = Resource(
    "network",
    {
        "subnets": several("PREFIX", "of IPv4 and IPv6; the first address of each is its router's"),
        "tenant": {"type": int, "metavar": "N", "help": "default: a free one"},
        "dhcp": SWITCH | {"help": "whether the agents answer DHCP and advertise (default: yes)"},
        "gateways": several("IP", "routers of your own to offer, or '' for none"),
        "dns": several("IP", "name servers to offer"),
        "domain": {"help": "to offer"},
        "mtu": {"type": int, "metavar": "BYTES", "help": "default: each edge's --tenant-mtu"},
        "lease": {"type": int, "metavar": "SECONDS", "help": "default: 3600"},
        "reserved": several("RANGE", "addresses, prefixes or FIRST-LAST that are never allocated"),
        "edges": several("PATTERN", "the edges that may have its ports (default: *)"),
        "external": SWITCH | {"help": "whether it is a network outside, which gateways reach (default: no)"},
    },
    "subnets",
    ("name", "tenant", "subnets", "dhcp", "ports", "router"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _NETWORK.add_actions(parser)


def run(args: argparse.Namespace) -> int:
    args.action(args)
    return 0
