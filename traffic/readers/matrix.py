"""Square matrices: the cell in row i and column j is the number of flows from i to j."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import dropwhile

import numpy as np

from ..endpoints import Endpoints, canonical
from ..flows import Flows
from ..text.columns import plain
from ..text.delimited import MISSING, split_line, unguard
from ..text.numerals import Numerals
from ..text.options import ReadOptions
from ..text.source import Source
from ..text.texts import encode
from ..trace import Notes
from .guess import is_address

_AMOUNT = re.compile(r"[+-]?[\d.,'\u2019\u00a0\u202f ]*\d\.?([eE][+-]?\d+)?%?")
_EMPTY = MISSING | {"NA", "NaN", "nan", "x", "X", "\u2013", "\u2014"}
_TOTALS = {"total", "totals", "grandtotal", "sum", "all"}
_WIDEST_LIST = 4  # of numbers alone: a time, two ends and a weight


@dataclass(frozen=True)
class Grid:
    delimiter: str | None
    start: int  # the number of the first line of cells
    width: int
    column_names: tuple[str, ...] = ()
    has_row_names: bool = False


def labelled_grid(lines: list[str], is_certain: bool = False) -> Grid | None:
    """A matrix whose rows and columns both have names. A pivot table's need not be the same."""
    for delimiter, rows in _tables(lines):
        # Only titles may stand above the names, and they are narrower.
        full = max(sum(map(bool, row)) for _, row in rows[:40]) - 1
        titles = next(at for at, (_, row) in enumerate(rows) if sum(map(bool, row)) >= full)
        for at, (number, header) in enumerate(rows[: min(titles + 1, 10)]):
            body = [row for _, row in rows[at + 1 : at + 41]]
            widest = max(map(len, body), default=0)
            corner, *names = ["", *header] if widest == len(header) + 1 and header[0] else header
            if len(names) < 2 or not all(names) or len(set(names)) < len(names) or widest > len(names) + 1:
                continue
            if not body or _AMOUNT.fullmatch(corner) or not _are_amounts([row[1:] for row in body]):
                continue
            if is_certain or _are_alike([row[0] for row in body], names):
                return Grid(delimiter, number + 1, len(names), tuple(names), has_row_names=True)
    return None


def _are_alike(row_names: list[str], column_names: list[str]) -> bool:
    rows, columns = (
        {canonical(one) for one in names if plain(one) not in _TOTALS} for names in (row_names, column_names)
    )
    if len(set(row_names)) < len(row_names) - 1 or not rows or len(columns) < 2:
        return False
    if 2 * len(rows & columns) > min(len(rows), len(columns)) or all(map(is_address, rows | columns)):
        return True
    shapes = {re.sub(r"\d+", "0", name) for name in rows | columns}
    return len(shapes) == 1 and not _AMOUNT.fullmatch(shapes.pop())


def bare_grid(lines: list[str], is_whole: bool, is_certain: bool = False) -> Grid | None:
    """A matrix with names on one side at most. `is_whole` says that the file has no more lines."""
    for delimiter, rows in _tables(lines):
        width = len(rows[-1][1])
        titles = next(at for at, (_, row) in enumerate(rows) if len(row) == width)
        if any(_are_amounts([row]) for _, row in rows[:titles]):
            continue
        rows = rows[titles:]
        names = () if _are_amounts([rows[0][1]]) or _are_amounts([rows[0][1][1:]]) else tuple(rows[0][1])
        if all(map(is_address, rows[0][1])):
            names = tuple(rows[0][1])
        rows = rows[bool(names) :]
        has_row_names = not names and not _are_amounts([row[:1] for _, row in rows])
        cells = [row[has_row_names:] for _, row in rows]
        size = width - has_row_names
        is_square = len(cells) == size if is_whole else len(cells) < size
        if (
            not is_square
            or size < 2
            or any(len(row) != size for row in cells)
            or not _are_amounts(cells[:20])
        ):
            continue
        grid = Grid(delimiter, rows[0][0], size, names, has_row_names)
        is_hollow = all(not row[at].strip("0.,") or row[at] in _EMPTY for at, row in enumerate(cells))
        is_mirrored = size > 2 and cells == [list(column) for column in zip(*cells, strict=True)]
        if is_certain or is_hollow or is_mirrored or size > _WIDEST_LIST or any(map(is_address, names)):
            return grid
        is_metis = delimiter is None and cells[0][0] == str(size - 1)
        if not (names or has_row_names or is_metis or any(len(row[0]) > 9 for row in cells)):
            raise ValueError(
                f"these {size} rows of {size} numbers may be a matrix or a list of pairs:"
                " give --format matrix or --format csv"
            )
    return None


