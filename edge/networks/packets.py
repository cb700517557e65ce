"""The Ethernet, IP and UDP headers round what the agent answers. Any bytes are safe to read.

Checksums are not checked: the kernel datapath hands over frames whose sender has left them to a device.
"""

import struct
from typing import NamedTuple

from ...wire.addresses import ROUTER_MAC
from ...wire.openflow.fields import ICMP, ICMPV6, IPV4, IPV6, UDP

BROADCAST = b"\xff" * 6
ROUTER_LINK_LOCAL = bytes.fromhex("fe80 0000 0000 0000 004c 43ff fe00 0100")  # made from its MAC address


class Packet(NamedTuple):
    source: bytes  # the IP address
    protocol: int
    payload: bytes  # of UDP, or all of another protocol's message
    port: int = 0  # UDP's, of the destination


def read_packet(frame: bytes) -> Packet | None:
    """None for a fragment, and for all but untagged IP."""
    kind, packet = int.from_bytes(frame[12:14]), frame[14:]
    if kind == IPV4 and len(packet) >= 20 and not int.from_bytes(packet[6:8]) & 0x3FFF:
        source, protocol = packet[12:16], packet[9]
        payload = packet[max(packet[0] & 15, 5) * 4 : int.from_bytes(packet[2:4])]
    elif kind == IPV6 and len(packet) >= 40:
        source, protocol, payload = packet[8:24], packet[6], packet[40 : 40 + int.from_bytes(packet[4:6])]
    else:
        return None
    if protocol != UDP:
        return Packet(source, protocol, payload)
    return Packet(source, UDP, payload[8 : int.from_bytes(payload[4:6])], int.from_bytes(payload[2:4]))


def udp_frame(mac: bytes, source: bytes, target: bytes, ports: tuple[int, int], payload: bytes) -> bytes:
    datagram = struct.pack("!4H", *ports, 8 + len(payload), 0) + payload
    return mac + ROUTER_MAC + _ip_packet(source, target, UDP, datagram, checksum_at=6)


def icmpv6_frame(mac: bytes, target: bytes, message: bytes) -> bytes:
    return mac + ROUTER_MAC + icmp_packet(ROUTER_LINK_LOCAL, target, message)


def icmp_packet(source: bytes, target: bytes, message: bytes) -> bytes:
    """Of either family, with its Ethernet type. The message's checksum must be zero."""
    return _ip_packet(source, target, ICMP if len(source) == 4 else ICMPV6, message, checksum_at=2)


def _ip_packet(source: bytes, target: bytes, protocol: int, body: bytes, checksum_at: int) -> bytes:
    pseudo_header = b"" if protocol == ICMP else source + target + struct.pack("!HH", protocol, len(body))
    body = body[:checksum_at] + checksum(pseudo_header + body) + body[checksum_at + 2 :]
    if len(source) == 16:
        return struct.pack("!HIHBB", IPV6, 6 << 28, len(body), protocol, 255) + source + target + body
    head = struct.pack("!BxHIBB", 0x45, 20 + len(body), 0, 64, protocol)
    return IPV4.to_bytes(2) + head + checksum(head + source + target) + source + target + body


def checksum(data: bytes) -> bytes:
    """Never 0, which UDP takes for none."""
    return (0xFFFF - int.from_bytes(data + bytes(len(data) % 2)) % 0xFFFF).to_bytes(2)
