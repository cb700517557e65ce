"""Reads central's files: the starting groups, and the policy list."""

import hashlib
import ipaddress
import json
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import msgspec

from ...central.group.groups import GroupsRecord
from ...wire.addresses import NAME_PATTERN, mac_of
from ...wire.links.messages import Exclusion, Policy, Tenant
from ...wire.openflow import fields
from ..documents import read_json, read_toml

MAX_POLICIES = 10_000
_PROTOCOLS = {
    "icmp": fields.ICMP,
    "tcp": fields.TCP,
    "udp": fields.UDP,
    "icmpv6": fields.ICMPV6,
    "sctp": fields.SCTP,
}


class _GroupsFile(msgspec.Struct):
    groups: list[list[str | int]]
    guests: dict[str, list[str | int]] = {}


class _Rule(msgspec.Struct, forbid_unknown_fields=True):
    action: str
    tenant: int | None = None
    src: str | None = None
    dst: str | None = None
    protocol: str | int | None = None
    port: int | None = None


class _Exclude(msgspec.Struct, forbid_unknown_fields=True):
    tenant: Tenant
    mac: str | None = None


class _PolicyFile(msgspec.Struct, forbid_unknown_fields=True):
    rule: list[_Rule] = []
    exclude: list[_Exclude] = []


def starting_groups(
    groups: Iterable[Iterable[object]], guests: Mapping[str, Iterable[object]]
) -> GroupsRecord:
    named = [list(map(_name, members)) for members in groups]
    held = {_name(name): list(map(_name, its)) for name, its in guests.items()}
    if twice := [name for name, count in Counter(name for one in named for name in one).items() if count > 1]:
        raise ValueError(f"the edge {twice[0]!r} is listed twice")
    origin = hashlib.sha256(json.dumps([named, held]).encode()).hexdigest()
    return msgspec.convert({"groups": named, "guests": held, "origin": origin}, GroupsRecord)


def _name(given: object) -> str:
    name = str(given).strip()
    if not re.match(NAME_PATTERN, name):
        raise ValueError(f"{given!r:.140} is not a name of 1 to 128 printable characters")
    return name


def read_groups(path: str) -> GroupsRecord:
    document = read_json(path)
    try:
        file = msgspec.convert(document, _GroupsFile)
        return starting_groups(file.groups, file.guests)
    except ValueError as error:
        raise ValueError(
            f'{path}: {error}; the form is {{"groups": [["edge1", "edge2"], ["edge3"]]}}'
        ) from None


def read_policy(path: str) -> tuple[tuple[Policy, ...], frozenset[Exclusion]]:
    document = read_toml(path)
    if not document:  # or a file that failed to be written would lift every denial
        raise ValueError(f"{path}: the file is empty; for no policy, write `rule = []`")
    place = ""
    try:
        file = msgspec.convert(document, _PolicyFile, strict=False)
        if len(file.rule) + len(file.exclude) > MAX_POLICIES:
            raise ValueError(f"there are more than {MAX_POLICIES} entries")
        policy = []
        for number, rule in enumerate(file.rule, 1):
            place = f"rule {number}: "
            policy.append(_policy(rule))
        place = "exclude: "
        excluded = (
            Exclusion(one.tenant, None if one.mac is None else mac_of(one.mac)) for one in file.exclude
        )
        return tuple(policy), frozenset(excluded)
    except ValueError as error:
        raise ValueError(f"{path}: {place}{error}") from None


def _policy(rule: _Rule) -> Policy:
    entry: dict[str, Any] = msgspec.structs.asdict(rule) | {"action": rule.action.strip().lower()}
    if entry["action"] not in ("allow", "deny", "central"):
        raise ValueError(f"the action is allow, deny or central, not {rule.action!r}")
    if isinstance(rule.protocol, str):
        word = rule.protocol.strip().lower()
        if word not in _PROTOCOLS and not word.isdecimal():
            raise ValueError(
                f"the protocol is a number or one of {', '.join(_PROTOCOLS)}, not {rule.protocol!r}"
            )
        entry["protocol"] = _PROTOCOLS.get(word) or int(word)
    if rule.port is not None and entry["protocol"] not in fields.PORTS:
        raise ValueError("a port needs the protocol tcp, udp or sctp")
    networks = {
        key: ipaddress.ip_network(entry[key].strip()) for key in ("src", "dst") if entry[key] is not None
    }
    if len({network.version for network in networks.values()}) > 1:
        raise ValueError("src and dst are of different IP versions, so nothing could match")
    for network in networks.values():
        if (network.version, entry["protocol"]) in ((6, fields.ICMP), (4, fields.ICMPV6)):
            raise ValueError("IPv4 has icmp and IPv6 has icmpv6, so nothing could match")
    return msgspec.convert(entry | {key: str(network) for key, network in networks.items()}, Policy)
