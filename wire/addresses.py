"""Addresses between text and the forms used inside: an edge is its tunnel address as an integer."""

import ipaddress
import re
import struct
from collections.abc import Iterable, Iterator

import mmh3

NAME_PATTERN = r"^[^\x00-\x1f\x7f]{1,128}\Z"

# MAC addresses that begin so are no host's. edge/routing/rules.py tells how routed frames use them.
RESERVED = bytes.fromhex("024c43")
ROUTER_MAC = RESERVED + b"\0\x01\0"  # of each network's first addresses
BY_ADDRESS = RESERVED + b"\0\x02\0"  # for the host that has the packet's destination address
TO_GATEWAY = RESERVED + b"\0\x03\0"


def alias_of(next_hop: bytes) -> bytes:
    """The MAC address that stands for whichever host has the IP address of a static route's next hop."""
    return RESERVED + (1 << 23 | mmh3.mmh3_32_uintdigest(next_hop) % 2**23).to_bytes(3)


def is_routed(mac: bytes) -> bool:
    """Whether a frame to this address is on its way from a router to a host."""
    return mac == BY_ADDRESS or (mac.startswith(RESERVED) and mac[3] >= 0x80)


def address_of(text: str) -> int:
    return int(ipaddress.IPv4Address(text))


def dotted(address: int) -> str:
    return str(ipaddress.IPv4Address(address))


def ip_text(ip: bytes) -> str:
    return str(ipaddress.ip_address(ip))


def mac_of(text: str) -> bytes:
    if not re.fullmatch(r"[0-9a-fA-F]{1,2}([:-][0-9a-fA-F]{1,2}){5}", text.strip()):
        raise ValueError(f"{text!r} is not a MAC address")
    mac = bytes(int(part, 16) for part in re.split("[:-]", text.strip()))
    if mac[0] & 1 or not any(mac):
        raise ValueError(f"{text!r} is not the MAC address of one host")
    return mac


def pack_addresses(addresses: Iterable[int]) -> bytes:
    ordered = sorted(addresses)
    return struct.pack(f"!{len(ordered)}I", *ordered)


def unpack_addresses(data: bytes) -> frozenset[int]:
    return frozenset(struct.unpack_from(f"!{len(data) // 4}I", data))


def blocks(addresses: Iterable[int]) -> list[tuple[int, int]]:
    """The fewest prefixes that cover just these addresses, each as its first address and its size."""
    found: list[tuple[int, int]] = []
    for address in sorted(set(addresses)):
        first, size = address, 1
        while found and first & size and found[-1] == (first - size, size):
            first, size = found.pop()[0], 2 * size
        found.append((first, size))
    return found


def aligned(numbers: range) -> Iterator[tuple[int, int]]:
    """The same for a range."""
    first = numbers.start
    while first < numbers.stop:
        size = 1 << (numbers.stop - first).bit_length() - 1
        yield first, (size := min(size, first & -first or size))
        first += size
