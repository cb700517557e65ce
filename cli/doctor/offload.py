"""Finds the veths whose checksum offload breaks TCP on the userspace datapath.

That datapath reads frames as the sender's kernel left them. So it is the far end of each veth, often in
another namespace, that must complete its checksums.
"""

import contextlib
import os
import socket
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path

from ...plugins.devices import offloads_checksums
from ...wire.namespaces import inside
from .finding import Finding

_GET_LINK, _GET_NAMESPACE_ID, _ERROR = 18, 90, 2
_LINK, _LINK_INFO, _LINK_NAMESPACE, _KIND = 5, 18, 37, 1
_NAMESPACE_ID, _NAMESPACE_FD = 1, 3


def check_offloads(devices: Sequence[str]) -> Iterator[Finding]:
    """`devices` are the ports of the bridges on the userspace datapath."""
    ends = {device: end for device in devices if (end := _far_end(device))}
    namespaces = _namespaces() if any(namespace for _, namespace in ends.values()) else {}
    sound = 0
    for device, (index, namespace) in ends.items():
        try:
            path = namespaces[namespace] if namespace else None
            name, offloaded = _tx_checksum(index, path)
        except (OSError, KeyError):
            remedy = "run this as root, or see that `ethtool -k` there shows tx-checksumming: off"
            yield Finding("offloads", "warning", f"cannot see the far end of {device}", remedy)
            continue
        sound += not offloaded
        if offloaded:
            detail = f"the far end of {device} has checksum offload on: ping will work, and TCP and UDP not"
            enter = f"nsenter --net={path} " if path else ""
            yield Finding("offloads", "fault", detail, f"{enter}ethtool -K {name} tx off")
    if not ends:
        yield Finding("offloads", "ok", "no veth is on the userspace datapath")
    elif sound == len(ends):
        yield Finding("offloads", "ok", f"checksum offload is off at the far ends of all {sound} veths")


def _attributes(data: bytes) -> dict[int, bytes]:
    found = {}
    while len(data) >= 4:
        size, kind = struct.unpack_from("HH", data)
        found[kind & 0x3FFF], data = data[4:size], data[max(size + 3 & ~3, 4) :]
    return found


def _ask_kernel(kind: int, head: bytes, attributes: bytes = b"") -> dict[int, bytes]:
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW) as netlink:
        netlink.send(struct.pack("IHHII", 16 + len(head + attributes), kind, 1, 1, 0) + head + attributes)
        reply = netlink.recv(1 << 16)
    return {} if struct.unpack_from("4xH", reply)[0] == _ERROR else _attributes(reply[16 + len(head) :])


def _far_end(device: str) -> tuple[int, bytes | None] | None:
    """Of a veth: the peer's index, and the id of its namespace unless that is this one."""
    try:
        link = _ask_kernel(_GET_LINK, struct.pack("4xi8x", socket.if_nametoindex(device)))
    except OSError:
        return None
    if _attributes(link.get(_LINK_INFO, b"")).get(_KIND) != b"veth\0" or _LINK not in link:
        return None
    return struct.unpack("i", link[_LINK])[0], link.get(_LINK_NAMESPACE)


def _namespaces() -> dict[bytes, Path]:
    """A path to each network namespace, by the id that this one knows it by."""
    found: dict[bytes, Path] = {}
    processes = (Path("/proc", name, "ns/net") for name in os.listdir("/proc") if name.isdecimal())
    for path in (*Path("/run/netns").glob("*"), *processes):
        with contextlib.suppress(OSError, KeyError), path.open("rb") as file:
            reply = _ask_kernel(
                _GET_NAMESPACE_ID, bytes(4), struct.pack("HHi", 8, _NAMESPACE_FD, file.fileno())
            )
            found.setdefault(reply[_NAMESPACE_ID], path)
    return found


def _tx_checksum(index: int, namespace: Path | None) -> tuple[str, bool]:
    with inside(namespace) if namespace else contextlib.nullcontext():
        name = socket.if_indextoname(index)
        return name, offloads_checksums(name)
