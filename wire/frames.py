"""Reads the little that the daemons need from a tenant's frame. Any bytes are safe to pass."""

from typing import NamedTuple

from .addresses import BY_ADDRESS
from .openflow import fields
from .openflow.fields import ARP, ICMPV6, IPV4, IPV6

SOLICITATION, ADVERTISEMENT = 135, 136
_VLAN_TYPES = (0x8100, 0x88A8)
_NOT_A_TYPE = 0x05FF  # Open vSwitch's name for 802.3 frames
FRAGMENT, _AUTHENTICATION = 44, 51
_EXTENSIONS = (0, 43, FRAGMENT, _AUTHENTICATION, 60)


class Neighbor(NamedTuple):
    """What an ARP or ND packet says."""

    sender: bytes | None  # the address that its sender claims
    target: bytes | None  # the address that it asks for


def is_unicast_ip(ip: bytes) -> bool:
    return any(ip) and ip[0] < (224 if len(ip) == 4 else 255)


def routed_to(frame: bytes) -> bytes:
    """The address by which a frame of a routed network finds its host: of IP, or else its MAC address."""
    kind = int.from_bytes(frame[12:14]) if frame[:6] == BY_ADDRESS else 0
    if kind == IPV4 and len(frame) >= 34:
        return frame[30:34]
    return frame[38:54] if kind == IPV6 and len(frame) >= 54 else frame[:6]


def vlan(frame: bytes) -> int:
    """The outer one of a tenant's own, or 0."""
    return int.from_bytes(frame[14:16]) & 0xFFF if int.from_bytes(frame[12:14]) in _VLAN_TYPES else 0


def neighbor(frame: bytes) -> Neighbor | None:
    """None for other frames, and for those in a tenant's own VLANs, where addresses may repeat."""
    kind = int.from_bytes(frame[12:14])
    if kind == ARP and len(frame) >= 42 and frame[14:20] == b"\0\x01\x08\0\x06\x04":
        sender, target = frame[28:32], frame[38:42] if frame[20:22] == b"\0\x01" else None
    elif kind == IPV6 and len(frame) >= 78 and frame[20] == ICMPV6 and frame[54] == SOLICITATION:
        sender, target = frame[22:38], frame[62:78]
    elif kind == IPV6 and len(frame) >= 78 and frame[20] == ICMPV6 and frame[54] == ADVERTISEMENT:
        sender, target = frame[62:78], None
    else:
        return None
    return Neighbor(sender if is_unicast_ip(sender) else None, target)


def connection(frame: bytes) -> bytes:
    """The match that tells this frame's connection from others to the same host."""
    start = 18 if int.from_bytes(frame[12:14]) in _VLAN_TYPES else 14
    kind = int.from_bytes(frame[start - 2 : start])
    packet = frame[start:]
    if kind == IPV4 and len(packet) >= 20:
        protocol, source, target = packet[9], packet[12:16], packet[16:20]
        later_fragment = int.from_bytes(packet[6:8]) & 0x1FFF
        payload = b"" if later_fragment else packet[(packet[0] & 15) * 4 :]
    elif kind == IPV6 and len(packet) >= 40:
        source, target = packet[8:24], packet[24:40]
        protocol, payload = past_extensions(packet[6], packet[40:])
    else:
        return fields.ETH_TYPE(max(kind, _NOT_A_TYPE))
    source_field, target_field = fields.ADDRESSES[kind]
    match = fields.ETH_TYPE(kind) + fields.IP_PROTO(protocol) + source_field(source) + target_field(target)
    if protocol in fields.PORTS:
        ports = payload[:4] if len(payload) >= 4 else bytes(4)
        match += fields.PORTS[protocol][0](ports[:2]) + fields.PORTS[protocol][1](ports[2:])
    return match


def connection_in(values: fields.Values) -> bytes:
    """The same match, recovered from a rule that the switch reports."""
    is_for_all = values.raw(fields.ETH_DST) == BY_ADDRESS and not values.entries(fields.IP_PROTO)
    return b"" if is_for_all else values.entries(*fields.CONNECTION)


def past_extensions(protocol: int, payload: bytes) -> tuple[int, bytes]:
    """The protocol and payload behind IPv6's extension headers. A later fragment has no payload."""
    while protocol in _EXTENSIONS and len(payload) >= 8:
        if protocol == FRAGMENT:
            if int.from_bytes(payload[2:4]) >> 3:
                return protocol, b""
            length = 8
        else:
            length = (payload[1] + 2) * 4 if protocol == _AUTHENTICATION else (payload[1] + 1) * 8
        protocol, payload = payload[0], payload[length:]
    return protocol, payload
