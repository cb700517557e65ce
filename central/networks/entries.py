"""Reads what users write of networks and ports. Each error names the entry, the key and the cause.

An *entry* is a table of a file, or the body of a call. Reading one checks it by itself, and gives its values
in the spelling of the records. What depends on other entries is left to the draft.
"""

import difflib
import ipaddress
import itertools
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

from ...wire.addresses import mac_of
from ...wire.layout import MAX_TENANT
from ...wire.links.networks import MAX_IPS, ROUTER_MAC, Ip, parsed_subnets

MAX_NETWORKS, MAX_PORTS = 16_384, 250_000
_LABEL = r"[A-Za-z0-9](?:[A-Za-z0-9-]{0,61}[A-Za-z0-9])?"
_LEAST_IPV6_MTU = 1280

Entry = dict[str, Any]
_Reader = Callable[[object], Any]


class Declarations(NamedTuple):
    networks: list[Entry]
    ports: list[Entry]


@contextmanager
def about(subject: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{subject}: {error}") from None


def read_document(document: Mapping[str, object]) -> Declarations:
    for key in document.keys() - _KINDS.keys():
        raise ValueError(f"there are only [[network]] and [[port]] entries, and no {_shown(key)}")
    return Declarations(_read_all("network", document, MAX_NETWORKS), _read_all("port", document, MAX_PORTS))


def read_entry(kind: str, given: object, place: int | None = None) -> Entry:
    readers, required = _KINDS[kind]
    if not isinstance(given, dict):
        raise ValueError(f"{kind} {place} is not a table of keys")
    entry = {}
    try:
        for key, value in given.items():
            if key not in readers:
                close = difflib.get_close_matches(key[:64], list(readers), 1)
                hint = f"is it {close[0]!r}?" if close else f"there are {', '.join(readers)}"
                raise ValueError(f"there is no key {_shown(key)}; {hint}")
            try:
                entry[key] = readers[key](value)
            except ValueError as error:
                raise ValueError(f"{key}: {error}") from None
        for key in required - entry.keys():
            raise ValueError(f"it needs {key!r}")
        if kind == "network":
            _check_network(entry)
    except ValueError as error:
        subject = _shown(given["name"]) if given.get("name") else f"number {place or 1}"
        raise ValueError(f"{kind} {subject}: {error}") from None
    return entry


def reserved_range(text: str) -> tuple[Ip, Ip]:
    """The first and the last address of an address, a prefix, or FIRST-LAST."""
    first, dash, last = text.partition("-")
    if not dash:
        prefix = ipaddress.ip_network(text)
        return prefix[0], prefix[-1]
    low, high = ipaddress.ip_address(first.strip()), ipaddress.ip_address(last.strip())
    if low.version != high.version or int(low) > int(high):
        raise ValueError(f"{_shown(text)} does not run from a lower address to a higher one")
    return low, high


def _read_all(kind: str, document: Mapping[str, object], most: int) -> list[Entry]:
    given = document.get(kind, [])
    if not isinstance(given, list):
        raise ValueError(f"write each {kind} as [[{kind}]], with two brackets")
    if len(given) > most:
        raise ValueError(f"there are {len(given):,} {kind}s, and the limit is {most:,}")
    entries: dict[str, Entry] = {}
    for place, one in enumerate(given, 1):
        entry = read_entry(kind, one, place)
        if entries.setdefault(entry["name"], entry) is not entry:
            raise ValueError(f"{kind} {entry['name']!r} is there twice, the second time as number {place}")
    return list(entries.values())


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


def _shown(value: object) -> str:
    text = repr(value)
    return text if len(text) <= 140 else f"{text[:137]}..."


def _text(value: object) -> str:
    if not isinstance(value, str):
        raise ValueError(f"{_shown(value)} is not a text in quotes")
    return value


def _name(value: object) -> str:
    text = _text(value)
    if not (1 <= len(text) <= 128 and text.isprintable() and text == text.strip()):
        raise ValueError("a name is 1 to 128 printable characters, with no space at either end")
    return text


def _flag(value: object) -> bool:
    if not isinstance(value, bool):
        raise ValueError(f"{_shown(value)} is neither true nor false")
    return value


def _whole(low: int, high: int) -> _Reader:
    def read(value: object) -> int:
        if type(value) is not int or not low <= value <= high:
            raise ValueError(f"{_shown(value)} is not a whole number from {low:,} to {high:,}")
        return value

    return read


def _list(read_one: _Reader, most: int) -> _Reader:
    def read(value: object) -> tuple[Any, ...]:
        values = value if isinstance(value, list | tuple) else [value]
        if len(values) > most:
            raise ValueError(f"there are {len(values):,}, and the limit is {most}")
        return tuple(dict.fromkeys(map(read_one, values)))

    return read


def _ip(value: object) -> str:
    text = _text(value).strip()
    try:
        if "%" not in text:
            return str(ipaddress.IPv6Address(text) if ":" in text else ipaddress.IPv4Address(text))
    except ValueError:
        pass
    hint = ": leave the prefix length out" * ("/" in text)
    raise ValueError(f"{_shown(text)} is not an IP address{hint}")


def _subnet(value: object) -> str:
    text = _text(value).strip()
    try:
        interface = ipaddress.ip_interface(text if "/" in text and "%" not in text else "")
    except ValueError:
        raise ValueError(f"{_shown(text)} is not a prefix such as 10.1.0.0/24") from None
    subnet, first = interface.network, interface.network[0]
    if interface.ip != first:
        raise ValueError(f"{text} has bits set past its prefix; is it {subnet}?")
    if subnet.num_addresses < 4:
        raise ValueError(f"{subnet} has no room for a router and a port")
    # The first byte is 0 in IPv4's "this network", and in IPv6's loopback and its forms of IPv4 addresses.
    is_special = first.is_multicast or first.is_loopback or first.is_link_local or not first.packed[0]
    if is_special or subnet.prefixlen < 8:
        raise ValueError(f"{subnet} is not a range of ordinary unicast addresses")
    return str(subnet)


def _reserved(value: object) -> str:
    try:
        low, high = reserved_range(text := _text(value).strip())
    except ValueError:
        raise ValueError(f"{_shown(value)} is not an address, a prefix, or FIRST-LAST") from None
    return str(low) if low == high else f"{low}-{high}" if "-" in text else str(ipaddress.ip_network(text))


def _mac(value: object) -> str:
    if (mac := mac_of(_text(value)[:64])) == ROUTER_MAC:
        raise ValueError(f"{mac.hex(':')} is the router's")
    return mac.hex(":")


def _domain_name(value: object) -> str:
    text = _text(value).removesuffix(".")
    if text and not (len(text) <= 120 and re.fullmatch(rf"{_LABEL}(?:\.{_LABEL})*", text)):
        raise ValueError(f"{_shown(text)} is not up to 120 letters, digits and dashes, with dots between")
    return text


_EDGES = _list(_name, 256)
_KINDS: dict[str, tuple[dict[str, _Reader], set[str]]] = {  # each key's reader, and the keys that are needed
    "network": (
        {
            "name": _name,
            "subnets": _list(_subnet, 16),
            "tenant": _whole(1, MAX_TENANT),
            "dhcp": _flag,
            "gateways": _list(_ip, 16),
            "dns": _list(_ip, 8),
            "domain": _domain_name,
            "mtu": _whole(576, 65_000),
            "lease": _whole(4, 365 * 86_400),
            "reserved": _list(_reserved, 256),
            "edges": _EDGES,
        },
        {"name", "subnets"},
    ),
    "port": (
        {
            "name": _name,
            "network": _name,
            "mac": _mac,
            "ips": _list(_ip, MAX_IPS),
            "locked": _flag,
            "hostname": _domain_name,
            "edges": _EDGES,
        },
        {"name", "network"},
    ),
}
