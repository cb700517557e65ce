"""Splits lines into cells, and keeps a user's text from being taken for a formula in the CSV we write."""

import csv
import re
from collections.abc import Iterable, Iterator
from typing import Any

# None stands for runs of blanks.
DELIMITERS = (",", "\t", ";", "|", None)
MISSING = frozenset({"", "-", "(empty)", "NULL", "null", "N/A", "n/a", "#N/A"})
_TALLEST_CELL = 50
_RISKY = re.compile(r"""'*(?:[=+\-@#\uff1d\uff0b\uff0d\uff20]|(?:\(empty\)|NULL|null|N/A|n/a)$)""")


def guard(text: str) -> str:
    """A CSV cell that a spreadsheet shows as text, and from which `unguard` gets the same text back."""
    if _RISKY.match(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if re.search(r'[",;\t|\n\r]', text) else text


def unguard(cell: str) -> str:
    if cell.startswith('="') and cell.endswith('"') and len(cell) > 3:
        return cell[2:-1]
    return cell[1:] if cell.startswith("'") and _RISKY.match(cell) else cell


def split_line(line: str, delimiter: str | None) -> list[str]:
    if '"' not in line:
        return (
            line.split(delimiter)
            if delimiter or line.isascii()
            else re.findall(r"[^ \t]+", with_blanks(line))
        )
    try:
        return list(next(_reader([line if delimiter else line.strip()], delimiter, strict=False)))
    except csv.Error:
        return line.split(delimiter)


def with_blanks(line: str) -> str:
    """A lone no-break space is a part of a name. Others are blanks, as in text pasted from a web page."""
    if line.isascii():
        return line
    has_blanks = " " in line.strip() or "\t" in line.strip()
    return re.sub(r"(?<!\S)[^\S\t]|[^\S\t](?!\S)" if has_blanks else r"\s", " ", line)


def _reader(lines: Iterable[str], delimiter: str | None, strict: bool) -> Any:
    return csv.reader(lines, delimiter=delimiter or " ", skipinitialspace=True, strict=strict)


def split_rows(lines: list[str], delimiter: str | None) -> Iterator[tuple[int, list[str] | None]]:
    """Each row with the position of its first line. A quote that never closes costs one row: None."""
    start = 0
    while start < len(lines):
        if delimiter is None or lines[start].startswith("#"):
            yield start, split_line(lines[start], delimiter)
            start += 1
            continue
        base = start
        reader = _reader((lines[at] + "\n" for at in range(base, len(lines))), delimiter, strict=True)
        try:
            for row in reader:
                if base + reader.line_num - start > _TALLEST_CELL:
                    break
                yield start, row
                start = base + reader.line_num
            else:
                return
        except csv.Error:
            pass
        yield start, None if lines[start].count('"') % 2 else split_line(lines[start], delimiter)
        start += 1


def whole_rows(runs: Iterable[tuple[int, list[str]]]) -> Iterator[tuple[int, list[str]]]:
    """The same lines, in runs that do not end inside a quoted cell."""
    held: list[str] = []
    first = 1
    for number, lines in runs:
        first, lines = number - len(held), held + lines
        cut = len(lines)
        if "".join(lines).count('"') % 2:
            tail = range(len(lines) - 1, max(len(lines) - _TALLEST_CELL, 0) - 1, -1)
            cut = next((at for at in tail if lines[at].count('"') % 2), cut)
        if cut:
            yield first, lines[:cut]
        first, held = first + cut, lines[cut:]
    if held:
        yield first, held
