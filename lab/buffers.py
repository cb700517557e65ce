"""Gives a userspace switch's uplink the receive buffer that the manual has operators set.

`net.core.rmem_default` belongs to the whole machine, which a lab must leave as it is. So the lab borrows the
switch's packet sockets, and sets the same size on them.
"""

import contextlib
import ctypes
import os
import socket
import struct
from collections.abc import Iterator
from pathlib import Path

RECEIVE_BUFFER = 4 << 20
_PIDFD_GETFD, _FORCE_RECEIVE_BUFFER = 438, 33


def widen_packet_sockets(management: Path) -> None:
    """Of the switch that listens there. Where it may not be traced, it keeps the machine's default."""
    with contextlib.suppress(PermissionError):
        for borrowed in _sockets_of(_listener(management)):
            if borrowed.family == socket.AF_PACKET:
                borrowed.setsockopt(socket.SOL_SOCKET, _FORCE_RECEIVE_BUFFER, RECEIVE_BUFFER // 2)  # doubled


def _listener(path: Path) -> int:
    with socket.socket(socket.AF_UNIX) as link:
        link.connect(str(path))
        return int(struct.unpack("3i", link.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))[0])


def _sockets_of(pid: int) -> Iterator[socket.socket]:
    process, libc = os.pidfd_open(pid), ctypes.CDLL(None)
    try:
        for entry in Path(f"/proc/{pid}/fd").iterdir():
            if (copy := libc.syscall(_PIDFD_GETFD, process, int(entry.name), 0)) < 0:
                continue
            try:
                borrowed = socket.socket(fileno=copy)
            except OSError:  # another kind of file
                os.close(copy)
                continue
            with borrowed:
                yield borrowed
    finally:
        os.close(process)