def _tables(lines: list[str]) -> Iterator[tuple[str | None, list[tuple[int, list[str]]]]]:
    data = [(number, line) for number, line in enumerate(lines, 1) if _has_cells(line)]
    for delimiter in ("\t", ";", "|", ",", None):
        if data and (delimiter is None or delimiter in data[-1][1]):
            rows = [(number, _cells(line, delimiter)) for number, line in data]
            # A spreadsheet pads every row to the widest, which may be a title.
            width = max(max((at for at, cell in enumerate(row, 1) if cell), default=0) for _, row in rows)
            rows = [(number, row[:width]) for number, row in rows]
            if rows := list(dropwhile(lambda entry: not any(entry[1][1:]), rows)):
                yield delimiter, rows


def _has_cells(line: str) -> bool:
    return bool(line.strip(' \t,;|"')) and line[0] not in "#%"


def _cells(line: str, delimiter: str | None) -> list[str]:
    return [unguard(cell.strip()) for cell in split_line(line, delimiter)]


def _are_amounts(rows: list[list[str]]) -> bool:
    """A stray word does not unmake a matrix: it is reported when the matrix is read."""
    cells = [cell for row in rows for cell in row[:200] if cell not in _EMPTY]
    wrong = sum(not _AMOUNT.fullmatch(cell) or (cell.count(".") == 3 and is_address(cell)) for cell in cells)
    return bool(cells) and wrong <= len(cells) // 10


def read_grid(
    source: Source, grid: Grid, options: ReadOptions, endpoints: Endpoints, notes: Notes
) -> Iterator[Flows]:
    def rows(notes: Notes) -> Iterator[tuple[int, list[str]]]:
        for number, line in source.numbered_lines(notes):
            if number >= grid.start and _has_cells(line):
                notes.progress += 1
                yield number, _cells(line, grid.delimiter)

    def all_cells() -> Iterator[str]:
        return (cell for _, row in rows(Notes()) for cell in row[grid.has_row_names :])

    numerals = Numerals(all_cells, grid.delimiter, options.decimal)
    names = grid.column_names or [str(place + 1) for place in range(grid.width)]
    if grid.has_row_names and not grid.column_names:
        names = [row[0] for _, row in rows(Notes())]
    is_labelled = bool(grid.column_names and grid.has_row_names)
    kept = np.array([not (is_labelled and plain(name) in _TOTALS) for name in names])
    targets = endpoints.indexes([name for name, keep in zip(names, kept, strict=True) if keep])
    count = 0
    for count, (number, row) in enumerate(rows(notes), 1):
        if not is_labelled and (count > grid.width or len(names) != grid.width):
            raise ValueError(f"line {number}: a matrix of {grid.width} columns must have as many rows")
        name, cells = (row[0], row[1:]) if grid.has_row_names else (names[count - 1], row)
        if any(cells[grid.width :]) or not name:
            raise ValueError(
                f"line {number} is not a row of the matrix, with its name and {grid.width} cells"
            )
        if is_labelled and (plain(name) in _TOTALS or tuple(cells[: grid.width]) == grid.column_names):
            notes.skip("row of totals, or of names", f"line {number}", name)
            continue
        cells = ["0" if cell in _EMPTY else cell.removesuffix("%") for cell in cells[: grid.width]]
        weights = numerals.parse(encode(cells + ["0"] * (grid.width - len(cells))))[kept]
        is_number = (weights >= 0) & (weights <= 1e30)
        if len(wrong := np.flatnonzero(kept)[~is_number]):
            notes.skip(
                "cell that is not a number from 0 to 1e30", f"line {number}", cells[wrong[0]], len(wrong)
            )
        filled = np.flatnonzero(is_number & (weights > 0))
        notes.records += len(filled)
        yield Flows(None, np.full(len(filled), endpoints[name], np.int32), targets[filled], weights[filled])
    if not is_labelled and count < grid.width:
        raise ValueError(f"a matrix of {grid.width} columns must have as many rows, and this has {count}")
