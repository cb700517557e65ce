"""Reads what users declare. Each error names the entry, the key and the cause.

An *entry* is a table of a file, or the body of a call. Reading one checks it by itself, and gives its values
in the spelling of the records. What depends on other entries is left to the draft.
"""

import difflib
import functools
import itertools
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

from ...wire.layout import MAX_TENANT
from ...wire.links.networks import MAX_GROUPS, MAX_IPS, parsed_subnets
from ...wire.links.routers import MAX_GATEWAYS, Route
from ...wire.links.security_groups import SecurityRule
from . import values as v
from .catalog import KINDS, spoken
from .values import Reader, reserved_range, several, shown, whole

MAX_REMOTE_GROUPS = 16  # of one group. The switch tests them all within its limit of steps for a packet
_LEAST_IPV6_MTU = 1280

Entry = dict[str, Any]
Declarations = dict[str, list[Entry]]  # by kind


class _Shape(NamedTuple):
    readers: dict[str, Reader]
    required: tuple[str, ...]
    check: Callable[[Entry], None] = lambda _: None

    def read(self, given: dict[str, object]) -> Entry:
        entry = {}
        for key, value in given.items():
            if key not in self.readers:
                close = difflib.get_close_matches(key[:64], list(self.readers), 1)
                hint = f"is it {close[0]!r}?" if close else f"there are {', '.join(self.readers)}"
                raise ValueError(f"there is no key {shown(key)}; {hint}")
            try:
                entry[key] = self.readers[key](value)
            except ValueError as error:
                raise ValueError(f"{key}: {error}") from None
        for key in self.required:
            if key not in entry:
                raise ValueError(f"it needs {key!r}")
        self.check(entry)
        return entry


