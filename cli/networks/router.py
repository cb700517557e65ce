"""`lazyctrl router`."""

import argparse

from .resource import SWITCH, Resource, several


def read_route(text: str) -> dict[str, str]:
    match text.split():
        case [prefix, "via", next_hop]:
            return {"to": prefix, "via": next_hop}
    raise ValueError(f"{text!r} is not a route such as '10.9.0.0/16 via 10.1.0.5'")


_ROUTER = Resource(
    "router",
    {
        "networks": several("NAME", "that it joins"),
        "routes": several("'PREFIX via IP'", "static ones", read_route),
        "external": {"metavar": "NAME", "help": "the external network that is its way out"},
        "nat": SWITCH | {"help": "whether what leaves gets the router's address (default: yes)"},
        "ips": several("IP", "its own outside (default: one of each family is allocated)"),
        "mac": {"help": "the same"},
        "gateways": several("EDGE", "in order of preference (default: any that has the external network)"),
    },
    "networks",
    ("name", "networks", "external", "ips", "served_by", "active"),
    "{to} via {via}".format_map,
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _ROUTER.add_actions(parser)


def run(args: argparse.Namespace) -> int:
    args.action(args)
    return 0
