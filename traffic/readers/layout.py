"""Works out from its first lines how a table is laid out, and which tool wrote it."""

import ipaddress
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from ..text.columns import Columns, find_columns, listed, plain
from ..text.delimited import DELIMITERS, split_line
from ..text.times import is_date

_NUMBER = re.compile(r"[+-]?[\d.,]*\d([eE][+-]?\d+)?")
_EPOCH = re.compile(r"(1\d{9}|[6-9]\d{8}(?=\.)|2[01]\d{8})([.,]\d+|\d{3}|\d{6}|\d{9})?")
_MAC = re.compile(r"([0-9a-fA-F]{2}[:-]){5}[0-9a-fA-F]{2}")
_ENI = re.compile(r"eni-\w+")
_NFDUMP_HEADERS = ({"ts", "te", "sa", "da"}, {"firstseen", "srcaddr", "dstaddr"})
_LONGEST_HEADER = 20_000
_FOR_READING = {
    r"Src IP Addr:Port +Dst IP Addr:Port": "nfdump -r FILE -o csv",
    r"SrcAddr +Sport +Dir +DstAddr": "ra -r FILE -n -u -L0 -c ,",
}
_AWS_NAMES = {"logstatus", "interfaceid", "accountid", "vpcid", "pktsrcaddr"}


@dataclass(frozen=True)
class Layout:
    format: str
    delimiter: str | None
    width: int
    columns: Columns
    # The number of the first line of data.
    start: int
    header: tuple[str, ...] = ()
    warning: str = ""


def find_layout(lines: list[str], named: Mapping[str, str]) -> Layout:
    """`lines` are the file's first hundred or so."""
    for heading, advice in _FOR_READING.items():
        if any(re.search(heading, line) for line in lines[:3]):
            raise ValueError(f"this table is laid out for people to read: export it with `{advice}`")
    by_position = all(named.get(end, "").isdecimal() for end in ("src", "dst"))
    for number, line in enumerate(lines, 1):
        layout = header_layout(number, line, {} if by_position else named)
        if layout and _fits(layout, lines[number:]) and (columns := find_columns(layout.header, named)):
            return replace(layout, columns=columns)
    return _without_known_header(lines, named, by_position)


def _fits(layout: Layout, below: list[str]) -> bool:
    """A title or a comment may name columns too, but the lines below it do not split as it does."""
    rows = [split_line(line, layout.delimiter) for line in below if line.strip() and line[0] != "#"]
    ends = [layout.header[places[0]] for places in (layout.columns.src, layout.columns.dst)]
    if any(map(_NUMBER.fullmatch, layout.header)) and any(end in row for end in ends for row in rows):
        return False  # a row of data, between hosts with names such as "client" and "server"
    if layout.delimiter is None:
        return 2 * sum(len(row) == layout.width for row in rows) >= len(rows)
    return len(rows) < 2 or any(layout.delimiter in line for line in below)


def header_layout(number: int, line: str, named: Mapping[str, str]) -> Layout | None:
    """The layout that this line announces, if it is a header."""
    for delimiter in DELIMITERS if len(line) < _LONGEST_HEADER else ():
        header = split_line(line, delimiter)
        zeek = header[:1] == ["#fields"]
        if zeek or (delimiter is None and header[:1] in (["#"], ["%"])):
            del header[0]
        if len(header) < 2 or (delimiter is None and _is_prose(header)):
            continue
        if columns := find_columns(header, named):
            names = set(map(plain, header))
            warning = ""
            if names & {"framenumber", "frametime", "frametimeepoch", "framelen"} or names >= {"no", "info"}:
                warning = (
                    "each row is a packet but counts as a flow; give the capture itself to count connections"
                )
            format = "zeek" if zeek else _tool(names, delimiter)
            return Layout(format, delimiter, len(header), columns, number + 1, tuple(header), warning)
    return None


def _is_prose(words: list[str]) -> bool:
    """A title such as "Flows from A to B" holds column names too."""
    return not {"from", "to", "by", "and", "of", "per"}.isdisjoint(map(plain, words)) and (
        list(map(plain, words[:2])) != ["from", "to"]
    )


def _tool(names: set[str], delimiter: str | None) -> str:
    if any(names >= header for header in _NFDUMP_HEADERS):
        return "nfdump"
    return "aws-vpc" if names & _AWS_NAMES or (delimiter is None and "srcaddr" in names) else "csv"


