"""nfdump's text: its tables for people (line, long, extended, biline, bilong and fmt:), pipe and raw."""

import ipaddress
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import chain

from ..readers.layout import Layout
from ..readers.records import Entry, Record
from ..text.aligned import CELL
from ..text.columns import find_columns, listed
from ..text.delimited import split_line
from ..text.numerals import whole_number
from ..text.source import Source
from ..trace import Notes

# The names of columns have blanks, and at times only one blank between them.
_NAME = re.compile(
    r"Date \w+ \w+(?: \(raw\))?|Event time|MPLS lbl \d+|\w latency"
    r"|(?:(?:X-|X-late )?(?:Src|Dst|src|dst|In|Out|[Nn]ext-hop|Router|BGP|Next|Prev|Ingress|Egress) )*"
    r"(?:IP Addr\S*|MAC Addr|\S+)"
)
_HEADER = re.compile(r"(Src|Dst) IP Addr")
_FOOTER = re.compile(r"\s*(Summary|Time window|Total (flows|records)|Sys:|No match|Aggregated flows|Top \d)")
_ARROWS = ("->", "<->")
_ENDS = "Date first seen  Duration  Proto  Src IP Addr:Port  Dst IP Addr:Port"
# With -q there is no header. By the arrows, and then the number of cells, what it would have been.
_QUIET = {
    (("->",), 8): f"{_ENDS}  Packets  Bytes  Flows",
    (("->",), 10): f"{_ENDS}  Flags  Tos  Packets  Bytes  Flows",
    (("->",), 13): f"{_ENDS}  Flags  Tos  Packets  Bytes  pps  bps  Bpp  Flows",
    (("<->",), 10): f"{_ENDS}  Out Pkt  In Pkt  Out Byte  In Byte  Flows",
    (("<->",), 12): f"{_ENDS}  Flags  Tos  Out Pkt  In Pkt  Out Byte  In Byte  Flows",
    (("->", "->"), 10): f"{_ENDS.replace('Duration', 'Event  XEvent')}  X-Src  X-Dst  In Byte  Out Byte",
}
_QUIET_START = re.compile(r"\s*\d{4}-\d\d-\d\d [\d:]{8}\.\d{3} +(\d+[.:d]|[A-Z]{3})")
_FAMILIES = (2, 10, 24, 28, 30)  # IPv4, and IPv6 as each system numbers it
_NO_TIME = "1970-01-01 00:00:00.000"


def printed_layout(lines: list[str], named: Mapping[str, str]) -> Layout | None:
    for number, line in enumerate(lines[:20], 1):
        if len(line) > 5000:
            continue
        if _HEADER.search(line) and not re.search(r"[,;|\t]", line.strip(" \t,;|")):
            return _layout(_NAME.findall(line.strip(" \t,;|")), number + 1, lines[number:], named)
        arrows, cells = tuple(word for word in line.split() if word in _ARROWS), _split(line)
        header = _QUIET.get((arrows, len(cells)))
        if header and _QUIET_START.match(line):
            return _layout(_NAME.findall(header), 1, lines, named)
    return None


def _layout(header: list[str], start: int, below: list[str], named: Mapping[str, str]) -> Layout:
    if not (columns := find_columns(header, named)):
        if named:
            raise ValueError(
                f"found no columns {' and '.join(map(repr, named.values()))} among {listed(header)}"
            )
        raise ValueError(
            "this table of nfdump's has one end of its flows only: export them with `nfdump -o csv`"
        )
    rows = [row for row in map(_split, filter(str.strip, below)) if isinstance(row, list)]
    fitting = [row for row in rows if len(row) == len(header)]
    if rows and not fitting:
        raise ValueError("these rows of nfdump's do not fit their header: export them with `nfdump -o csv`")
    warning = ""
    if fitting and columns.time and all(row[columns.time[0]] == _NO_TIME for row in fitting):
        columns = replace(columns, time=())
        warning = "nfdump printed no times in this form; `nfdump -o csv` has them"
    return Layout("nfdump", None, len(header), columns, start, tuple(header), warning, _split)


def _split(line: str) -> list[str] | str:
    if _FOOTER.match(line := line.replace("\u00a0", " ")) or _HEADER.search(line):
        return ""
    # A format of the user's may put its own marks between the cells, which the header then lacks.
    return [cell for cell in CELL.findall(re.sub(r"[,;|]", "  ", line)) if cell not in _ARROWS]


def is_pipe(lines: list[str]) -> bool:
    return any(map(_pipe_cells, lines[:10]))


def _pipe_cells(line: str) -> list[int]:
    """Empty unless the line is a record."""
    delimiter = next((mark for mark in "|\t;," if mark in line), None)
    cells = [whole_number(cell) for cell in split_line(line[:1000], delimiter) if cell.strip()]
    numbers = [cell for cell in cells if cell is not None]
    is_record = len(numbers) == len(cells) in (22, 24) and numbers[0] in _FAMILIES and numbers[1] > 10**8
    return numbers if is_record else []


def pipe_records(source: Source, notes: Notes) -> Iterator[Entry]:
    """Version 1.6 has seconds and milliseconds where 1.7 has milliseconds. An address is four numbers."""
    for number, line in source.printed_lines(notes):
        if cells := _pipe_cells(line):
            start = cells[1] if len(cells) == 22 else cells[1] * 1000 + cells[2]
            src, dst = (_address(words, cells[0] == 2) for words in (cells[-18:-14], cells[-13:-9]))
            yield number, line, {"time_ms": str(start), "src": src, "dst": dst, "bytes": str(cells[-1])}, None
        elif line.strip() and not _FOOTER.match(line):
            notes.skip("line that is not a flow", f"line {number}", line)


def _address(words: list[int], is_ipv4: bool) -> str:
    packed = b"".join((word & 0xFFFFFFFF).to_bytes(4) for word in words)
    return str(ipaddress.ip_address(packed[-4:] if is_ipv4 else packed))


def is_raw(lines: list[str]) -> bool:
    return any(line.strip() == "Flow Record:" for line in lines[:20])


def raw_records(source: Source, notes: Notes) -> Iterator[Entry]:
    start = 0
    fields: Record = {}
    for number, line in chain(source.printed_lines(notes), [(0, "Flow Record:")]):
        key, equals, value = line.partition("=")
        if line.strip() == "Flow Record:":
            if "msec_first" in fields and "first" in fields:
                fields["first"] += "." + fields["msec_first"].zfill(3)
            if start:
                yield start, "Flow Record:", fields, None
            start, fields = number, {}
        elif equals and value.strip() and len(fields) < 1000:
            fields[key.strip().replace("(in)", "in ")] = value.split()[0]
