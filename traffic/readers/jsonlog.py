"""Reads flow records from JSON: one object a line, as Zeek writes them, or an array of objects."""

import json
import re
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any

from ..text.columns import Columns, find_columns, listed
from ..text.source import Source
from ..text.texts import encode
from ..trace import Notes
from .cells import Cells

_LARGEST_RECORD = 1 << 20
_BATCH_ROWS = 8192
_BETWEEN = re.compile(r"[\s,\[\]]*")
_NEXT_RECORD = re.compile(r"\n\s*\{")
# Numbers stay text, so that they go the same way as a table's cells.
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)


def json_format(lines: list[str]) -> str:
    return "zeek-json" if any(re.search(r'"(id[._])?orig_h"', line) for line in lines) else "json"


def json_cells(source: Source, named: Mapping[str, str], notes: Notes) -> Iterator[Cells]:
    @lru_cache(maxsize=4096)
    def columns_of(keys: tuple[str, ...]) -> Columns | None:
        # A key is left out of a record where it has no value, so a named one may be absent.
        return find_columns(keys + tuple(name for name in named.values() if name not in keys), named)

    shape: Columns | None = None
    rows: list[tuple[int, str, list[str]]] = []
    for number, text, record in _records(source, notes):
        if dict in map(type, record.values()):
            record = dict(_flattened(record))
        columns = columns_of(tuple(record))
        if record.get("event_type", "flow") not in ("flow", "netflow", "purge", "log"):
            notes.skip("event that is not a flow", f"line {number}", text)
        elif columns is None:
            reason = "no keys for source and destination (name them with --columns)"
            notes.skip(reason, f"line {number}", listed(list(record)))
        else:
            shape = shape or Columns(
                (0,), (1,), (2,) * bool(columns.time), (3,) * bool(columns.weight), (4, 5), columns.time_unit
            )
            rows.append((number, text, _row(record, columns)))
            if len(rows) == _BATCH_ROWS:
                yield _cells(rows, shape)
                rows = []
    if shape and rows:
        yield _cells(rows, shape)


def _row(record: dict[str, Any], columns: Columns) -> list[str]:
    values = list(record.values())

    def texts(places: tuple[int, ...]) -> list[str]:
        return [values[at] for at in places if at < len(values) and type(values[at]) is str and values[at]]

    return [
        (texts(columns.src) or [""])[0],
        (texts(columns.dst) or [""])[0],
        " ".join(texts(columns.time)),
        "".join(texts(columns.weight)),
        *[*texts(columns.bytes), "nan", "nan"][:2],
    ]


def _cells(rows: list[tuple[int, str, list[str]]], shape: Columns) -> Cells:
    numbers, lines, cells = zip(*rows, strict=True)
    return Cells(numbers, lines, shape, {at: encode([row[at] for row in cells]) for at in shape.used})


def _flattened(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in record.items():
        if isinstance(value, dict) and prefix.count(".") < 4:
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _records(source: Source, notes: Notes) -> Iterator[tuple[int, str, dict[str, Any]]]:
    """Each object with its line number and first characters. Reading goes on after a broken one."""
    runs = source.lines(notes)
    text, at, number, ended = "", 0, 1, False
    while True:
        while not ended and len(text) - at < _LARGEST_RECORD:
            _, lines = next(runs, (0, []))
            text, at, ended = text[at:] + "\n".join(lines) + "\n", 0, not lines
        gap = _BETWEEN.match(text, at)
        start = gap.end() if gap else at
        number += text.count("\n", at, start)
        if start == len(text) and ended:
            return
        if start > at and not ended and len(text) - start < _LARGEST_RECORD:
            at = start
            continue
        record, at = _decode(text, start)
        if isinstance(record, dict):
            yield number, text[start : min(at, start + 100)], record
        else:
            notes.skip("not a JSON object", f"line {number}", text[start : min(at, start + 100)])
        number += text.count("\n", start, at)


def _decode(text: str, start: int) -> tuple[object, int]:
    try:
        return _DECODER.raw_decode(text, start)
    except (ValueError, RecursionError):
        following = _NEXT_RECORD.search(text, start)
        return None, following.start() if following else len(text)
