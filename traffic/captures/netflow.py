"""Decodes NetFlow 1, 5, 7 and 9 and IPFIX, as far as a flow's ends, start and bytes.

Exporters use any port, so a datagram is known by its lengths, which must all add up. Version 9 and IPFIX
describe their records in templates, which are sent only now and then. Records that come before their
template are held until it comes.
"""

import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ..trace import Notes

VERSIONS = frozenset(version.to_bytes(2) for version in (1, 5, 7, 9, 10))
_MOST_HELD_BYTES = 64 << 20
_MOST_TEMPLATES = 100_000

# By version: the sizes of the header and of a record.
_FIXED = {1: (16, 48), 5: (24, 48), 7: (24, 52)}
_FIXED_RECORD = struct.Struct("!4s4s12xII")
_VARIABLE = 0xFFFF

# Information elements, by IANA's numbers. Those of RFC 5103's reverse direction are negated.
_REVERSE_ENTERPRISE = 29305
_ENDS = ((8, 12), (27, 28))
_FLOWS, _UPTIME, _BOOT_TIME, _FRAME = 3, 22, 160, 315
_BYTES = ((1, -1), (85, -85), (231, 232), (352,), (23,))
_NTP_EPOCH = 2_208_988_800
# Ticks a second and epoch, for the start of a flow, and failing that for when it was seen, or ended.
_SECONDS, _MILLISECONDS, _NTP = (1, 0), (1000, 0), (2**32, _NTP_EPOCH)
_STARTS = {156: _NTP, 154: _NTP, 152: _MILLISECONDS, 150: _SECONDS}
_OTHER_TIMES = {323: _MILLISECONDS, 322: _SECONDS, 153: _MILLISECONDS, 151: _SECONDS}
_MICROSECONDS_AGO = 158
_SAMPLING = (34, 50, 305)
_WANTED = {_FLOWS, _UPTIME, _BOOT_TIME, _FRAME, _MICROSECONDS_AGO, *_STARTS, *_OTHER_TIMES, *_SAMPLING}
_WANTED |= {element for elements in _ENDS + _BYTES for element in elements}


class Record(NamedTuple):
    time: float
    src: bytes
    dst: bytes
    flows: float
    bytes: float


class _Template(NamedTuple):
    fields: list[tuple[int, int]]  # an element, or 0 for one of no use here, and its length
    is_options: bool
    least_size: int
    unpacker: struct.Struct | None  # unless a length varies


class _Set(NamedTuple):
    data: bytes
    time: float  # of its export
    uptime: int | None  # in milliseconds at that time; IPFIX does not say
    where: str


@dataclass
class _Domain:
    """What one exporting process has said of itself."""

    templates: dict[int, _Template] = field(default_factory=dict)
    held: dict[int, list[_Set]] = field(default_factory=dict)
    boot_time: float | None = None


class NetFlow:
    """Appends to `records`, and to `frames` the time and the bytes of each packet that an exporter quotes."""

    def __init__(self, notes: Notes) -> None:
        self.records: list[Record] = []
        self.frames: list[tuple[float, bytes]] = []
        self.sampling = 1
        self._notes = notes
        self._domains: dict[tuple[bytes, int, int], _Domain] = {}
        self._held_bytes = self._template_count = 0

    def decode(self, exporter: bytes, data: bytes, size: int, time: float, where: str) -> bool:
        """Whether the datagram is an export. `data` is the part of its `size` bytes that was captured."""
        if len(data) < 20 or data[:2] not in VERSIONS:
            return False
        if data[1] in _FIXED:
            return self._fixed(data, size, time)
        if data[1] == 9:
            uptime, seconds, _, source = struct.unpack_from("!4I", data, 4)
            start = 20
        else:
            length, seconds, _, source = struct.unpack_from("!H3I", data, 2)
            uptime, start = None, 16
            if length != size:
                return False
        if not (sets := _sets(data, start, size)):
            return False
        domain = self._domains.setdefault((exporter, data[1], source), _Domain())
        for number, body in sets:
            if number < 256:
                self._learn(domain, number, body, where)
            else:
                self._take(domain, number, _Set(body, seconds or time, uptime, where))
        return True

    def finish(self) -> bool:
        """Whether any records are lost for want of a template."""
        for domain in self._domains.values():
            for number, sets in domain.held.items():
                self._lack_template(number, sets[0].where, len(sets))
        return self._held_bytes > 0

    def _lack_template(self, number: int, where: str, count: int) -> None:
        reason = "set of NetFlow or IPFIX records whose template was not captured"
        self._notes.skip(reason, where, f"template {number}", count)

    def _fixed(self, data: bytes, size: int, time: float) -> bool:
        version, count, uptime, seconds, nanoseconds = struct.unpack_from("!HHIII", data)
        header, each = _FIXED[version]
        if not count or size != header + count * each:
            return False
        if version == 5:
            self.sampling = max(self.sampling, int.from_bytes(data[22:24]) & 0x3FFF)
        now = seconds + nanoseconds % 10**9 / 1e9 if seconds else time
        for at in range(header, len(data) - each + 1, each):
            src, dst, octets, first = _FIXED_RECORD.unpack_from(data, at)
            self.records.append(Record(now - age(uptime, first), src, dst, 1, octets))
        return True

    def _learn(self, domain: _Domain, kind: int, body: bytes, where: str) -> None:
        try:
            for number, template in _templates(kind, body):
                self._template_count += number not in domain.templates
                if self._template_count > _MOST_TEMPLATES:
                    raise ValueError(f"the capture has over {_MOST_TEMPLATES:,} NetFlow or IPFIX templates")
                domain.templates[number] = template
                for held in domain.held.pop(number, ()):
                    self._held_bytes -= len(held.data) + 200
                    self._take(domain, number, held)
        except struct.error:
            self._notes.skip("damaged NetFlow or IPFIX template", where)

    def _take(self, domain: _Domain, number: int, found: _Set) -> None:
        if template := domain.templates.get(number):
            for values in _values(template, found.data):
                self._record(domain, template, values, found)
        elif self._held_bytes < _MOST_HELD_BYTES:
            self._held_bytes += len(found.data) + 200
            domain.held.setdefault(number, []).append(found)
        else:
            self._lack_template(number, found.where, 1)

    def _record(self, domain: _Domain, template: _Template, values: dict[int, bytes], found: _Set) -> None:
        if _BOOT_TIME in values:
            domain.boot_time = _number(values[_BOOT_TIME]) / 1000
        for element in values.keys() & _SAMPLING:
            self.sampling = max(self.sampling, _number(values[element]))
        if template.is_options:
            self._notes.skip("NetFlow or IPFIX record about the exporter", found.where)
            return
        time = _start(values, found, domain.boot_time)
        # A template may have both families, with zeros in the one that does not apply.
        ends = [(values[src], values[dst]) for src, dst in _ENDS if src in values and dst in values]
        ends = [(src, dst) for src, dst in ends if len(src) == len(dst) in (4, 16) and any(src + dst)]
        if ends:
            counters = next((elements for elements in _BYTES if elements[0] in values), ())
            size = (
                sum(_number(values.get(element, b"")) for element in counters) if counters else float("nan")
            )
            self.records.append(Record(time, *ends[0], _number(values.get(_FLOWS, b"")) or 1, size))
        elif _FRAME in values:
            self.frames.append((time, values[_FRAME]))
        else:
            self._notes.skip("NetFlow or IPFIX record with no IP addresses", found.where)


