"""OpenFlow match fields, in the OXM and NXM encodings."""

import struct
from typing import NamedTuple

from ..errors import ProtocolError

_BASIC, _NXM0, _NXM1 = 0x8000, 0x0000, 0x0001


class Field(NamedTuple):
    header: int
    size: int
    nxm: int  # its header in Open vSwitch's own actions

    def __call__(self, value: int | bytes, mask: int | bytes | None = None) -> bytes:
        """The entry that matches this field. A match is its entries joined, prerequisites first."""
        if mask is None:
            return self.header.to_bytes(4) + (value.to_bytes(self.size) if isinstance(value, int) else value)
        return ((self.header | 0x100) + self.size).to_bytes(4) + self._pack(value) + self._pack(mask)

    def _pack(self, value: int | bytes) -> bytes:
        return value.to_bytes(self.size) if isinstance(value, int) else value


def _field(space: int, number: int, size: int, nxm: tuple[int, int] | None = None) -> Field:
    nxm_space, nxm_number = nxm or (space, number)
    return Field(space << 16 | number << 9 | size, size, nxm_space << 16 | nxm_number << 9 | size)


def register(number: int) -> Field:
    return _field(_NXM1, number, 4)


IN_PORT = _field(_BASIC, 0, 4)
ETH_DST = _field(_BASIC, 3, 6, (_NXM0, 1))
ETH_SRC = _field(_BASIC, 4, 6, (_NXM0, 2))
ETH_TYPE = _field(_BASIC, 5, 2)
VLAN_VID = _field(_BASIC, 6, 2)
IP_PROTO = _field(_BASIC, 10, 1, (_NXM0, 6))
IPV4_SRC = _field(_BASIC, 11, 4, (_NXM0, 7))
IPV4_DST = _field(_BASIC, 12, 4, (_NXM0, 8))
ICMP_TYPE = _field(_BASIC, 19, 1)
ARP_OP = _field(_BASIC, 21, 2)
ARP_SPA = _field(_BASIC, 22, 4, (_NXM0, 16))
ARP_TPA = _field(_BASIC, 23, 4, (_NXM0, 17))
ARP_SHA = _field(_BASIC, 24, 6, (_NXM1, 17))
ARP_THA = _field(_BASIC, 25, 6, (_NXM1, 18))
IPV6_SRC = _field(_BASIC, 26, 16, (_NXM1, 19))
IPV6_DST = _field(_BASIC, 27, 16, (_NXM1, 20))
ICMPV6_TYPE = _field(_BASIC, 29, 1)
ICMPV6_CODE = _field(_BASIC, 30, 1)
ND_TARGET = _field(_BASIC, 31, 16, (_NXM1, 23))
TUN_ID = _field(_BASIC, 38, 8, (_NXM1, 16))
NX_IN_PORT = _field(_NXM0, 0, 2)
TUN_SRC = _field(_NXM1, 31, 4)
TUN_DST = _field(_NXM1, 32, 4)
IP_FRAGMENT = _field(_NXM1, 26, 1)  # bit 1 marks all but the first
IP_TTL = _field(_NXM1, 29, 1)
XXREG1 = _field(_NXM1, 112, 16)
XXREG2 = _field(_NXM1, 113, 16)
CT_STATE = _field(_NXM1, 105, 4)
CT_ZONE = _field(_NXM1, 106, 2)
# Those of a tracked connection's first packet.
CT_PROTO = _field(_NXM1, 119, 1)
CT_TARGET_PORT = _field(_NXM1, 125, 2)
NEW, RELATED, REPLY, INVALID, TRACKED = 0x01, 0x04, 0x08, 0x10, 0x20  # bits of CT_STATE

IPV4, ARP, IPV6 = 0x0800, 0x0806, 0x86DD
ICMP, TCP, UDP, ICMPV6, SCTP = 1, 6, 17, 58, 132

ADDRESSES = {IPV4: (IPV4_SRC, IPV4_DST), IPV6: (IPV6_SRC, IPV6_DST)}
CT_ADDRESSES = {
    IPV4: (_field(_NXM1, 120, 4), _field(_NXM1, 121, 4)),
    IPV6: (_field(_NXM1, 122, 16), _field(_NXM1, 123, 16)),
}
PORTS = {
    TCP: (_field(_BASIC, 13, 2, (_NXM0, 9)), _field(_BASIC, 14, 2, (_NXM0, 10))),
    UDP: (_field(_BASIC, 15, 2, (_NXM0, 11)), _field(_BASIC, 16, 2, (_NXM0, 12))),
    SCTP: (_field(_BASIC, 17, 2), _field(_BASIC, 18, 2)),
}
CONNECTION = (ETH_TYPE, IP_PROTO, *(one for pair in (*ADDRESSES.values(), *PORTS.values()) for one in pair))


def family(address: bytes) -> int:
    return IPV4 if len(address) == 4 else IPV6


def named_in(match: bytes) -> set[int]:
    """A number for each field in a match, the same with a mask and without."""
    return {header >> 9 for header, _ in split_match(match)}


def split_match(match: bytes) -> list[tuple[int, bytes]]:
    """Each entry's header, and the whole entry."""
    entries = []
    offset = 0
    while offset < len(match):
        if offset + 4 > len(match) or (end := offset + 4 + match[offset + 3]) > len(match):
            raise ProtocolError("a match entry is cut short")
        entries.append((struct.unpack_from("!I", match, offset)[0], match[offset:end]))
        offset = end
    return entries


def canonical(match: bytes) -> frozenset[bytes]:
    """The same for all ways to write one match: entries in any order, with or without idle masks."""
    entries = set()
    for header, entry in split_match(match):
        size = len(entry) // 2 - 2
        if not header & 0x100:
            entries.add(entry)
        elif entry[-size:] == b"\xff" * size:
            entries.add((header - 0x100 - size).to_bytes(4) + entry[4:-size])
        elif any(entry[-size:]):
            entries.add(entry)
    return frozenset(entries)


class Values:
    """The exact values in a match. A field that is absent reads as zero, as in a packet-in."""

    def __init__(self, match: bytes) -> None:
        self._entries = dict(split_match(match))

    def raw(self, field: Field) -> bytes:
        return self._entries.get(field.header, bytes(4 + field.size))[4:]

    def __getitem__(self, field: Field) -> int:
        return int.from_bytes(self.raw(field))

    def entries(self, *fields: Field) -> bytes:
        """The match on those of these fields that are present, in the order given."""
        return b"".join(self._entries.get(field.header, b"") for field in fields)
