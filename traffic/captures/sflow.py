"""Decodes sFlow 5, whose samples are the first bytes of packets."""

import struct
from collections.abc import Iterator
from typing import NamedTuple

from .packets import ETHERNET, RAW_IP

VERSION = b"\0\0\0\5"
# By kind of flow sample, plain and expanded: where its sampling rate is, and where its records start.
_FLOW_SAMPLES = {1: (8, 32), 3: (12, 44)}
_COUNTERS = (2, 4)
_HEADER = 1
_LINKS = {1: ETHERNET, 11: RAW_IP, 12: RAW_IP}
# Agents that send no header send its fields instead.
_FIELDS = {3: struct.Struct("!II4s4sIII"), 4: struct.Struct("!II16s16sIII")}


class Sample(NamedTuple):
    link: int
    frame: bytes
    length: int  # of the whole packet
    rate: int


def samples(data: bytes, size: int) -> list[Sample | str] | None:
    """Each sample, or why it holds no packet. None unless `data`, of `size` bytes when whole, is sFlow."""
    if not data.startswith(VERSION) or data[4:8] not in (b"\0\0\0\0", b"\0\0\0\1", b"\0\0\0\2"):
        return None
    at = 24 + (0, 4, 16)[data[7]]
    count = int.from_bytes(data[at - 4 : at])
    if len(data) < at or count > (size - at) // 8:
        return None
    found = [_sample(kind, body) for kind, body in _items(data, at, count)]
    return found if len(found) == count or len(data) < size else None


def _items(data: bytes, at: int, count: int) -> Iterator[tuple[int, bytes]]:
    for _ in range(min(count, len(data) // 8)):
        if at + 8 > len(data):
            return
        kind, length = struct.unpack_from("!II", data, at)
        if at + 8 + length > len(data):
            return
        yield kind, data[at + 8 : at + 8 + length]
        at += 8 + length + -length % 4


def _sample(kind: int, body: bytes) -> Sample | str:
    if kind not in _FLOW_SAMPLES:
        return "sFlow sample of counters" if kind in _COUNTERS else "sFlow sample that is not of a flow"
    rate_at, at = _FLOW_SAMPLES[kind]
    rate = int.from_bytes(body[rate_at : rate_at + 4])
    records = dict(_items(body, at, int.from_bytes(body[at - 4 : at])))
    if len(header := records.get(_HEADER, b"")) >= 16:
        protocol, length, _, captured = struct.unpack_from("!4I", header)
        if protocol in _LINKS:
            return Sample(_LINKS[protocol], header[16 : 16 + captured], length, rate)
    for number, form in _FIELDS.items():
        if len(records.get(number, b"")) >= form.size:
            length, *fields = form.unpack_from(records[number])
            return Sample(RAW_IP, _packet(*fields), length, rate)
    return "sFlow sample with no Ethernet or IP header"


def _packet(protocol: int, src: bytes, dst: bytes, sport: int, dport: int, flags: int) -> bytes:
    """As much of a packet as `dissect` looks at."""
    start = struct.pack(*(("!B8xB2x", 0x45) if len(src) == 4 else ("!B5xBx", 0x60)), protocol & 0xFF)
    return start + src + dst + struct.pack("!HH9xB", sport & 0xFFFF, dport & 0xFFFF, flags & 0xFF)
