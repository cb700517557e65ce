"""DHCP for one port (RFC 2131). It keeps no leases: the port's record says what the answer is.

The server is the first address of the subnet on every edge, so a guest that has migrated renews as before.
"""

from enum import IntEnum
from typing import NamedTuple

from .addressing import Address, Addressing
from .packets import BROADCAST, udp_frame

SERVER_PORT, CLIENT_PORT = 67, 68
_COOKIE = bytes((99, 130, 83, 99))
_LEAST_SIZE = 300  # BOOTP's, which some clients insist on
_NOBODY, _EVERYBODY = bytes(4), b"\xff" * 4


class Kind(IntEnum):
    DISCOVER = 1
    OFFER = 2
    REQUEST = 3
    ACK = 5
    NAK = 6
    INFORM = 8


class Option(IntEnum):
    PAD = 0
    MASK = 1
    ROUTER = 3
    DNS = 6
    HOST_NAME = 12
    DOMAIN = 15
    MTU = 26
    WANTED_ADDRESS = 50
    LEASE = 51
    OVERLOAD = 52
    KIND = 53
    SERVER = 54
    RENEW = 58
    REBIND = 59
    CLIENT = 61
    END = 255


class Request(NamedTuple):
    kind: int
    transaction: bytes
    flags: bytes
    address: bytes  # that the client is using, or zeros
    mac: bytes
    options: dict[int, bytes]


def read_request(message: bytes) -> Request | None:
    """None unless it is a client's own, on Ethernet: no reply, nothing relayed, and no plain BOOTP."""
    if message[:3] != b"\x01\x01\x06" or message[236:240] != _COOKIE or message[24:28] != _NOBODY:
        return None
    options: dict[int, bytes] = {}
    _read_options(message[240:], options)
    overload = options.get(Option.OVERLOAD, b"")
    for bit, field in ((1, message[108:236]), (2, message[44:108])):
        if len(overload) == 1 and overload[0] & bit:
            _read_options(field, options)
    if len(kind := options.get(Option.KIND, b"")) != 1:
        return None
    return Request(kind[0], message[4:8], message[10:12], message[12:16], message[28:34], options)


def answer(request: Request, port: Addressing) -> bytes | None:
    """The frame to send, if any. The port must have an IPv4 address."""
    own = port.of_version(4)
    wanted = request.options.get(Option.WANTED_ADDRESS, request.address)
    asked = next((one for one in own if one.ip.packed == wanted), None)
    address = asked or own[0]
    server = address.subnet[1].packed
    if request.mac != port.mac:
        return None
    if request.kind == Kind.DISCOVER:
        return _reply(request, Kind.OFFER, server, address.ip.packed, _lease(port) | _settings(port, address))
    if request.kind == Kind.INFORM and asked:
        return _reply(request, Kind.ACK, server, _NOBODY, _settings(port, address))
    if request.kind != Kind.REQUEST or request.options.get(Option.SERVER, server) != server:
        return None
    if asked is None:
        return _reply(request, Kind.NAK, server, _NOBODY, {})
    return _reply(request, Kind.ACK, server, address.ip.packed, _lease(port) | _settings(port, address))


def _read_options(data: bytes, options: dict[int, bytes]) -> None:
    """The parts of an option that comes several times are joined. One that is cut short is passed over."""
    at = 0
    while at + 1 < len(data) and (code := data[at]) != Option.END:
        end = at + 1 if code == Option.PAD else at + 2 + data[at + 1]
        if code != Option.PAD and end <= len(data):
            options[code] = options.get(code, b"") + data[at + 2 : end]
        at = end


def _lease(port: Addressing) -> dict[Option, bytes]:
    times = {Option.LEASE: port.lease, Option.RENEW: port.lease // 2, Option.REBIND: port.lease * 7 // 8}
    return {option: seconds.to_bytes(4) for option, seconds in times.items()}


def _settings(port: Addressing, address: Address) -> dict[Option, bytes]:
    return {
        Option.MASK: address.subnet.netmask.packed,
        Option.ROUTER: address.gateway.packed if address.gateway else b"",
        Option.DNS: port.servers(4),
        Option.MTU: port.mtu.to_bytes(2),
        Option.HOST_NAME: port.hostname.encode(),
        Option.DOMAIN: port.domain.encode(),
    }


def _reply(request: Request, kind: Kind, server: bytes, given: bytes, more: dict[Option, bytes]) -> bytes:
    using = request.address if kind == Kind.ACK else _NOBODY
    head = b"\x02\x01\x06\x00" + request.transaction + bytes(2) + request.flags + using + given + bytes(8)
    client = request.options.get(Option.CLIENT, b"")
    options = {Option.KIND: bytes((kind,)), Option.SERVER: server, **more, Option.CLIENT: client}
    encoded = b"".join(bytes((code, len(one))) + one for code, one in options.items() if 0 < len(one) < 256)
    message = (head + request.mac).ljust(236, b"\0") + _COOKIE + encoded + bytes((Option.END,))
    to_all = kind == Kind.NAK or (using == _NOBODY and request.flags[0] & 0x80)
    mac, target = (BROADCAST, _EVERYBODY) if to_all else (request.mac, given if using == _NOBODY else using)
    return udp_frame(mac, server, target, (SERVER_PORT, CLIENT_PORT), message.ljust(_LEAST_SIZE, b"\0"))
