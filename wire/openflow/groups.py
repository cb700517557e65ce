"""Installs and reads select groups, which takes OpenFlow 1.5 and so a connection of its own.

In OpenFlow 1.3 a group cannot name its hash, and Open vSwitch's default ignores UDP ports.
"""

import asyncio
import struct
from collections.abc import Sequence
from pathlib import Path

from ..streams import unix_socket
from .messages import HEADER, Type, describe_error, records
from .switch import Rejected

_VERSION = 6
_GROUP_MOD, _ADD_OR_MODIFY, _SELECT, _ALL_BUCKETS = 15, 0x8000, 1, 0xFFFFFFFF
_DESCRIPTIONS, _ALL_GROUPS = 7, 0xFFFFFFFC
_BY_DATAPATH_HASH = struct.pack("!HHII4x16sQ", 0xFFFF, 40, 0x154D, 1, b"dp_hash", 0)


def _message(kind: int, body: bytes = b"") -> bytes:
    return HEADER.pack(_VERSION, kind, 8 + len(body), 0) + body


def select_group(number: int, buckets: Sequence[bytes]) -> bytes:
    """The datapath hashes each connection to a bucket, so connections do not cost a datapath flow each."""
    body = b"".join(
        struct.pack("!HHI", 8 + len(one), len(one), place) + one for place, one in enumerate(buckets)
    )
    return _group_mod(_SELECT, number, len(body), body + _BY_DATAPATH_HASH)


def _group_mod(kind: int, number: int, buckets_size: int, body: bytes) -> bytes:
    head = struct.pack("!HBxIH2xI", _ADD_OR_MODIFY, kind, number, buckets_size, _ALL_BUCKETS)
    return _message(_GROUP_MOD, head + body)


async def install(management: Path, group: bytes) -> None:
    await _exchange(management, group)


async def read(management: Path) -> list[bytes]:
    """For each group that the bridge has, what `install` needs to make it again."""
    request = _message(Type.MULTIPART_REQUEST, struct.pack("!HH4xI4x", _DESCRIPTIONS, 0, _ALL_GROUPS))
    described = records(await _exchange(management, request), 16)
    return [
        _group_mod(one[2], int.from_bytes(one[4:8]), int.from_bytes(one[8:10]), one[16:]) for one in described
    ]


async def _exchange(management: Path, request: bytes) -> bytes:
    """Returns the parts of the reply, if there is one, joined."""
    reader, writer = await asyncio.open_unix_connection(sock=unix_socket(management))
    reply = b""
    try:
        writer.write(_message(Type.HELLO) + request + _message(Type.BARRIER_REQUEST))
        while True:
            head = await reader.readexactly(8)
            body = await reader.readexactly(int.from_bytes(head[2:4]) - 8)
            if head[1] == Type.ERROR:
                raise Rejected(f"the switch refused the flow-sets' group: {describe_error(head + body)}")
            if head[1] == Type.MULTIPART_REPLY:
                reply += body[8:]
            if head[1] == Type.BARRIER_REPLY:
                return reply
    except EOFError:
        raise ConnectionError("the switch does not speak OpenFlow 1.5") from None
    finally:
        writer.close()
