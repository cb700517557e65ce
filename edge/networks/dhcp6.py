"""Router advertisements (RFC 4861) and DHCPv6 (RFC 8415) for one port, with no leases kept.

The advertisements name the subnets as on the link, and send the guest to DHCPv6 for its addresses: one that
it made up itself would not pass the port's lock.
"""

import struct
from enum import IntEnum
from typing import NamedTuple

from ...wire.addresses import ROUTER_MAC
from .addressing import Addressing
from .packets import ROUTER_LINK_LOCAL, icmpv6_frame, udp_frame

SERVER_PORT, CLIENT_PORT = 547, 546
ROUTER_SOLICITATION, _ROUTER_ADVERTISEMENT = 133, 134
ADVERTISE_EVERY, _LIFETIME = 600.0, 9000  # seconds
SERVER = b"\0\x03\0\x01" + ROUTER_MAC  # its DUID
_ALL_NODES = bytes.fromhex("ff02" + "00" * 13 + "01")
_MANAGED_AND_OTHER, _ON_LINK = 0xC0, 0x80
_SUCCESS, _NO_ADDRESSES, _NOT_ON_LINK = b"\0\0", b"\0\x02", b"\0\x04"
_LONGEST_DUID, _MOST_ECHOED = 130, 4


class Kind(IntEnum):
    SOLICIT = 1
    ADVERTISE = 2
    REQUEST = 3
    CONFIRM = 4
    RENEW = 5
    REBIND = 6
    REPLY = 7
    RELEASE = 8
    DECLINE = 9
    INFORMATION = 11


class Option(IntEnum):
    CLIENT = 1
    SERVER = 2
    ASSOCIATION = 3
    ADDRESS = 5
    PREFERENCE = 7
    STATUS = 13
    RAPID_COMMIT = 14
    DNS = 23
    DOMAINS = 24
    NAME = 39


class Request(NamedTuple):
    kind: int
    transaction: bytes
    options: dict[int, bytes]  # the first of each
    associations: dict[bytes, list[bytes]]  # the addresses that the client names, by IAID


def advertisement(port: Addressing) -> bytes:
    """The port must have an IPv6 address. A gateway of the operator's own advertises itself."""
    own = port.of_version(6)
    is_router = any(one.gateway == one.subnet[1] for one in own)
    message = struct.pack(
        "!BxHBBH8x", _ROUTER_ADVERTISEMENT, 0, 64, _MANAGED_AND_OTHER, _LIFETIME * is_router
    )
    message += b"\x01\x01" + ROUTER_MAC + struct.pack("!BB2xI", 5, 1, port.mtu)
    for subnet in dict.fromkeys(one.subnet for one in own):
        message += (
            struct.pack("!4BII4x", 3, 4, subnet.prefixlen, _ON_LINK, _LIFETIME, _LIFETIME) + subnet[0].packed
        )
    if servers := port.servers(6):
        message += struct.pack("!BB2xI", 25, 1 + len(servers) // 8, _LIFETIME) + servers
    return icmpv6_frame(b"\x33\x33" + _ALL_NODES[-4:], _ALL_NODES, message)


def read_request(message: bytes) -> Request | None:
    if len(message) < 4:
        return None
    options = _read_options(message[4:])
    associations = {
        value[:4]: [
            one[:16] for code, one in _read_options(value[12:]) if code == Option.ADDRESS and one[23:]
        ]
        for code, value in options
        if code == Option.ASSOCIATION and len(value) >= 12
    }
    return Request(message[0], message[1:4], dict(reversed(options)), associations)


def answer(request: Request, source: bytes, port: Addressing) -> bytes | None:
    """The frame to send, if any. The port must have an IPv6 address."""
    client, kind = request.options.get(Option.CLIENT, b""), request.kind
    is_for_all = kind in (Kind.SOLICIT, Kind.CONFIRM, Kind.REBIND, Kind.INFORMATION)
    if request.options.get(Option.SERVER, SERVER if is_for_all else b"") != SERVER:
        return None
    if len(client) > _LONGEST_DUID or not (client or kind == Kind.INFORMATION) or not any(source):
        return None
    if (body := _body(request, port)) is None:
        return None
    is_offer = kind == Kind.SOLICIT and Option.RAPID_COMMIT not in request.options
    if kind == Kind.SOLICIT:
        body += _option(Option.PREFERENCE, b"\xff") if is_offer else _option(Option.RAPID_COMMIT, b"")
    head = bytes((Kind.ADVERTISE if is_offer else Kind.REPLY,)) + request.transaction
    ids = _option(Option.CLIENT, client) * bool(client) + _option(Option.SERVER, SERVER)
    return udp_frame(port.mac, ROUTER_LINK_LOCAL, source, (SERVER_PORT, CLIENT_PORT), head + ids + body)


def _body(request: Request, port: Addressing) -> bytes | None:
    if request.kind in (Kind.SOLICIT, Kind.REQUEST, Kind.RENEW, Kind.REBIND):
        return _associations(request, port) + _settings(port)
    if request.kind == Kind.INFORMATION:
        return _settings(port)
    if request.kind in (Kind.RELEASE, Kind.DECLINE):
        return _option(Option.STATUS, _SUCCESS)
    named = {ip for ips in request.associations.values() for ip in ips}
    if request.kind == Kind.CONFIRM and named:  # any other address would not pass the lock
        fits = named <= {one.ip.packed for one in port.of_version(6)}
        return _option(Option.STATUS, _SUCCESS if fits else _NOT_ON_LINK)
    return None


def _associations(request: Request, port: Addressing) -> bytes:
    """The first gets all of the port's addresses, and loses those that the port no longer has."""
    own, encoded = [one.ip.packed for one in port.of_version(6)], b""
    for place, (name, named) in enumerate(list(request.associations.items())[:_MOST_ECHOED]):
        if place:
            encoded += _option(Option.ASSOCIATION, name + bytes(8) + _option(Option.STATUS, _NO_ADDRESSES))
            continue
        is_renewal = request.kind in (Kind.RENEW, Kind.REBIND)
        lifetimes = dict.fromkeys(named[:_MOST_ECHOED] * is_renewal, 0) | dict.fromkeys(own, port.lease)
        addresses = (
            _option(Option.ADDRESS, ip + struct.pack("!II", one, one)) for ip, one in lifetimes.items()
        )
        times = struct.pack("!II", port.lease // 2, port.lease * 4 // 5)
        encoded += _option(Option.ASSOCIATION, name + times + b"".join(addresses))
    return encoded


def _settings(port: Addressing) -> bytes:
    full = ".".join(filter(None, (port.hostname, port.domain)))
    options = {
        Option.DNS: port.servers(6),
        Option.DOMAINS: port.domain and _labels(port.domain) + b"\0",
        # The flag says that the server updates no DNS. A name without a domain has no final empty label.
        Option.NAME: port.hostname and b"\x04" + _labels(full) + b"\0" * bool(port.domain),
    }
    return b"".join(
        _option(code, value) for code, value in options.items() if isinstance(value, bytes) and value
    )


def _labels(name: str) -> bytes:
    return b"".join(bytes((len(label),)) + label for label in name.encode().split(b"."))


def _option(code: Option, value: bytes) -> bytes:
    return struct.pack("!HH", code, len(value)) + value


def _read_options(data: bytes) -> list[tuple[int, bytes]]:
    """Up to the first that is cut short."""
    options, at = [], 0
    while at + 4 <= len(data) and (end := at + 4 + int.from_bytes(data[at + 2 : at + 4])) <= len(data):
        options.append((int.from_bytes(data[at : at + 2]), data[at + 4 : end]))
        at = end
    return options
