"""Cilium's Hubble, which has an event for many of a connection's packets, in both directions."""

import re
from collections.abc import Iterator

from ..captures.connections import ACK, FIN, SYN
from ..captures.events import Event, small
from ..readers.cells import ABOUT_EXPORTER
from ..readers.records import Entry, Record
from ..text.source import Source
from ..trace import Notes

_PROTOCOLS = {"TCP": 6, "UDP": 17, "SCTP": 132}
_FLAGS = {"SYN": SYN, "ACK": ACK, "FIN": FIN, "RST": FIN}
_REPLY = SYN | ACK  # if it is a connection's first event, the receiver is taken to have opened that
_OF_SOCKET = "event of a socket, not of a packet"
_END = r"(\S+?)(?::(\d+))?(?: \([^()]*\))?"
_LINE = re.compile(
    rf"(\w{{3}} +\d+ [\d:.]+|\d{{4}}-\d\d-\d\dT\S+?)(?: \[\S+\])?: {_END} (->|<-|<>) {_END} .*"
    r"\b(FORWARDED|DROPPED|ALLOWED|DENIED|AUDIT\w*|REDIRECTED|ERROR|TRACED|TRANSLATED)\b(.*)"
)


def json_event(record: Record) -> Event | str:
    """`record` is flat. A text is the reason why it is no flow."""
    source = next((key for key in record if key.endswith("IP.source")), None)
    if source is None:
        return "not IP" if any(key.endswith("verdict") for key in record) else ABOUT_EXPORTER
    flow = source.removesuffix("IP.source")
    if record.get(f"{flow}Type") == "SOCK":
        return _OF_SOCKET
    flags = _REPLY * (True in (record.get(f"{flow}is_reply"), record.get(f"{flow}reply")))
    for name, protocol in _PROTOCOLS.items():
        if (layer := f"{flow}l4.{name}.") + "destination_port" in record:
            for flag, bit in _FLAGS.items():
                flags |= bit * bool(record.get(f"{layer}flags.{flag}"))
            ports = small(record.get(f"{layer}source_port")), small(record[f"{layer}destination_port"])
            return Event(*ports, protocol, flags)
    return Event(flags=flags)


def is_compact(lines: list[str]) -> bool:
    return any(len(line) < 2000 and _LINE.match(line.strip()) for line in lines[:20])


def compact_records(source: Source, notes: Notes) -> Iterator[Entry]:
    """What `hubble observe` prints by default. The client is on the left, whichever way the arrow points."""
    for number, line in source.printed_lines(notes):
        if match := len(line) < 5000 and _LINE.match(line.strip()):
            time, src, sport, arrow, dst, dport, verdict, summary = match.groups()
            if verdict in ("TRACED", "TRANSLATED"):
                notes.skip(_OF_SOCKET, f"line {number}", line)
                continue
            flags = ACK * (arrow == "<-")
            for flag, bit in _FLAGS.items():
                flags |= bit * (flag in summary)
            # No protocol is given: an event of HTTP or DNS does not name it.
            event = Event(small(sport), small(dport), 0, flags & ~SYN if flags & ACK else flags)
            yield number, line, {"time": time, "src": src, "dst": dst}, event
        elif line.strip():
            notes.skip("line that is not a flow", f"line {number}", line)
