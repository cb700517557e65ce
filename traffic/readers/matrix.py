"""Square matrices: the cell in row i and column j is the number of flows from i to j."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import dropwhile, islice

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
from .guess import is_address, is_time

_AMOUNT = re.compile(r"[+-]?[\d.,'\u2019\u00a0\u202f ]*\d\.?([eE][+-]?\d+)?%?")
_EMPTY = MISSING | {"NA", "NaN", "nan", "x", "X", "\u2013", "\u2014"}
_TOTALS = {"total", "totals", "grandtotal", "sum", "all"}
_WIDEST_LIST = 4  # of numbers alone: a time, two ends and a weight
_SAMPLE = 40  # rows

Rows = list[tuple[int, list[str]]]  # each with the number of its line


@dataclass(frozen=True)
class Grid:
    delimiter: str | None
    start: int  # the number of the first line of cells
    width: int
    # Where a row has its numbers, and its name.
    places: Sequence[int]
    name_place: int | None
    column_names: Sequence[str] = ()


def labelled_grid(lines: list[str], is_certain: bool = False) -> Grid | None:
    """A matrix whose rows and columns both have names. A pivot table's need not be the same."""
    for delimiter, rows in _tables(lines[: _SAMPLE + 10]):
        # Only titles may stand above the names, and they are narrower.
        full = max(sum(map(bool, row)) for _, row in rows[:_SAMPLE]) - 1
        titles = next(at for at, (_, row) in enumerate(rows) if sum(map(bool, row)) >= full)
        for at, (number, header) in enumerate(rows[: min(titles + 1, 10)]):
            body = [row for _, row in rows[at + 1 : at + _SAMPLE]]
            width = max(map(len, body), default=0)
            if width == len(header) + 1 and header[0]:  # R and pandas leave the corner out
                header = ["", *header]
            if not 3 <= width <= len(header):
                continue
            side = len(header) - 1 if header[0] and not header[-1] else 0
            body = [row + [""] * (len(header) - len(row)) for row in body if any(row[side : side + 1])]
            places = [
                place for place in range(len(header)) if place != side and _holds_flows(header, body, place)
            ]
            names = [header[place] for place in places]
            if len(set(names)) < max(len(names), 2) or not all(names) or _AMOUNT.fullmatch(header[side]):
                continue
            is_alike = is_certain or _are_alike([row[side] for row in body], names)
            if is_alike and _are_amounts([[row[place] for place in places[:200]] for row in body]):
                return Grid(delimiter, number + 1, len(header), places, side, names)
    return None


def _holds_flows(header: list[str], body: list[list[str]], place: int) -> bool:
    """False for a column of totals, or of remarks."""
    cells = [row[place] for row in body if row[place] not in _EMPTY]
    if cells:
        return plain(header[place]) not in _TOTALS and any(map(_is_amount, cells))
    return bool(header[place])


def _are_alike(row_names: list[str], column_names: list[str]) -> bool:
    rows = {canonical(name).casefold() for name in row_names if plain(name) not in _TOTALS}
    columns = {canonical(name).casefold() for name in column_names}
    if len(set(row_names)) < len(row_names) - 1 or not rows:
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
        names = [] if any(map(_is_amount, rows[titles][1])) else rows[titles][1]
        rows = rows[titles + bool(names) :]
        side = not names and not any(_is_amount(row[0]) or row[0] in _EMPTY for _, row in rows)
        cells, size = [row[side:] for _, row in rows], width - side
        is_square = len(cells) == size if is_whole else max(len(cells), _WIDEST_LIST) < size
        if not is_square or {len(row) for row in cells} != {size} or size < 2:
            continue
        if not _are_amounts([row[:200] for row in cells[:_SAMPLE]]):
            continue
        if is_certain or any(map(is_address, names)) or _is_matrix(cells, bool(names or side), delimiter):
            return Grid(delimiter, rows[0][0], width, range(side, width), 0 if side else None, names)
    return None