def _without_known_header(lines: list[str], named: Mapping[str, str], by_position: bool) -> Layout:
    delimiter, rows = _likeliest_rows(lines)
    first_line, first = rows[0]
    cells = [row for _, row in rows]
    has_header = _looks_like_header(cells)
    format, guess = _guess_columns(cells[has_header:])
    if has_header and by_position and (columns := find_columns(first, named)):
        return Layout(format, delimiter, len(first), columns, first_line + 1, tuple(first))
    if not has_header and all(name.isdecimal() or not name for name in named.values()):
        known = "bytes" in guess  # only the default VPC record has a place for them
        guessed = {role: str(at + 1) for role, at in guess.items() if known or not by_position}
        places = {role: at for role, at in guessed.items() if at not in named.values()} | dict(named)
        if columns := find_columns([""] * len(first), places):
            said = ",".join(f"{role}={at}" for role, at in places.items())
            warning = f"there is no header, so it was read as with --columns {said}"
            return Layout(
                format, delimiter, len(first), columns, 1, (), "" if known or by_position else warning
            )
    wanted = " and ".join(repr(named.get(end, end)) for end in ("src", "dst"))
    raise ValueError(
        f"found no columns {wanted} among {listed(first)} on line {first_line}:"
        " name them or count them from 1, as in --columns src=NAME,dst=2"
    )


def _likeliest_rows(lines: list[str]) -> tuple[str | None, list[tuple[int, list[str]]]]:
    """The delimiter that cuts the most lines into the same number of cells, and those lines."""
    data = [(n, line) for n, line in enumerate(lines, 1) if line.strip(" \t,;|") and line[0] not in "#%"]
    best: tuple[str | None, list[tuple[int, list[str]]]] = None, []
    for delimiter in ("\t", ";", "|", ",", None):
        by_width: dict[int, list[tuple[int, list[str]]]] = {}
        for number, line in (entry for entry in data if len(entry[1]) < _LONGEST_HEADER):
            row = [cell.strip() for cell in split_line(line, delimiter)]
            if sum(map(bool, row)) > 1:
                by_width.setdefault(len(row), []).append((number, row))
        rows = max(by_width.values(), key=len, default=[])
        if len(rows) > len(best[1]) * (1 if delimiter else 2):
            best = delimiter, rows
    if not best[1]:
        found = f"line {data[0][0]} is {data[0][1][:60]!r}" if data else "it has no data"
        raise ValueError(f"this is not a known kind of traffic file: {found}")
    return best


def _looks_like_header(rows: list[list[str]]) -> bool:
    first, rest = rows[0], rows[1:]
    if any(_is_address(cell) or _NUMBER.fullmatch(cell) or is_date(cell) for cell in first):
        return False
    # Names of hosts come up again further down, or are numbered like those below them.
    below = {re.sub(r"\d+", "0", cell) for row in rest for cell in row}
    return not any(re.sub(r"\d+", "0", cell) in below for cell in first if cell)


def _guess_columns(rows: list[list[str]]) -> tuple[str, dict[str, int]]:
    aws = any(_ENI.fullmatch(cell) for row in rows for cell in row)
    for row in rows:
        if aws and (guess := dict(_aws_default(row))):
            return "aws-vpc", guess
    for row in rows:
        ends = [at for at, cell in enumerate(row) if _is_address(cell)]
        times = [at for at, cell in enumerate(row) if is_date(cell) or _EPOCH.fullmatch(cell)]
        others = [at for at in range(len(row)) if at not in times[:1]]
        guess = {"time": times[0]} if times else {}
        if len(ends) < 2 and len(others) <= 3 and not aws:
            words = [at for at in others if not _NUMBER.fullmatch(row[at])]
            ends = words if len(words) == 2 else others[:2] if not words or len(others) == 2 else []
        if len(ends) >= 2:
            rest = [at for at in others if at not in ends]
            if len(rest) == 1 and _NUMBER.fullmatch(row[rest[0]]):
                guess.setdefault("weight" if rest[0] > ends[1] else "time", rest[0])
            return "aws-vpc" if aws else "csv", {"src": ends[0], "dst": ends[1], **guess}
    return "csv", {}


def _aws_default(row: list[str]) -> Iterator[tuple[str, int]]:
    """The default record. An export from CloudWatch puts a time before it."""
    for shift in (0, 1):
        cells = row[shift:]
        if (
            len(cells) >= 14
            and _ENI.fullmatch(cells[2])
            and _EPOCH.fullmatch(cells[10])
            and all(cell == "-" or _is_address(cell) for cell in cells[3:5])
        ):
            yield from (
                ("src", shift + 3),
                ("dst", shift + 4),
                ("bytes", shift + 9),
                ("time", shift + 10),
            )


def _is_address(cell: str) -> bool:
    try:
        ipaddress.ip_address(cell)
    except ValueError:
        return bool(_MAC.fullmatch(cell))
    return True
