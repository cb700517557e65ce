"""Turns records of keys and values, from JSON or from an exporter's text, into the cells of a table."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from operator import itemgetter
from typing import Any, NamedTuple

from ..captures.events import Event
from ..text.columns import Columns, find_columns, place_of
from ..text.texts import encode
from ..trace import Notes
from .cells import Cells

_BATCH_ROWS = 8192
_DEFAULTS = ("", "", "", "1", "nan", "nan")
_TEXT = {str}

Record = dict[str, Any]  # its numbers are text, so that they go the same way as a table's cells
Entry = tuple[int, str, Record, Event | None]  # with its line's number and text


class Row(NamedTuple):
    """The cells are a source, a destination, a time, a weight, and the bytes of two directions."""

    number: int
    text: str
    cells: Sequence[str]
    columns: Columns
    event: Event | None


class Keys:
    """Finds the keys of a flow in records, which need not all have the same."""

    def __init__(self, named: Mapping[str, str]) -> None:
        self._named = named
        self._columns = lru_cache(maxsize=4096)(self._find)

    def _find(self, keys: tuple[str, ...]) -> tuple[Columns, Callable[[list[Any]], Any]] | None:
        """Also gives what picks the usual record's cells from its values, when _DEFAULTS follow those."""
        # A key is left out of a record where it has no value, so a named one may be absent.
        absent = tuple(name for name in self._named.values() if place_of(keys, name) is None)
        if any(self._named.get(end) in absent for end in ("src", "dst")):
            return None
        if (columns := find_columns(keys + absent, self._named)) is None:
            return None
        roles = columns.src, columns.dst, columns.time, columns.weight, columns.bytes, columns.bytes[1:]
        places = [its[0] if its and its[0] < len(keys) else len(keys) + at for at, its in enumerate(roles)]
        return columns, itemgetter(*places)

    def row(self, number: int, text: str, record: Record, event: Event | None = None) -> Row | None:
        """None if the record has no keys for the ends."""
        if (found := self._columns(tuple(record))) is None:
            return None
        columns, pick = found
        cells = pick([*record.values(), *_DEFAULTS])
        is_usual = {*map(type, cells)} == _TEXT and cells[0] and cells[1] and cells[3]
        if not is_usual or len(columns.time) > 1:
            cells = _picked(list(record.values()), columns)
        return Row(number, text, cells, columns, event)

    def rows(self, records: Iterable[Entry], notes: Notes) -> Iterator[Row]:
        for number, text, record, event in records:
            if row := self.row(number, text, record, event):
                yield row
            else:
                notes.skip("no source or no destination", f"line {number}", text)


def _picked(values: list[Any], columns: Columns) -> list[str]:
    def texts(places: tuple[int, ...]) -> list[str]:
        return [values[at] for at in places if at < len(values) and type(values[at]) is str and values[at]]

    return [
        (texts(columns.src) or [""])[0],
        (texts(columns.dst) or [""])[0],
        " ".join(texts(columns.time)),
        (texts(columns.weight) or ["1"])[0],
        *[*texts(columns.bytes), "nan", "nan"][:2],
    ]


def record_cells(rows: Iterable[Row], notes: Notes) -> Iterator[Cells]:
    shape: Columns | None = None
    batch: list[Row] = []
    for row in rows:
        notes.progress += bool(row.cells[0])
        batch.append(row)
        if len(batch) == _BATCH_ROWS:
            yield _cells(batch, shape := shape or _shape(batch))
            batch = []
    if batch:
        yield _cells(batch, shape or _shape(batch))


def _shape(rows: list[Row]) -> Columns:
    """The first records show whether the log has times and bytes."""
    timed = next((row.columns for row in rows if row.cells[2]), None)
    is_weighted = rows[0].event is None or bool(rows[0].columns.weight)
    sizes = (4, 5) * any(row.columns.bytes for row in rows)
    clock = (timed.time_unit, timed.time_name) if timed else (None, "")
    return Columns((0,), (1,), (2,) * bool(timed), (3,) * is_weighted, sizes, *clock)


def _cells(rows: list[Row], shape: Columns) -> Cells:
    numbers, lines, cells, _, events = zip(*rows, strict=True)
    at = {place: encode([row[place] for row in cells]) for place in shape.used}
    return Cells(numbers, lines, shape, at, () if shape.weight else [event or Event() for event in events])
