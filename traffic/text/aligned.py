"""Splits the rows of a table that is lined up with blanks, where a cell may hold a blank or be empty."""

import re
from collections.abc import Callable
from functools import partial

from .columns import Columns
from .delimited import split_line, with_blanks

# Gives a line's cells, or the reason why it is no row. An empty reason is for a line that needs no report.
Splitter = Callable[[str], list[str] | str]

# A date with its time, a number with its scale and a duration with its days are each one cell.
_DATE = re.compile(r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4} \d\d?:\d\d[^\s,;|]*(?: [AP]M\b)?")
CELL = re.compile(_DATE.pattern + r"|[\d.]+ [KMGT](?![^\s,;|])|\d+d \d\d:\S+|[^ \t]+")


def aligned_splitter(header: str, columns: Columns, below: list[str]) -> Splitter | None:
    """None unless the lines below the header are rows that plain splitting at blanks gets wrong."""
    spans = [word.span() for word in re.finditer(r"[^ \t]+", with_blanks(header))]
    if (
        header.lstrip().startswith(("#", "%"))
        or any('"' in line for line in below)
        or max(columns.used) >= len(spans)
    ):
        return None
    split = partial(split_aligned, spans, (columns.src[0], columns.dst[0]))
    lines = [with_blanks(line) for line in below if line.strip() and line[0] != "#"]
    # An empty cell and a date with its time can make up for each other.
    plainly = sum(
        len(split_line(line, None)) == len(spans) and (len(columns.time) != 1 or not _DATE.search(line))
        for line in lines
    )
    fitting = sum(len(split(line)) == len(spans) for line in lines)
    return split if fitting > plainly and 2 * fitting >= len(lines) else None


def split_aligned(spans: list[tuple[int, int]], ends: tuple[int, ...], line: str) -> list[str]:
    """Where the number of cells is wrong and the `ends` stand under their names, places decide."""
    cells = CELL.findall(line := with_blanks(line))
    if len(cells) == len(spans):
        return cells
    words = list(CELL.finditer(line))
    starts, stops = {word.start() for word in words}, {word.end() for word in words}
    is_lined_up = all(spans[end][0] in starts or spans[end][1] in stops for end in ends)
    if not is_lined_up or "  " not in line or len(words) > 4 * len(spans):
        return cells
    row, is_flush_left = [""] * len(spans), bool(ends) and all(spans[end][0] in starts for end in ends)
    for word in words:
        overlaps = [min(stop, word.end()) - max(start, word.start()) for start, stop in spans]
        place = overlaps.index(max(overlaps))
        if is_flush_left:
            place = max(sum(start <= word.start() for start, _ in spans) - 1, 0)
        row[place] = f"{row[place]} {word[0]}".lstrip()
    return row
