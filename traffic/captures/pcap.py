"""Reads the packets of pcap and pcapng files."""

import struct
from collections.abc import Iterator
from typing import NamedTuple

from ..text.source import Source
from ..trace import Notes

# Ticks a second, and the length of a record's header. The last is Kuznetzov's patched tcpdump.
_PCAP = {0xA1B2C3D4: (1e6, 16), 0xA1B23C4D: (1e9, 16), 0xA1B2CD34: (1e6, 24)}
_SECTION = b"\n\r\r\n"
_BYTE_ORDERS = {b"\x4d\x3c\x2b\x1a": "<", b"\x1a\x2b\x3c\x4d": ">"}
_INTERFACE, _OLD_PACKET, _SIMPLE_PACKET, _PACKET = 1, 2, 3, 6
_LARGEST_RECORD = 16 << 20

# Time, link type, the captured bytes, and the length on the wire.
Packet = tuple[float, int, bytes, int]


class _Damaged(Exception):
    """Nothing past this point can be read."""


def capture_format(head: bytes) -> str | None:
    if head.startswith(_SECTION) and head[8:12] in _BYTE_ORDERS:
        return "pcapng"
    return (
        "pcap" if {int.from_bytes(head[:4], "little"), int.from_bytes(head[:4], "big")} & set(_PCAP) else None
    )


def read_packets(source: Source, notes: Notes) -> Iterator[list[Packet]]:
    parser: _Pcap | _Pcapng | None = None
    data, count = b"", 0
    for block in source.blocks(notes):
        parser = parser or (_Pcapng() if block.startswith(_SECTION) else _Pcap(block))
        data += block
        packets: list[Packet] = []
        try:
            data = data[parser.parse(data, packets) :]
        except (_Damaged, struct.error) as error:
            cause = error if isinstance(error, _Damaged) else "a block is too short for its type"
            if not count + len(packets):
                raise ValueError(f"the capture is damaged before its first packet: {cause}") from None
            damage = f"the capture is damaged after packet {count + len(packets):,} ({cause})"
            notes.warn(f"{damage}; the rest is lost", of_each_file=True)
            yield packets
            return
        count += len(packets)
        yield packets
    if data:
        cut = f"the capture is cut short in the middle of a packet; the {count:,} before it were read"
        notes.warn(cut, of_each_file=True)


class _Pcap:
    def __init__(self, head: bytes) -> None:
        if len(head) < 24:
            raise ValueError("the capture is cut short inside its file header")
        order = "<" if int.from_bytes(head[:4], "little") in _PCAP else ">"
        magic, link = struct.unpack_from(order + "I16xI", head)
        self._ticks, self._header_size = _PCAP[magic]
        # The upper bits tell of a frame check sequence.
        self._link = link & 0xFFFF
        self._record = struct.Struct(order + "IIII")
        self._start = 24

    def parse(self, data: bytes, packets: list[Packet]) -> int:
        """Appends the whole packets of `data`, and returns how many bytes they took."""
        at, self._start = self._start, 0
        unpack, header_size, size = self._record.unpack_from, self._header_size, len(data)
        while at + header_size <= size:
            seconds, ticks, captured, length = unpack(data, at)
            if captured > _LARGEST_RECORD or not captured | length:
                raise _Damaged(f"a packet claims {captured:,} bytes")
            end = at + header_size + captured
            if end > size:
                break
            packets.append((seconds + ticks / self._ticks, self._link, data[at + header_size : end], length))
            at = end
        return at


class _Interface(NamedTuple):
    link: int
    ticks: int
    offset: int


class _Pcapng:
    def __init__(self) -> None:
        self._order = "<"
        self._interfaces: list[_Interface] = []
        self._time = 0.0

    def parse(self, data: bytes, packets: list[Packet]) -> int:
        """Appends the packets of the whole blocks of `data`, and returns how many bytes those took."""
        at = 0
        while at + 12 <= len(data):
            if data.startswith(_SECTION, at):
                if data[at + 8 : at + 12] not in _BYTE_ORDERS:
                    raise _Damaged("a section has no byte-order mark")
                self._order, self._interfaces = _BYTE_ORDERS[data[at + 8 : at + 12]], []
            kind, size = struct.unpack_from(self._order + "II", data, at)
            if not 12 <= size <= _LARGEST_RECORD or size % 4:
                raise _Damaged(f"a block claims {size:,} bytes")
            if at + size > len(data):
                break
            if data[at + 4 : at + 8] != data[at + size - 4 : at + size]:
                raise _Damaged("the two lengths of a block differ")
            body = data[at + 8 : at + size - 4]
            if kind in (_PACKET, _OLD_PACKET, _SIMPLE_PACKET):
                packets.append(self._packet(kind, body))
            elif kind == _INTERFACE:
                self._interfaces.append(self._interface(body))
            at += size
        return at

    def _packet(self, kind: int, body: bytes) -> Packet:
        if kind == _SIMPLE_PACKET:
            (length,) = struct.unpack_from(self._order + "I", body)
            number, frame = 0, body[4 : 4 + length]
        else:
            fields = "IIIII" if kind == _PACKET else "H2xIIII"
            number, high, low, captured, length = struct.unpack_from(self._order + fields, body)
            frame = body[20 : 20 + captured]
        if number >= len(self._interfaces):
            raise _Damaged(f"a packet is from interface {number}, which is not described")
        link, ticks, offset = self._interfaces[number]
        # A simple packet has no time, and takes that of the packet before it.
        if kind != _SIMPLE_PACKET:
            self._time = (high << 32 | low) / ticks + offset
        return self._time, link, frame, length

    def _interface(self, body: bytes) -> _Interface:
        (link,) = struct.unpack_from(self._order + "H", body)
        ticks, offset, at = 10**6, 0, 8
        while at + 4 <= len(body):
            code, size = struct.unpack_from(self._order + "HH", body, at)
            if code == 9:  # if_tsresol
                (power,) = struct.unpack_from("B", body, at + 4)
                ticks = 2 ** (power & 0x7F) if power & 0x80 else 10**power
            elif code == 14:  # if_tsoffset
                (offset,) = struct.unpack_from(self._order + "q", body, at + 4)
            at += 4 + (size + 3) // 4 * 4
        return _Interface(link, ticks, offset)
