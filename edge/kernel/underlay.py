"""What the kernel knows of this machine's interfaces and their addresses."""

import asyncio
import contextlib
import fcntl
import socket
import struct
from collections.abc import Callable, Iterator
from typing import NamedTuple

from ..hosts.ports import Stack, Uplink

_GET_ADDRESSES, _DUMP, _NEW_ADDRESS, _ADDRESS, _LOCAL = 22, 0x301, 20, 1, 2
_GET_FLAGS, _GET_MTU, _GET_MAC = 0x8913, 0x8921, 0x8927
_RUNNING = 0x40
_CHANGES = 0x111  # netlink's groups for links, and for addresses of IPv4 and IPv6


class Interface(NamedTuple):
    name: str
    mac: bytes
    mtu: int


def interface_with(address: str) -> Interface:
    wanted = socket.inet_aton(address)
    index = next((index for index, found in _addresses() if found == wanted), None)
    if index is None:
        raise ValueError(f"the tunnel address {address} is on no interface of this machine")
    return _interface(index)


def read_stack() -> Stack:
    devices, macs = set(), set()
    for index, size in {(index, len(address)) for index, address in _addresses()}:
        with contextlib.suppress(OSError):  # it has just gone
            name, mac, _ = _interface(index)
            devices.add(name)
            macs.update([mac] * (size == 4))
    return Stack(frozenset(devices), frozenset(macs))


def with_carrier(uplink: Uplink) -> Uplink:
    return uplink._replace(has_carrier=any(map(_has_carrier, uplink.devices)))


def _has_carrier(name: str) -> bool:
    """A port that the kernel does not know may be DPDK's, and is taken to have one."""
    request = name.encode(errors="surrogateescape").ljust(40, b"\0")
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe, contextlib.suppress(OSError):
        return bool(struct.unpack_from("H", fcntl.ioctl(probe, _GET_FLAGS, request), 16)[0] & _RUNNING)
    return True


async def follow_changes(changed: Callable[[], None]) -> None:
    """Calls back, for ever, soon after any device or address has changed."""
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW | socket.SOCK_NONBLOCK) as netlink:
        netlink.bind((0, _CHANGES))
        while True:
            changed()
            await asyncio.sleep(0.01)  # a guest can change its link's state as often as it likes
            with contextlib.suppress(OSError):  # an overflow is news too
                await asyncio.get_running_loop().sock_recv(netlink, 1)
                while True:
                    netlink.recv(1)


def _interface(index: int) -> Interface:
    name = socket.if_indextoname(index)
    request = name.encode(errors="surrogateescape").ljust(40, b"\0")
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        mtu = struct.unpack_from("i", fcntl.ioctl(probe, _GET_MTU, request), 16)[0]
        return Interface(name, fcntl.ioctl(probe, _GET_MAC, request)[18:24], mtu)


def _addresses() -> Iterator[tuple[int, bytes]]:
    """Each with its interface's index. Only netlink lists secondary addresses too."""
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW) as netlink:
        netlink.send(struct.pack("IHHII8x", 24, _GET_ADDRESSES, _DUMP, 1, 0))
        while True:
            data = netlink.recv(1 << 16)
            while data:
                length, kind = struct.unpack_from("IH", data)
                if kind != _NEW_ADDRESS:
                    return
                offset, attributes = 24, {}
                while offset < length:
                    size, attribute = struct.unpack_from("HH", data, offset)
                    attributes[attribute] = data[offset + 4 : offset + size]
                    offset += (size + 3) & ~3
                yield struct.unpack_from("I", data, 20)[0], attributes.get(_LOCAL) or attributes[_ADDRESS]
                data = data[(length + 3) & ~3 :]
