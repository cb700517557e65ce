"""What the kernel knows of the interface that has the tunnel address."""

import fcntl
import socket
import struct
from typing import NamedTuple

_GET_ADDRESSES, _DUMP, _NEW_ADDRESS, _LOCAL = 22, 0x301, 20, 2
_GET_MTU, _GET_MAC = 0x8921, 0x8927


class Interface(NamedTuple):
    name: str
    mac: bytes
    mtu: int


def interface_with(address: str) -> Interface:
    index = _addresses().get(socket.inet_aton(address))
    if index is None:
        raise ValueError(f"the tunnel address {address} is on no interface of this machine")
    name = socket.if_indextoname(index)
    request = name.encode().ljust(40, b"\0")
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        mtu = struct.unpack_from("i", fcntl.ioctl(probe, _GET_MTU, request), 16)[0]
        return Interface(name, fcntl.ioctl(probe, _GET_MAC, request)[18:24], mtu)


def _addresses() -> dict[bytes, int]:
    """The interface index of each IPv4 address. Only netlink lists secondary addresses too."""
    found: dict[bytes, int] = {}
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW) as netlink:
        netlink.send(struct.pack("IHHIIB7x", 24, _GET_ADDRESSES, _DUMP, 1, 0, socket.AF_INET))
        while True:
            data = netlink.recv(1 << 16)
            while data:
                length, kind = struct.unpack_from("IH", data)
                if kind != _NEW_ADDRESS:
                    return found
                offset = 24
                while offset < length:
                    size, attribute = struct.unpack_from("HH", data, offset)
                    if attribute == _LOCAL:
                        found[data[offset + 4 : offset + 8]] = struct.unpack_from("I", data, 20)[0]
                    offset += (size + 3) & ~3
                data = data[(length + 3) & ~3 :]
