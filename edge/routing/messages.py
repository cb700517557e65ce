"""What a router reads in a packet, and the ICMP, ARP and ND that it sends. Any bytes are safe to read.

A *packet* here starts with its Ethernet type, so that two MAC addresses make it a frame.
"""

import ipaddress
import math
import struct
import zlib
from collections.abc import Iterator
from enum import Enum
from typing import NamedTuple

from ...wire import frames
from ...wire.links.networks import Ip
from ...wire.openflow.fields import ARP, ICMP, ICMPV6, IPV4, IPV6
from ..networks.packets import BROADCAST, checksum, icmp_packet

ECHO_REQUEST, _ECHO_REPLY = {4: 8, 6: 128}, {4: 0, 6: 129}
_ERRORS_OF_IPV4 = 3, 4, 5, 11, 12
_QUOTED = {4: 576 - 28, 6: 1280 - 48}
_DONT_FRAGMENT, _MORE_FRAGMENTS, _OFFSET = 0x4000, 0x2000, 0x1FFF
_ALL_NODES = ipaddress.IPv6Address("ff02::1").packed
_SOLICITED_NODE = ipaddress.IPv6Address("ff02::1:ff00:0").packed[:13]
_ROUTER, _SOLICITED, _OVERRIDE = 0x80, 0x40, 0x20


class Error(Enum):
    """The type and code, of IPv4 and of IPv6."""

    NO_ROUTE = (3, 0), (1, 0)
    NO_HOST = (3, 1), (1, 3)
    NO_PORT = (3, 3), (1, 4)
    TOO_BIG = (3, 4), (2, 0)
    EXPIRED = (11, 0), (3, 0)


class Header(NamedTuple):
    source: Ip
    target: Ip
    ttl: int
    protocol: int
    payload: bytes  # empty in a later fragment
    packet: bytes  # without its type and any padding
    is_whole: bool  # it is no fragment
    may_fragment: bool = False

    @property
    def icmp_type(self) -> int | None:
        is_icmp = self.protocol == (ICMP if self.source.version == 4 else ICMPV6)
        return self.payload[0] if is_icmp and self.payload else None


def read_header(frame: bytes) -> Header | None:
    """None for all but untagged IP."""
    kind, data = int.from_bytes(frame[12:14]), frame[14:]
    if (
        kind == IPV4
        and len(data) >= 20
        and 20 <= (data[0] & 15) * 4 <= int.from_bytes(data[2:4]) <= len(data)
    ):
        data, bits = data[: int.from_bytes(data[2:4])], int.from_bytes(data[6:8])
        ends = ipaddress.IPv4Address(data[12:16]), ipaddress.IPv4Address(data[16:20])
        payload = b"" if bits & _OFFSET else data[(data[0] & 15) * 4 :]
        is_whole = not bits & (_MORE_FRAGMENTS | _OFFSET)
        return Header(*ends, data[8], data[9], payload, data, is_whole, not bits & _DONT_FRAGMENT)
    if kind == IPV6 and len(data) >= 40 + int.from_bytes(data[4:6]):
        data = data[: 40 + int.from_bytes(data[4:6])]
        protocol, payload = frames.past_extensions(data[6], data[40:])
        ends6 = ipaddress.IPv6Address(data[8:24]), ipaddress.IPv6Address(data[24:40])
        return Header(*ends6, data[7], protocol, payload, data, protocol == data[6])
    return None


def echo_reply(header: Header) -> bytes | None:
    """None unless it is a whole request."""
    version = header.source.version
    if header.icmp_type != ECHO_REQUEST[version] or not header.is_whole or len(header.payload) < 8:
        return None
    message = bytes((_ECHO_REPLY[version], 0, 0, 0)) + header.payload[4:]
    return icmp_packet(header.target.packed, header.source.packed, message)


def error_packet(error: Error, source: Ip, header: Header, mtu: int = 0) -> bytes | None:
    """None for what no error may be sent about (RFC 1812 and RFC 4443)."""
    version, kind = header.source.version, header.icmp_type
    is_error = kind is not None and (kind in _ERRORS_OF_IPV4 if version == 4 else kind < 128)
    is_later_fragment = version == 4 and bool(int.from_bytes(header.packet[6:8]) & _OFFSET)
    if is_error or is_later_fragment or not frames.is_unicast_ip(header.source.packed):
        return None
    message = struct.pack("!BB2xI", *error.value[version == 6], mtu) + header.packet[: _QUOTED[version]]
    return icmp_packet(source.packed, header.source.packed, message)


