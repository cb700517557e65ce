"""sflowtool's output: lines (-l), blocks of keys and values (its default), and JSON (-j, -J)."""

import re
from collections.abc import Iterator

from ..captures.connections import SAMPLED
from ..captures.events import Event, small
from ..readers.cells import ABOUT_EXPORTER
from ..readers.records import Entry, Record
from ..text.source import Source
from ..trace import Notes

# Scripts often put a time before the line, which has none.
_LINE = re.compile(
    r'\s*(?:"?([^"]{8,40}?)"?[,;\t| ]+)??"?(FLOW|CNTR|DISCARD)"?\s*([,;\t|])\s*"?[\da-fA-F.:]+"?\s*\3'
)
_FIELDS = {
    "srcIP": 7,
    "dstIP": 8,
    "IPProtocol": 9,
    "TCPSrcPort": 12,
    "TCPDstPort": 13,
    "sampledPacketSize": 15,
}
_FIELDS["meanSkipCount"] = 17
_FLAGS = 14
_NO_ADDRESS = (None, "", "-", "0.0.0.0")

Sample = tuple[Record, Event] | str  # or why it is no flow


def is_lines(lines: list[str]) -> bool:
    return any(_LINE.match(line) and len(re.split(r"[,;\t|]", line)) >= 20 for line in lines[:20])


def is_blocks(lines: list[str]) -> bool:
    return any(line.lstrip().startswith("startDatagram ") for line in lines)


def line_records(source: Source, notes: Notes) -> Iterator[Entry]:
    for number, line in source.numbered_lines(notes):
        found: Sample = "line that is not a sample" if line.strip(' \t,;|"') else ""
        if match := _LINE.match(line):
            cells = [cell.strip(' "') for cell in line[match.end() :].split(match[3])]
            if match[2] != "FLOW":
                found = ABOUT_EXPORTER
            elif len(cells) > _FIELDS["meanSkipCount"]:
                fields = {key: cells[at] for key, at in _FIELDS.items()}
                fields["TCPFlags"] = str(small(cells[_FLAGS], 16))
                found = _sample(fields, match[1], notes)
        yield from _entry(number, line, found, notes)


def block_records(source: Source, notes: Notes) -> Iterator[Entry]:
    time, start = None, 0
    fields: Record = {}
    for number, line in source.numbered_lines(notes):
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
    if fields.get("meanSkipCount") not in (None, "0", "1"):
        notes.warn(SAMPLED)
    record = {"src": src, "dst": dst, "bytes": fields.get("sampledPacketSize")} | (
        {"time": time} if time else {}
    )
    sport, dport = (
        small(fields.get(f"TCP{end}Port") or fields.get(f"UDP{end}Port")) for end in ("Src", "Dst")
    )
    return record, Event(sport, dport, small(fields.get("IPProtocol")), small(fields.get("TCPFlags")))
