"""Tells whether the daemon of a state folder is the one at the other end of a local TCP connection."""

import contextlib
import os
import socket
import struct
from pathlib import Path

from ..streams import unix_socket
from .server import SOCKET_NAME

_LISTENING = "0A"


def listens_at(state_dir: Path, host: str, port: int) -> bool:
    """False too where this user may not ask."""
    with contextlib.suppress(OSError, ValueError), unix_socket(state_dir / SOCKET_NAME) as connection:
        (pid,) = struct.unpack("i8x", connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
        held = set()
        for descriptor in Path(f"/proc/{pid}/fd").iterdir():
            with contextlib.suppress(OSError):
                held.add(os.readlink(descriptor))
        addresses = {
            f"{struct.unpack('=I', socket.inet_aton(one))[0]:08X}:{port:04X}" for one in (host, "0.0.0.0")
        }
        rows = map(str.split, Path("/proc/thread-self/net/tcp").read_text().splitlines()[1:])
        return any(
            row[1] in addresses and row[3] == _LISTENING and f"socket:[{row[9]}]" in held for row in rows
        )
    return False
