"""`lazyctrl security-group`."""

import argparse
import re

from ...wire.links.security_groups import SecurityRule
from .resource import Resource, several

_RULE = re.compile(
    r"(?P<direction>in|out)(?: +(?!from |to )(?P<protocol>\w+)(?: +(?P<port>[\d:-]+))?)?"
    r"(?: +(?P<side>from|to) +(?P<remote>.+))?"
)


def read_rule(text: str) -> dict[str, str]:
    found = _RULE.fullmatch(text)
    if found is None or (found["direction"], found["side"]) in (("in", "to"), ("out", "from")):
        raise ValueError(f"{text!r} is not a rule such as 'in tcp 5432 from web' or 'out any to 10.0.0.0/8'")
    return {key: value for key, value in found.groupdict().items() if value and key != "side"}


_GROUP = Resource(
    "security_group",
    {
        "rules": several(
            "RULE", "all of them, each as 'in|out [PROTOCOL [PORTS]] [from|to GROUP|PREFIX]'", read_rule
        )
    },
    "",
    ("name", "ports", "rules"),
    lambda rule: str(SecurityRule(**rule)),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _GROUP.add_actions(parser)


def run(args: argparse.Namespace) -> int:
    args.action(args)
    return 0
