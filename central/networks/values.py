"""Readers of the values in entries. Each gives the spelling of the records, or raises ValueError."""

import ipaddress
import re
from collections.abc import Callable
from typing import Any

from ...wire.addresses import RESERVED, mac_of
from ...wire.links.networks import Ip
from ...wire.links.security_groups import PROTOCOLS

_LABEL = r"[A-Za-z0-9](?:[A-Za-z0-9-]{0,61}[A-Za-z0-9])?"

Reader = Callable[[object], Any]


def reserved_range(text: str) -> tuple[Ip, Ip]:
    """The first and the last address of an address, a prefix, or FIRST-LAST."""
    first, dash, last = text.partition("-")
    if not dash:
        prefix = ipaddress.ip_network(text)
        return prefix[0], prefix[-1]
    low, high = ipaddress.ip_address(first.strip()), ipaddress.ip_address(last.strip())
    if low.version != high.version or int(low) > int(high):
        raise ValueError(f"{shown(text)} does not run from a lower address to a higher one")
    return low, high


def shown(value: object) -> str:
    text = repr(value)
    return text if len(text) <= 140 else f"{text[:137]}..."


def read_text(value: object) -> str:
    if not isinstance(value, str):
        raise ValueError(f"{shown(value)} is not a text in quotes")
    return value


def read_name(value: object) -> str:
    text = read_text(value)
    if not (1 <= len(text) <= 128 and text.isprintable() and text == text.strip()):
        raise ValueError("a name is 1 to 128 printable characters, with no space at either end")
    return text


def read_flag(value: object) -> bool:
    if not isinstance(value, bool):
        raise ValueError(f"{shown(value)} is neither true nor false")
    return value


def whole(low: int, high: int) -> Reader:
    def read(value: object) -> int:
        if type(value) is not int or not low <= value <= high:
            raise ValueError(f"{shown(value)} is not a whole number from {low:,} to {high:,}")
        return value

    return read


def several(read_one: Reader, most: int) -> Reader:
    def read(value: object) -> tuple[Any, ...]:
        values = value if isinstance(value, list | tuple) else [value]
        if len(values) > most:
            raise ValueError(f"there are {len(values):,}, and the limit is {most}")
        return tuple(dict.fromkeys(map(read_one, values)))

    return read


def read_ip(value: object) -> str:
    text = read_text(value).strip()
    try:
        if "%" not in text:
            return str(ipaddress.IPv6Address(text) if ":" in text else ipaddress.IPv4Address(text))
    except ValueError:
        pass
    hint = ": leave the prefix length out" * ("/" in text)
    raise ValueError(f"{shown(text)} is not an IP address{hint}")


def read_subnet(value: object) -> str:
    text = read_text(value).strip()
    try:
        interface = ipaddress.ip_interface(text if "/" in text and "%" not in text else "")
    except ValueError:
        raise ValueError(f"{shown(text)} is not a prefix such as 10.1.0.0/24") from None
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


def read_reserved(value: object) -> str:
    try:
        low, high = reserved_range(text := read_text(value).strip())
    except ValueError:
        raise ValueError(f"{shown(value)} is not an address, a prefix, or FIRST-LAST") from None
    return str(low) if low == high else f"{low}-{high}" if "-" in text else str(ipaddress.ip_network(text))


def read_mac(value: object) -> str:
    if (mac := mac_of(read_text(value)[:64]))[:3] == RESERVED:
        raise ValueError(f"{mac.hex(':')} is the router's, like all that begin with {RESERVED.hex(':')}")
    return mac.hex(":")


def read_domain_name(value: object) -> str:
    text = read_text(value).removesuffix(".")
    if text and not (len(text) <= 120 and re.fullmatch(rf"{_LABEL}(?:\.{_LABEL})*", text)):
        raise ValueError(f"{shown(text)} is not up to 120 letters, digits and dashes, with dots between")
    return text


def read_prefix(value: object) -> str:
    """An address stands for itself alone."""
    text = read_text(value).strip()
    try:
        interface = ipaddress.ip_interface("" if "%" in text else text)
    except ValueError:
        raise ValueError(f"{shown(text)} is not a prefix such as 10.1.0.0/24") from None
    if interface.ip != interface.network[0]:
        raise ValueError(f"{text} has bits set past its prefix; is it {interface.network}?")
    return str(interface.network)


def read_optional_name(value: object) -> str:
    return "" if value == "" else read_name(value)


def read_group_name(value: object) -> str:
    if _is_like_prefix(name := read_name(value)):
        raise ValueError(
            "a group's name has no slash and is no address, or a rule would take it for a prefix"
        )
    return name


def read_remote(value: object) -> str:
    return read_prefix(value) if _is_like_prefix(read_text(value)) else read_optional_name(value)


def _is_like_prefix(text: str) -> bool:
    return "/" in text or bool(
        re.fullmatch(r"\s*(\d+(\.\d+){3}|[\da-fA-F.]*(:[\da-fA-F.]*){2,})\s*", text[:200])
    )


def read_direction(value: object) -> str:
    if value not in ("in", "out"):
        raise ValueError(f'{shown(value)} is neither "in" nor "out"')
    return str(value)


def read_protocol(value: object) -> str | int | None:
    word = str(value).strip().lower() if type(value) in (str, int) else ""
    if word == "any" or word in PROTOCOLS:
        return None if word == "any" else word
    if not re.fullmatch(r"\d{1,3}", word, re.ASCII) or int(word) > 255:
        raise ValueError(f"{shown(value)} is not {', '.join(PROTOCOLS)}, any, or a number up to 255")
    return next((name for name, number in PROTOCOLS.items() if number == int(word)), int(word))


def read_ports(value: object) -> int | str:
    word = str(value) if type(value) in (str, int) else ""
    found = re.fullmatch(r" *(\d{1,5}) *(?:[-:] *(\d{1,5}) *)?", word, re.ASCII)
    first, last = (int(found[1]), int(found[2] or found[1])) if found else (0, 0)
    if not 1 <= first <= last <= 65_535:
        raise ValueError(f'{shown(value)} is not a port from 1 to 65535, or a range such as "8000-8080"')
    return first if first == last else f"{first}-{last}"