def _number(value: bytes) -> int:
    return int.from_bytes(value[-8:])


def age(uptime: Any, then: Any) -> Any:
    """In seconds. The counter wraps every 50 days, and some exporters stamp flows a little ahead of it."""
    return ((uptime - then + 2**31) % 2**32 - 2**31) / 1000


def _start(values: dict[int, bytes], found: _Set, boot_time: float | None) -> float:
    def stamped(elements: dict[int, tuple[int, int]]) -> float | None:
        for element, (ticks, epoch) in elements.items():
            if element in values and 0 < (time := _number(values[element]) / ticks - epoch) < 1e11:
                return time
        return None

    if time := stamped(_STARTS):
        return time
    if _MICROSECONDS_AGO in values:
        return found.time - _number(values[_MICROSECONDS_AGO]) % 2**32 / 1e6
    if _UPTIME in values and found.uptime is not None:
        return found.time - float(age(found.uptime, _number(values[_UPTIME])))
    if _UPTIME in values and boot_time:
        return found.time - float(age(round((found.time - boot_time) * 1000), _number(values[_UPTIME])))
    return stamped(_OTHER_TIMES) or found.time


def _sets(data: bytes, at: int, size: int) -> list[tuple[int, bytes]]:
    """Each set's number and body, or none if they do not fill the datagram as sets would."""
    sets, templates = [], (0, 1) if data[1] == 9 else (2, 3)
    while at + 4 <= len(data):
        number, length = struct.unpack_from("!HH", data, at)
        if not length and not any(data[at:]):  # padding
            break
        if length < 4 or at + length > size or (number < 256 and number not in templates):
            return []
        sets.append((number, data[at + 4 : at + length]))
        at += length
    return sets


def _templates(kind: int, body: bytes) -> Iterator[tuple[int, _Template]]:
    """`kind` is 0 or 1 in version 9, and 2 or 3 in IPFIX. The odd ones describe options."""
    at = 0
    while at + 4 <= len(body):
        number, count = struct.unpack_from("!HH", body, at)
        at += 4
        if not count and kind != 1:  # withdrawn, or padding
            continue
        if number < 256:
            return
        if kind == 1:
            count = (count + struct.unpack_from("!H", body, at)[0]) // 4
        at += 2 * (kind % 2)
        fields: list[tuple[int, int]] = []
        taken = set()
        for _ in range(count):
            element, length = struct.unpack_from("!HH", body, at)
            at += 4
            if kind >= 2 and element & 0x8000:
                (enterprise,) = struct.unpack_from("!I", body, at)
                element, at = -(element & 0x7FFF) if enterprise == _REVERSE_ENTERPRISE else 0, at + 4
            if length:
                fields.append((element if element in _WANTED and element not in taken else 0, length))
                taken.add(element)
        if fields:
            lengths = [length for _, length in fields]
            form = "".join(f"{length}{'s' if element else 'x'}" for element, length in fields)
            least = sum(1 if length == _VARIABLE else length for length in lengths)
            unpacker = None if _VARIABLE in lengths else struct.Struct(form)
            yield number, _Template(fields, bool(kind % 2), least, unpacker)


def _values(template: _Template, data: bytes) -> Iterator[dict[int, bytes]]:
    if template.unpacker:
        elements = [element for element, _ in template.fields if element]
        for row in template.unpacker.iter_unpack(data[: len(data) - len(data) % template.least_size]):
            yield dict(zip(elements, row, strict=True))
        return
    at = 0
    while at + template.least_size <= len(data):
        values = {}
        for element, length in template.fields:
            if length == _VARIABLE:
                length, at = int.from_bytes(data[at : at + 1]), at + 1
                if length == 255:
                    length, at = int.from_bytes(data[at : at + 2]), at + 2
            values[element] = data[at : at + length]
            at += length
        if at <= len(data):
            yield values