def fragments(header: Header, mtu: int) -> Iterator[bytes]:
    """An IPv4 packet may be a fragment itself, and one of IPv6 must have no extension header."""
    return (_fragments_of_ipv4 if header.source.version == 4 else _fragments_of_ipv6)(header.packet, mtu)


def _pieces(body: bytes, room: int) -> Iterator[tuple[int, bytes, bool]]:
    """Each with its start, and whether more follow.

    They are of equal size, since the userspace datapath tracks no small one but the last.
    """
    count = math.ceil(len(body) / (max(room, 8) // 8 * 8))
    size = 8 * math.ceil(len(body) / count / 8) if body else 8
    return (
        (start, body[start : start + size], start + size < len(body)) for start in range(0, len(body), size)
    )


def _fragments_of_ipv4(data: bytes, mtu: int) -> Iterator[bytes]:
    """Only the first keeps its options."""
    head, bits = data[: (data[0] & 15) * 4], int.from_bytes(data[6:8])
    for start, part, more in _pieces(data[len(head) :], mtu - len(head)):
        if (offset := (bits & _OFFSET) + start // 8) > _OFFSET:
            return
        head = b"\x45" + head[1:20] if start else head
        front = head[:2] + (len(head) + len(part)).to_bytes(2) + head[4:6]
        front += (_MORE_FRAGMENTS * more | bits & _MORE_FRAGMENTS | offset).to_bytes(2) + head[8:10]
        yield IPV4.to_bytes(2) + front + checksum(front + head[12:]) + head[12:] + part


def _fragments_of_ipv6(data: bytes, mtu: int) -> Iterator[bytes]:
    for start, part, more in _pieces(data[40:], mtu - 48):
        head = data[:4] + struct.pack("!HB", 8 + len(part), frames.FRAGMENT) + data[7:40]
        yield IPV6.to_bytes(2) + head + struct.pack("!BxHI", data[6], start | more, zlib.crc32(data)) + part


def request_frame(mac: bytes, source: bytes, target: bytes, known: bytes | None = None) -> bytes:
    """ARP or ND for the `target`, to all who may have it or only to the `known` holder."""
    if len(target) == 4:
        return (known or BROADCAST) + mac + _arp_request(mac, source, target)
    to = target if known else _SOLICITED_NODE + target[13:]
    message = struct.pack("!B7x", frames.SOLICITATION) + target + b"\x01\x01" + mac
    return (known or b"\x33\x33" + to[12:]) + mac + icmp_packet(source, to, message)


def announcement_frame(mac: bytes, ip: bytes) -> bytes:
    if len(ip) == 4:
        return BROADCAST + mac + _arp_request(mac, ip, ip)
    return b"\x33\x33" + _ALL_NODES[12:] + mac + _advertisement(mac, ip, _ALL_NODES, _OVERRIDE)


def advertisement_frame(mac: bytes, request: bytes) -> bytes | None:
    """The answer to a neighbour solicitation, if it is one."""
    neighbor = frames.neighbor(request)
    if neighbor is None or neighbor.target is None or len(neighbor.target) != 16 or request[21] != 255:
        return None
    if neighbor.sender is None:  # it probes for a duplicate
        return announcement_frame(mac, neighbor.target)
    return request[6:12] + mac + _advertisement(mac, neighbor.target, neighbor.sender, _SOLICITED | _OVERRIDE)


def claimed_mac(frame: bytes) -> bytes:
    """Of ARP or ND. A virtual router names there another address than it sends from."""
    if int.from_bytes(frame[12:14]) == ARP:
        return frame[22:28]
    return frame[80:86] if len(frame) >= 86 and frame[78:80] in (b"\x01\x01", b"\x02\x01") else frame[6:12]


def _arp_request(mac: bytes, source: bytes, target: bytes) -> bytes:
    return struct.pack("!3HBBH", ARP, 1, IPV4, 6, 4, 1) + mac + source + bytes(6) + target


def _advertisement(mac: bytes, ip: bytes, to: bytes, flags: int) -> bytes:
    message = struct.pack("!B3xB3x", frames.ADVERTISEMENT, _ROUTER | flags) + ip + b"\x02\x01" + mac
    return icmp_packet(ip, to, message)
