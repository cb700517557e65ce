"""sflowtool's output: lines (-l), blocks of keys and values (its default), and JSON (-j, -J)."""

import re
from collections.abc import Iterator

from ..captures.connections import SAMPLED
from ..captures.events import Event, small
from ..readers.cells import ABOUT_EXPORTER
from ..readers.guess import is_address
from ..readers.records import Entry, Record
from ..text.delimited import split_line
from ..text.source import Source
from ..trace import Notes

# The cells of a line, after FLOW. Scripts often put a time before that, since a line has none.
_CELLS = """agent inputPort outputPort srcMAC dstMAC ethernet_type in_vlan out_vlan srcIP dstIP IPProtocol
    IPTOS IPTTL TCPSrcPort TCPDstPort TCPFlags sampledPacketSize IPSize meanSkipCount"""
_KEYS = _CELLS.split()
_LINE = re.compile(r'(?i)\s*"?(.{8,40}?)??[",;\t| ]*\b(FLOW|CNTR|DISCARD)[". ]*([,;\t|])')
_NO_ADDRESS = (None, "", "-", "0.0.0.0")

Sample = tuple[Record, Event] | str  # or why it is no flow


def is_lines(lines: list[str]) -> bool:
    found = filter(None, map(_parts, lines[:20]))
    return any(len(cells) >= len(_KEYS) and is_address(cells[0]) for *_, cells in found)


def _parts(line: str) -> tuple[str | None, str, list[str]] | None:
    """A line's time, its kind, and its other cells."""
    if not (match := _LINE.match(line)):
        return None
    return match[1], match[2].upper(), [cell.strip() for cell in split_line(line[match.end() :], match[3])]


def is_blocks(lines: list[str]) -> bool:
    return any(line.lstrip().startswith("startDatagram ") for line in lines)


def line_records(source: Source, notes: Notes) -> Iterator[Entry]:
    for number, line in source.printed_lines(notes):
        found: Sample = "line that is not a sample" if line.strip(' \t,;|"') else ""
        if parts := _parts(line):
            time, kind, cells = parts
            if kind != "FLOW":
                found = ABOUT_EXPORTER
            elif len(cells) >= len(_KEYS):
                found = _sample(dict(zip(_KEYS, cells, strict=False)), time, notes)
        yield from _entry(number, line, found, notes)


def block_records(source: Source, notes: Notes) -> Iterator[Entry]:
    time, start = None, 0
    fields: Record = {}
    for number, line in source.printed_lines(notes):
        key, _, value = line.strip().partition(" ")
        if key == "unixSecondsUTC":
            time = value.strip()
        elif key == "startSample":
            fields, start = {}, number
        elif key == "endSample":
            yield from _entry(
                start, f"sample {fields.get('sampleSequenceNo')}", _sample(fields, time, notes), notes
            )
        elif len(fields) < 1000:
            fields.setdefault(key, value.strip())


def json_samples(datagram: Record, notes: Notes) -> Iterator[Sample]:
    for sample in _objects(datagram["samples"]):
        fields = dict(sample)
        for element in _objects(sample.get("elements")):
            fields = element | fields
        yield _sample(fields, datagram.get("unixSecondsUTC"), notes)


def _objects(array: object) -> list[Record]:
    return [one for one in array if isinstance(one, dict)] if isinstance(array, list) else []


def _entry(number: int, text: str, sample: Sample, notes: Notes) -> Iterator[Entry]:
    if not isinstance(sample, str):
        yield number, text, *sample
    elif sample:
        notes.skip(sample, f"line {number}", text)


def _sample(fields: Record, time: object, notes: Notes) -> Sample:
    if fields.get("sampleType", "FLOWSAMPLE") != "FLOWSAMPLE":
        return ABOUT_EXPORTER
    src, dst = (fields.get(f"{end}IP") or fields.get(f"{end}IP6") for end in ("src", "dst"))
    if src in _NO_ADDRESS and dst in _NO_ADDRESS:
        return "not IP"
    if small(fields.get("meanSkipCount")) > 1:
        notes.warn(SAMPLED)
    record = {"src": src, "dst": dst, "time": time, "bytes": str(small(fields.get("sampledPacketSize")))}
    ports = (small(fields.get(f"TCP{end}Port") or fields.get(f"UDP{end}Port")) for end in ("Src", "Dst"))
    return record, Event(
        next(ports), next(ports), small(fields.get("IPProtocol")), small(fields.get("TCPFlags"))
    )
