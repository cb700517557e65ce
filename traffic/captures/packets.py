"""Finds a packet's addresses, protocol and ports, and nothing else: full dissection is far slower."""

import struct

# The sender and the receiver (each an address and then a port), the protocol, TCP's flags, and where
# the protocol's header starts.
Headers = tuple[bytes, bytes, int, int, int]

ETHERNET, RAW_IP = 1, 101  # link types
TCP, UDP = 6, 17

_IPV4, _IPV6, _EITHER_IP = 0x0800, 0x86DD, -1
_VLAN = frozenset({0x8100, 0x88A8, 0x9100, 0x9200})
_MPLS = frozenset({0x8847, 0x8848})
_PPPOE = 0x8864
_PPP_PROTOCOLS = {b"\x00\x21": _IPV4, b"\x00\x57": _IPV6, b"\x02\x81": 0x8847}
_SNAP = b"\xaa\xaa\x03\x00\x00\x00"
_NAMES = {0x0806: "ARP", 0x8035: "RARP", 0x88CC: "LLDP", 0x888E: "802.1X", 0x8809: "LACP", 0x88F7: "PTP"}
_NAMES[0x88B5] = "local EtherType, as of LazyCtrl's probes and signals"
_WITH_PORTS = frozenset({6, 17, 33, 132, 136})
_IPV6_OPTIONS = frozenset({0, 43, 60, 135})
_FRAGMENT, _AUTHENTICATION = 44, 51

# By link type: where its EtherType is, and where its header ends.
_TYPED_LINKS = {1: (12, 14), 104: (2, 4), 113: (14, 16), 276: (0, 20)}
# By link type: where the IP header starts. Raw IP has had five numbers; 0 and 108 are BSD's loopback.
_IP_LINKS = {0: 4, 12: 0, 14: 0, 101: 0, 108: 4, 228: 0, 229: 0}
_PPP_LINKS = frozenset({9, 50})
_WIFI, _RADIOTAP, _NFLOG = 105, 127, 239
_PLAIN_IPV4 = struct.Struct("!20xHxB2x4s4s2s2s9xB").unpack_from

CUT = "cut off before the end of its addresses"


def dissect(link: int, frame: bytes) -> Headers | str:
    """The headers that tell a packet's connection, or the reason why it has none."""
    if link == ETHERNET and frame.startswith(b"\x08\x00\x45", 12) and len(frame) >= 48:
        # Most packets are such, and a call or two less makes a tenth of the time.
        fragment, protocol, src, dst, sport, dport, flags = _PLAIN_IPV4(frame)
        if protocol in _WITH_PORTS and not fragment & 0x1FFF:
            return src + sport, dst + dport, protocol, flags if protocol == TCP else 0, 34
    try:
        if link in _TYPED_LINKS:
            place, at = _TYPED_LINKS[link]
            kind = frame[place] << 8 | frame[place + 1]
        elif found := _other_link(link, frame):
            kind, at = found
        else:
            return f"link type {link} is not supported"
        if kind not in (_IPV4, _IPV6):
            kind, at = _unwrap(kind, frame, at)
            if kind not in (_IPV4, _IPV6, _EITHER_IP):
                return f"not IP: {_NAMES[kind]}" if kind in _NAMES else "not IP"
        version = frame[at] >> 4
        if version == 4 and frame[at] & 15 >= 5:
            return _ipv4(frame, at)
        if version == 6:
            return _ipv6(frame, at)
        return "not IP" if kind == _EITHER_IP else "malformed IP header"
    except IndexError:
        return CUT


def _other_link(link: int, frame: bytes) -> tuple[int, int] | None:
    if link in _IP_LINKS:
        return _EITHER_IP, _IP_LINKS[link]
    if link in _PPP_LINKS:
        at = 2 if frame.startswith(b"\xff\x03") else 0
        return _PPP_PROTOCOLS.get(frame[at : at + 2], 0), at + 2
    if link == _NFLOG:
        return _EITHER_IP, _nflog_payload(frame)
    if link in (_WIFI, _RADIOTAP):
        at = frame[2] | frame[3] << 8 if link == _RADIOTAP else 0
        if frame[at] & 0x0C != 0x08 or frame[at + 1] & 0x40:  # not data, or encrypted
            return 0, len(frame)
        # The header's length varies with QoS, a fourth address and padding.
        snap = frame.find(_SNAP, at + 24, at + 42)
        return 0, snap if snap >= 0 else len(frame)
    return None


def _nflog_payload(frame: bytes) -> int:
    """Attributes are in the byte order of the capturing host, which their small type numbers give away."""
    at = 4
    while True:
        low = 0 if frame[at + 2] else 1
        size, kind = frame[at + low] | frame[at + 1 - low] << 8, frame[at + 2 + low]
        if kind == 9:
            return at + 4
        at += max((size + 3) // 4 * 4, 4)


def _unwrap(kind: int, frame: bytes, at: int) -> tuple[int, int]:
    """Steps over VLAN tags, LLC, PPPoE and MPLS labels."""
    while True:
        if kind in _VLAN:
            kind, at = frame[at + 2] << 8 | frame[at + 3], at + 4
        elif 0 <= kind <= 1500 and frame.startswith(_SNAP, at):
            kind, at = frame[at + 6] << 8 | frame[at + 7], at + 8
        elif kind == _PPPOE:
            kind, at = _PPP_PROTOCOLS.get(frame[at + 6 : at + 8], 0), at + 8
        elif kind in _MPLS:
            at += 4
            if frame[at - 2] & 1:
                if frame[at] >> 4:
                    return _EITHER_IP, at
                # A pseudowire: a control word, and then Ethernet.
                kind, at = frame[at + 16] << 8 | frame[at + 17], at + 18
        else:
            return kind, at


def _ipv4(frame: bytes, at: int) -> Headers | str:
    if len(frame) < at + 20:
        return CUT
    if frame[at + 6] & 0x1F or frame[at + 7]:
        return "IP fragment after the first"
    src, dst = frame[at + 12 : at + 16], frame[at + 16 : at + 20]
    return _transport(frame, at + (frame[at] & 15) * 4, frame[at + 9], src, dst)


def _ipv6(frame: bytes, at: int) -> Headers | str:
    if len(frame) < at + 40:
        return CUT
    protocol, src, dst = frame[at + 6], frame[at + 8 : at + 24], frame[at + 24 : at + 40]
    at += 40
    while at + 4 <= len(frame):
        if protocol in _IPV6_OPTIONS:
            size = (frame[at + 1] + 1) * 8
        elif protocol == _AUTHENTICATION:
            size = (frame[at + 1] + 2) * 4
        elif protocol == _FRAGMENT:
            if frame[at + 2] or frame[at + 3] & 0xF8:
                return "IP fragment after the first"
            size = 8
        else:
            break
        protocol, at = frame[at], at + size
    return _transport(frame, at, protocol, src, dst)


def _transport(frame: bytes, at: int, protocol: int, src: bytes, dst: bytes) -> Headers:
    if protocol not in _WITH_PORTS or len(frame) < at + 4:
        return src + b"\0\0", dst + b"\0\0", protocol, 0, at
    flags = frame[at + 13] if protocol == TCP and len(frame) > at + 13 else 0
    return src + frame[at : at + 2], dst + frame[at + 2 : at + 4], protocol, flags, at
