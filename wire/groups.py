"""Installs a select group, which takes OpenFlow 1.5 and so a connection of its own.

In OpenFlow 1.3 a group cannot name its hash, and Open vSwitch's default ignores UDP ports.
"""

import asyncio
import struct
from collections.abc import Sequence
from pathlib import Path

from .openflow import HEADER, Type, describe_error
from .streams import unix_socket
from .switch import Rejected

_VERSION = 6
_GROUP_MOD, _ADD_OR_MODIFY, _SELECT, _ALL_BUCKETS = 15, 0x8000, 1, 0xFFFFFFFF
_BY_DATAPATH_HASH = struct.pack("!HHII4x16sQ", 0xFFFF, 40, 0x154D, 1, b"dp_hash", 0)


def _message(kind: int, body: bytes = b"") -> bytes:
    return HEADER.pack(_VERSION, kind, 8 + len(body), 0) + body


def select_group(number: int, buckets: Sequence[bytes]) -> bytes:
    """The datapath hashes each connection to a bucket, so connections do not cost a datapath flow each."""
    body = b"".join(
        struct.pack("!HHI", 8 + len(one), len(one), place) + one for place, one in enumerate(buckets)
    )
    head = struct.pack("!HBxIH2xI", _ADD_OR_MODIFY, _SELECT, number, len(body), _ALL_BUCKETS)
    return _message(_GROUP_MOD, head + body + _BY_DATAPATH_HASH)


async def install(management: Path, group: bytes) -> None:
    reader, writer = await asyncio.open_unix_connection(sock=unix_socket(management))
    try:
        writer.write(_message(Type.HELLO) + group + _message(Type.BARRIER_REQUEST))
        while True:
            head = await reader.readexactly(8)
            body = await reader.readexactly(int.from_bytes(head[2:4]) - 8)
            if head[1] == Type.ERROR:
                raise Rejected(f"the switch refused the flow-sets' group: {describe_error(head + body)}")
            if head[1] == Type.BARRIER_REPLY:
                return
    except EOFError:
        raise ConnectionError("the switch does not speak OpenFlow 1.5") from None
    finally:
        writer.close()