@contextmanager
def about(subject: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{subject}: {error}") from None


def read_document(document: Mapping[str, object]) -> Declarations:
    for key in document.keys() - KINDS.keys():
        raise ValueError(f"there are only {', '.join(f'[[{kind}]]' for kind in KINDS)}, and no {shown(key)}")
    return {kind: _read_all(kind, document.get(kind, [])) for kind in KINDS}


def read_entry(kind: str, given: object, place: int | None = None) -> Entry:
    if not isinstance(given, dict):
        raise ValueError(f"{spoken(kind)} {place} is not a table of keys")
    try:
        return _SHAPES[kind].read(given)
    except ValueError as error:
        subject = shown(given["name"]) if given.get("name") else f"number {place or 1}"
        raise ValueError(f"{spoken(kind)} {subject}: {error}") from None


def _read_all(kind: str, given: object) -> list[Entry]:
    if not isinstance(given, list):
        raise ValueError(f"write each {spoken(kind)} as [[{kind}]], with two brackets")
    if len(given) > KINDS[kind]:
        raise ValueError(f"there are {len(given):,} {spoken(kind)}s, and the limit is {KINDS[kind]:,}")
    entries: dict[str, Entry] = {}
    for place, one in enumerate(given, 1):
        entry = read_entry(kind, one, place)
        if entries.setdefault(name := entry["name"], entry) is not entry:
            raise ValueError(f"{spoken(kind)} {name!r} is there twice, the second time as number {place}")
    return list(entries.values())


def _tables(record: Callable[..., object], shape: _Shape, most: int) -> Reader:
    def read(value: object) -> object:
        if not isinstance(value, dict):
            raise ValueError(f"{shown(value)} is not a table such as {{{next(iter(shape.readers))} = ...}}")
        with about(shown(value)):
            return record(**shape.read(value))

    return several(read, most)


def _check_network(entry: Entry) -> None:
    subnets = parsed_subnets(entry["subnets"])
    if not subnets:
        raise ValueError("it needs a subnet")
    for one, other in itertools.combinations(subnets, 2):
        if one[0] in other or other[0] in one:
            raise ValueError(f"its subnets {one} and {other} overlap")
    for key in ("gateways", "reserved"):
        for text in entry.get(key, ()):
            low, high = reserved_range(text)
            if not any(low in one and high in one for one in subnets):
                raise ValueError(f"{key}: {text} is in none of its subnets")
    if entry.get("mtu", _LEAST_IPV6_MTU) < _LEAST_IPV6_MTU and any(one.version == 6 for one in subnets):
        raise ValueError(f"mtu: IPv6 needs at least {_LEAST_IPV6_MTU}")


def _check_rule(entry: Entry) -> None:
    if "port" in entry and entry.get("protocol") not in ("tcp", "udp", "sctp"):
        raise ValueError("a port needs the protocol tcp, udp or sctp")


def _check_group(entry: Entry) -> None:
    if (count := len({rule.remote_group for rule in entry.get("rules", ())} - {""})) > MAX_REMOTE_GROUPS:
        raise ValueError(f"its rules name {count} groups, and the limit is {MAX_REMOTE_GROUPS}")


def _check_route(entry: Entry) -> None:
    if (":" in entry["to"]) != (":" in entry["via"]):
        raise ValueError("one is IPv4 and the other IPv6")


def _check_router(entry: Entry) -> None:
    if not entry["networks"]:
        raise ValueError("it needs a network")
    for one, other in itertools.combinations(entry.get("routes", ()), 2):
        if one.to == other.to:
            raise ValueError(f"it has two routes to {one.to}")
    if len({":" in ip for ip in entry.get("ips", ())}) < len(entry.get("ips", ())):
        raise ValueError("ips: it can have one of each family")
    for key in ("ips", "mac", "gateways"):
        if entry.get(key) and not entry.get("external"):
            raise ValueError(f"{key!r} needs 'external'")


_EDGES = several(v.read_name, 256)
_RULE = _Shape(
    {
        "direction": v.read_direction,
        "protocol": v.read_protocol,
        "port": v.read_ports,
        "remote": v.read_remote,
    },
    (),
    _check_rule,
)
_ROUTE = _Shape({"to": v.read_prefix, "via": v.read_ip}, ("to", "via"), _check_route)
_SHAPES = {
    "network": _Shape(
        {
            "name": v.read_name,
            "subnets": several(v.read_subnet, 16),
            "tenant": whole(1, MAX_TENANT),
            "dhcp": v.read_flag,
            "gateways": several(v.read_ip, 16),
            "dns": several(v.read_ip, 8),
            "domain": v.read_domain_name,
            "mtu": whole(576, 65_000),
            "lease": whole(4, 365 * 86_400),
            "reserved": several(v.read_reserved, 256),
            "edges": _EDGES,
            "external": v.read_flag,
        },
        ("name", "subnets"),
        _check_network,
    ),
    "security_group": _Shape(
        {
            "name": v.read_group_name,
            "rules": _tables(functools.partial(SecurityRule, direction="in"), _RULE, 256),
        },
        ("name",),
        _check_group,
    ),
    "port": _Shape(
        {
            "name": v.read_name,
            "network": v.read_name,
            "mac": v.read_mac,
            "ips": several(v.read_ip, MAX_IPS),
            "locked": v.read_flag,
            "security_groups": several(v.read_name, MAX_GROUPS),
            "hostname": v.read_domain_name,
            "edges": _EDGES,
        },
        ("name", "network"),
    ),
    "router": _Shape(
        {
            "name": v.read_name,
            "networks": several(v.read_name, 64),
            "routes": _tables(Route, _ROUTE, 64),
            "external": v.read_optional_name,
            "nat": v.read_flag,
            "ips": several(v.read_ip, 2),
            "mac": v.read_mac,
            "gateways": several(v.read_name, MAX_GATEWAYS),
        },
        ("name", "networks"),
        _check_router,
    ),
    "floating_ip": _Shape(
        {
            "name": v.read_name,
            "network": v.read_name,
            "ip": v.read_ip,
            "port": v.read_optional_name,
            "port_ip": v.read_ip,
        },
        ("name",),
    ),
}
