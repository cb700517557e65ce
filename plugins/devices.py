"""The veth pair of an attachment: one end for the bridge, and one for the guest.

The bridge's end is named by a hash, so no text of a user's ever becomes a device's name on the edge, and
whoever knows the owner finds the device again without a record.
"""

import base64
import contextlib
import ctypes
import errno
import fcntl
import hashlib
import os
import socket
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from pyroute2 import IPRoute, NetlinkError

from ..wire.namespaces import inside

_ETHTOOL, _GET_TX_CHECKSUM, _SET_TX_CHECKSUM = 0x8946, 0x16, 0x17
_UP, _NO_DAD = 1, 2


class Guest(NamedTuple):
    """The guest's end. With no namespace it is in this one."""

    name: str
    namespace: Path | None = None


class Found(NamedTuple):
    mac: str
    mtu: int
    is_up: bool
    addresses: frozenset[str]


def device_for(owner: str, interface: str) -> str:
    return _prefix(owner) + _digest(interface)[:3]


def devices_of(owner: str) -> list[str]:
    return [name for _, name in socket.if_nameindex() if name.startswith(_prefix(owner))]


def check_name(name: str) -> str:
    """Linux's rule, less the `%` that it would replace by a number."""
    is_plain = name.isprintable() and not any(char.isspace() or char in "/:%" for char in name)
    if not (is_plain and 1 <= len(os.fsencode(name)) <= 15) or name in (".", ".."):
        raise ValueError(f"{name!r} is no name for a device: 1 to 15 bytes, with no space, '/', ':' or '%'")
    return name


def create(device: str, guest: Guest) -> None:
    """The guest's end is born in its namespace, so both end with that, whatever becomes of this process."""
    with _netlink() as netlink, contextlib.ExitStack() as stack:
        peer: dict[str, Any] = {"ifname": guest.name}
        if guest.namespace is not None:
            peer["net_ns_fd"] = stack.enter_context(guest.namespace.open("rb")).fileno()
        netlink.link("add", ifname=device, kind="veth", peer=peer)
        _set("ipv6", device, "disable_ipv6")  # or the edge's own stack would speak to the guest
        netlink.link("set", index=socket.if_nametoindex(device), state="up")


def prepare(device: str, guest: Guest, mac: str, mtu: int, userspace: bool) -> None:
    """The userspace datapath reads frames as the guest's kernel left them, so that must do the checksums."""
    with _netlink() as netlink:
        netlink.link("set", index=socket.if_nametoindex(device), mtu=mtu)
    with _netlink(guest.namespace) as netlink:
        netlink.link("set", index=socket.if_nametoindex(guest.name), address=mac, mtu=mtu)
        if userspace:
            _ethtool(guest.name, _SET_TX_CHECKSUM)


def bring_up(guest: Guest, addresses: Sequence[str], gateways: Sequence[str]) -> list[str]:
    """Returns the gateways that have become default routes: a guest's first network keeps those."""
    with _netlink(guest.namespace) as netlink:
        index, routed = socket.if_nametoindex(guest.name), []
        _set("ipv4", guest.name, "arp_notify")  # neighbours may remember another MAC for its address
        if any(":" in one for one in addresses):
            _set("ipv6", guest.name, "disable_ipv6", 0)
            _set("ipv6", guest.name, "ndisc_notify")
        for address in addresses:
            ip, _, length = address.partition("/")
            netlink.addr("add", index=index, address=ip, prefixlen=int(length), flags=_NO_DAD * (":" in ip))
        for one in (socket.if_nametoindex("lo"), index):
            netlink.link("set", index=one, state="up")
        for gateway in gateways:
            try:
                netlink.route(
                    "add", dst="::/0" if ":" in gateway else "0.0.0.0/0", gateway=gateway, oif=index
                )
                routed.append(gateway)
            except NetlinkError as error:
                if error.code != errno.EEXIST:
                    raise
        return routed


def find(guest: Guest) -> Found | None:
    with _netlink(guest.namespace) as netlink:
        for index in netlink.link_lookup(ifname=guest.name):
            (link,) = netlink.get_links(index)
            addresses = (f"{one.get('address')}/{one['prefixlen']}" for one in netlink.get_addr(index=index))
            return Found(
                link.get("address"), link.get("mtu"), bool(link["flags"] & _UP), frozenset(addresses)
            )
    return None


def delete(device: str) -> bool:
    """Both ends. Returns whether it was there."""
    try:
        with _netlink() as netlink:
            return bool([netlink.link("del", index=one) for one in netlink.link_lookup(ifname=device)])
    except OSError as error:
        if error.errno != errno.ENODEV:  # its namespace has just ended
            raise
        return False


def offloads_checksums(device: str) -> bool:
    return bool(_ethtool(device, _GET_TX_CHECKSUM))


@contextlib.contextmanager
def _netlink(namespace: Path | None = None) -> Iterator[IPRoute]:
    try:
        with inside(namespace) if namespace else contextlib.nullcontext(), IPRoute(groups=0) as netlink:
            yield netlink
    except NetlinkError as error:
        hint = "; this needs root" * (error.code == errno.EPERM)
        raise OSError(error.code, f"cannot set a device up: {os.strerror(error.code)}{hint}") from None


def _ethtool(device: str, command: int) -> int:
    value = (ctypes.c_uint32 * 2)(command, 0)
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        fcntl.ioctl(probe, _ETHTOOL, struct.pack("16sP16x", os.fsencode(device), ctypes.addressof(value)))
    return int(value[1])


def _set(family: str, device: str, key: str, value: int = 1) -> None:
    with contextlib.suppress(OSError):  # the kernel has no IPv6, or /proc/sys is read-only here
        Path("/proc/sys/net", family, "conf", device, key).write_text(str(value))


def _prefix(owner: str) -> str:
    return "lz" + _digest(owner)[:10]


def _digest(text: str) -> str:
    return base64.b32encode(hashlib.sha256(os.fsencode(text)).digest()).decode().lower()
