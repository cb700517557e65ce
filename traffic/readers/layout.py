"""Works out from its first lines how a table is laid out, and which tool wrote it."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

from ..text.aligned import Splitter, aligned_splitter
from ..text.columns import Columns, find_columns, listed, plain
from ..text.delimited import DELIMITERS, split_line
from ..text.source import UnknownKind
from ..text.times import are_date_and_clock, is_date
from .guess import NUMBER, argus_protocol, guess_columns, is_address

_NFDUMP_HEADERS = ({"ts", "te", "sa", "da"}, {"firstseen", "srcaddr", "dstaddr"})
_LONGEST_HEADER = 20_000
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
    # For a table that is laid out for people to read, whose cells no delimiter tells apart.
    split: Splitter | None = None


def is_by_position(named: Mapping[str, str]) -> bool:
    return all(named.get(end, "").isdecimal() for end in ("src", "dst"))


def headed_layout(lines: list[str], named: Mapping[str, str]) -> Layout | None:
    """That of a table whose header names both ends. `lines` are the file's first hundred or so."""
    for number, line in enumerate(lines, 1):
        layout = header_layout(number, line, {} if is_by_position(named) else named)
        if layout and (columns := find_columns(layout.header, named)):
            below = lines[number:]
            if layout.delimiter is None and (split := aligned_splitter(line, columns, below)):
                return replace(layout, columns=columns, split=split)
            if _fits(layout, below):
                return _with_clock(replace(layout, columns=columns), below)
    return None


def continues(layout: Layout, lines: list[str]) -> bool:
    """Whether these lines can be a later part of a table, cut off from its header."""
    rows = [split_line(line, layout.delimiter) for line in lines[:20] if line.strip()]
    if any(len(row) != layout.width for row in rows) or _looks_like_header(rows):
        return False
    # A host map has addresses on one side only.
    src, dst = (
        any(is_address(row[end[0]].strip()) for row in rows)
        for end in (layout.columns.src, layout.columns.dst)
    )
    return src == dst


def _with_clock(layout: Layout, below: list[str]) -> Layout:
    """A date may have its time of day in the next column, whatever that is called."""
    if len(layout.columns.time) == 1 and (date := layout.columns.time[0]) + 1 not in layout.columns.used:
        rows = (split_line(line, layout.delimiter)[date : date + 2] for line in below[:20])
        is_length = "dur" in "".join(layout.header[date + 1 : date + 2]).lower()
        if not is_length and any(len(row) == 2 and are_date_and_clock(*row) for row in rows):
            return replace(layout, columns=replace(layout.columns, time=(date, date + 1)))
    return layout


def _fits(layout: Layout, below: list[str]) -> bool:
    """A title or a comment may name columns too, but the lines below it do not split as it does."""
    rows = [split_line(line, layout.delimiter) for line in below if line.strip() and line[0] != "#"]
    ends = [layout.header[places[0]] for places in (layout.columns.src, layout.columns.dst)]
    if any(map(NUMBER.fullmatch, layout.header)) and any(end in row for end in ends for row in rows):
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


def guessed_layout(lines: list[str], named: Mapping[str, str]) -> Layout:
    """For a table with no header, or with one that does not name both ends."""
    delimiter, rows = _likeliest_rows(lines)
    first_line, first = rows[0]
    cells, by_position = [row for _, row in rows], is_by_position(named)
    has_header = _looks_like_header(cells)
    if has_header and by_position and (columns := find_columns(first, named)):
        return _with_clock(Layout("csv", delimiter, len(first), columns, first_line + 1, tuple(first)), lines)
    if not has_header and all(name.isdecimal() or not name for name in named.values()):
        format, guess = guess_columns(cells, named)
        known = format != "csv" and "bytes" in guess  # a tool's default record
        guessed = {role: str(at + 1) for role, at in guess.items() if known or not by_position}
        places = {role: at for role, at in guessed.items() if at not in named.values()} | dict(named)
        if columns := find_columns([""] * len(first), places):
            said = ",".join(f"{role}={at}" for role, at in places.items())
            warning = f"there is no header, so it was read as with --columns {said}"
            columns = replace(columns, protocol=argus_protocol(cells, columns.src[0]))
            layout = Layout(
                format, delimiter, len(first), columns, 1, (), "" if known or by_position else warning
            )
            return _with_clock(layout, lines)
    hosts = [at for at in range(len(first)) if any(is_address(row[at]) for row in cells)]
    if len(hosts) == 1 and not named and not _has_other_names(cells[has_header:], hosts[0]):
        raise UnknownKind(f"only column {hosts[0] + 1} holds hosts, and a flow has two")
    wanted = " and ".join(repr(named.get(end, end)) for end in ("src", "dst"))
    how = "name them or count them from 1, as in --columns src=NAME,dst=2"
    if not has_header:
        how = "there is no header, so count them from 1, as in --columns src=1,dst=2"
        if all(NUMBER.fullmatch(cell) for cell in first if cell):
            how += " (a matrix would need as many rows as columns)"
    has_pairs = any(sum(map(is_address, row)) > 1 for row in cells)
    raise (ValueError if has_pairs else UnknownKind)(
        f"found no columns {wanted} among {listed(first)} on line {first_line}: {how}"
    )


def _has_other_names(rows: list[list[str]], place: int) -> bool:
    others = (cell for row in rows for at, cell in enumerate(row) if at != place and cell)
    return not all(NUMBER.fullmatch(cell) or is_date(cell) for cell in others)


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
        raise UnknownKind(f"this is not a known kind of traffic file: {found}")
    return best


def _looks_like_header(rows: list[list[str]]) -> bool:
    first, rest = rows[0], rows[1:]
    if any(is_address(cell) or NUMBER.fullmatch(cell) or is_date(cell) for cell in first):
        return False
    # Names of hosts come up again further down, or are numbered like those below them.
    below = {re.sub(r"\d+", "0", cell) for row in rest for cell in row}
    return not any(re.sub(r"\d+", "0", cell) in below for cell in first if cell)
