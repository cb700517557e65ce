"""`flow-print -f1` of flow-tools, which has two lines for a flow. Its other forms are plain tables."""

import re
from collections.abc import Iterator

from ..readers.records import Entry
from ..text.source import Source
from ..trace import Notes

_SECOND_HEADER = re.compile(r"\s*StartTime\s+EndTime\s+Active\s+B/Pk")
_START = re.compile(r"\d{4}\.\d\d:\d\d:\d\d\.\d+")


def is_two_lines(lines: list[str]) -> bool:
    return any(map(_SECOND_HEADER.match, lines))


def two_line_records(source: Source, notes: Notes) -> Iterator[Entry]:
    first: list[str] = []
    for number, line in source.printed_lines(notes):
        words = line.split()
        if not words or words[0] in ("Sif", "StartTime") or line[0] == "#":
            continue
        if first and _START.fullmatch(words[0]):
            yield (
                number - 1,
                line,
                {"time": words[0], "src": first[1], "dst": first[3], "bytes": first[8]},
                None,
            )
        elif first or len(words) != 9:
            notes.skip("line that is not half of a flow", f"line {number}", line)
        first = words if len(words) == 9 else []