def _is_matrix(cells: list[list[str]], has_names: bool, delimiter: str | None) -> bool:
    """A short list of pairs, or a small METIS graph, may be square by chance."""
    size = len(cells[0])
    if all(not row[at].strip("0.,") or row[at] in _EMPTY for at, row in enumerate(cells)):
        return True
    if size > 2 and cells == [list(column) for column in zip(*cells, strict=True)]:
        return True
    if all(is_time(row[0]) for row in cells):
        return False
    if size > _WIDEST_LIST:
        return True
    if has_names or (delimiter is None and cells[0][0] == str(size - 1)):
        return False
    raise ValueError(
        f"these {size} rows of {size} numbers may be a matrix or a list of pairs: give --format matrix or"
        f" {'--format csv' if size < _WIDEST_LIST else '--columns src=1,dst=2'}"
    )


def _tables(lines: list[str]) -> Iterator[tuple[str | None, Rows]]:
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
    return bool(line.strip(' \t,;|"')) and not line.startswith(("#", "%", "```"))


def _cells(line: str, delimiter: str | None) -> list[str]:
    return [unguard(cell.strip()) for cell in split_line(line, delimiter)]


def _is_amount(cell: str) -> bool:
    return bool(_AMOUNT.fullmatch(cell)) and not (cell.count(".") == 3 and is_address(cell))


def _are_amounts(rows: list[list[str]]) -> bool:
    """A stray word does not unmake a matrix: it is reported when the matrix is read."""
    cells = [cell for row in rows for cell in row if cell not in _EMPTY]
    return bool(cells) and sum(not _is_amount(cell) for cell in cells) <= len(cells) // 8


def read_grid(
    source: Source, grid: Grid, options: ReadOptions, endpoints: Endpoints, notes: Notes
) -> Iterator[Flows]:
    def all_cells() -> Iterator[str]:
        return (cell for _, _, cells in _rows(source, grid, Notes()) for cell in cells)

    numerals = Numerals(all_cells, grid.delimiter, options.decimal)
    names = grid.column_names or [str(place + 1) for place in range(len(grid.places))]
    if grid.name_place is not None and not grid.column_names:
        names = [name for _, name, _ in islice(_rows(source, grid, Notes()), len(names))]
    is_labelled = grid.name_place is not None and bool(grid.column_names)
    by_case = {name.casefold(): name for name in names}
    spelling = by_case if len(by_case) == len(names) else {}
    targets, sources, count = endpoints.indexes(names), set(), 0
    for count, (number, name, cells) in enumerate(_rows(source, grid, notes), 1):
        if not is_labelled and (count > len(names) or len(names) < len(grid.places)):
            raise ValueError(f"line {number}: a matrix of {len(grid.places)} columns must have as many rows")
        name = spelling.get(name.casefold(), name) if is_labelled else names[count - 1]
        if is_labelled and (not name or plain(name) in _TOTALS or cells == names):
            notes.skip("row of totals or of names, or with no name", f"line {number}", name)
            continue
        weights = numerals.parse(encode("0" if cell in _EMPTY else cell.removesuffix("%") for cell in cells))
        is_number = (weights >= 0) & (weights <= 1e30)
        if len(wrong := np.flatnonzero(~is_number)):
            reason = "cell that is not a number from 0 to 1e30"
            notes.skip(reason, f"line {number}", cells[wrong[0]], len(wrong))
        filled = np.flatnonzero(is_number & (weights > 0))
        notes.records += len(filled)
        sources.add(endpoints[name])
        yield Flows(None, np.full(len(filled), endpoints[name], np.int32), targets[filled], weights[filled])
    if not is_labelled and count < len(names):
        raise ValueError(f"a matrix of {len(names)} columns must have as many rows, and this has {count}")
    if lone := sources.symmetric_difference(targets.tolist()):
        notes.warn(f"the matrix is not square: {len(lone):,} of its names have only a row or only a column")


def _rows(source: Source, grid: Grid, notes: Notes) -> Iterator[tuple[int, str, list[str]]]:
    """Each row's line number, name and numbers."""
    for number, line in source.numbered_lines(notes):
        if number >= grid.start and _has_cells(line):
            row = _cells(line, grid.delimiter)
            if any(row[grid.width :]):
                raise ValueError(f"line {number} has more than the matrix's {grid.width} cells")
            row += [""] * (grid.width - len(row))
            cells = [row[place] for place in grid.places]
            notes.progress += any(map(_is_amount, cells))
            yield number, "" if grid.name_place is None else row[grid.name_place], cells
