"""Two small tables that shape generated traffic: flows by the hour, and the distribution of flow sizes."""

import os
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..endpoints import Endpoints
from ..flows import Floats, Flows
from ..text.columns import plain
from ..text.delimited import DELIMITERS, split_line
from ..text.numerals import Numerals
from ..text.source import Source
from ..text.texts import encode
from ..trace import Notes, Trace

_MOST_LINES = 100_000
_VALUES = ("flows", "weight", "count", "share", "value", "load")


def is_curve_header(line: str) -> bool:
    names = list(map(plain, split_line(line[:1000], _delimiter(line))))
    return names[:1] == ["hour"] and not set(_VALUES).isdisjoint(names)


def read_curve(path: str | os.PathLike[str], encoding: str | None = None) -> list[float]:
    """Each hour's flows, first to last, from rows of `hour,flows`. A missing hour has none."""
    source = Source(path, encoding, utf_only=True)
    try:
        return parse_curve(source)
    except ValueError as error:
        raise ValueError(f"{source.name}: {error}") from None


def parse_curve(source: Source) -> list[float]:
    hours, flows = _two_columns(source, "hour,flows", _VALUES)
    if (hours != np.floor(hours)).any() or len(set(hours)) < len(hours) or np.ptp(hours) > _MOST_LINES:
        raise ValueError(
            f"the hours must be whole numbers, each given once, within {_MOST_LINES:,} of each other"
        )
    if not flows.any():
        raise ValueError("no hour has any flows")
    return [float(value) for value in np.bincount((hours - hours.min()).astype(int), flows)]


def with_sizes(trace: Trace, path: str | os.PathLike[str], seed: int = 0) -> Trace:
    """`trace` with random flow sizes, from a file of `bytes cdf` rows whose cdf ends at 1 or at 100."""
    source = Source(path, utf_only=True)
    try:
        sizes, shares = _two_columns(source, "bytes cdf", ("cdf",))
        if (np.diff(sizes) < 0).any() or (np.diff(shares) < 0).any() or not shares[-1]:
            raise ValueError("both the sizes and their cdf must rise")
    except ValueError as error:
        raise ValueError(f"{source.name}: {error}") from None

    def read(_: Endpoints, notes: Notes) -> Iterator[Flows]:
        random = np.random.default_rng([seed, 3])
        for batch in trace:
            drawn = np.interp(random.random(len(batch)) * shares[-1], shares, sizes)
            notes.records += len(batch)
            yield replace(batch, bytes=np.ceil(drawn) * batch.weight)

    return Trace(trace.name, trace.format, read, endpoints=trace.endpoints)


def _delimiter(line: str) -> str | None:
    return next((mark for mark in (";", *DELIMITERS) if mark and mark in line), None)


def _two_columns(source: Source, form: str, second_names: tuple[str, ...]) -> tuple[Floats, Floats]:
    """The columns that a header names, or else the first two."""
    rows: list[tuple[int, str, list[str]]] = []
    first, second, headed, delimiter = 0, 1, False, None
    for number, line in source.numbered_lines(Notes()):
        if number > _MOST_LINES:
            raise ValueError(f"a table of `{form}` has at most {_MOST_LINES:,} lines")
        if not line.strip(' \t,;|"') or line.startswith("#"):
            continue
        delimiter = delimiter if rows else _delimiter(line)
        cells = [cell.strip() for cell in split_line(line, delimiter)]
        names = list(map(plain, cells))
        if (
            not (rows or headed)
            and len(cells) > 1
            and (known := [name for name in second_names if name in names])
        ):
            first, second, headed = names.index("hour") if "hour" in names else 0, names.index(known[0]), True
        elif rows or any(cell[:1].isdecimal() for cell in (cells if headed else cells[:1])):
            key, value = ("".join(cells[place : place + 1]) for place in (first, second))
            rows.append((number, line, [key.removesuffix(":00"), value]))
    if not rows:
        raise ValueError(f"there are no rows of `{form}`")
    texts = [cell for *_, cells in rows for cell in cells]
    values = Numerals(lambda: texts, delimiter).parse(encode(texts)).reshape(-1, 2)
    for (number, line, _), pair in zip(rows, values, strict=True):
        if not ((pair >= 0) & (pair < 1e30)).all():
            raise ValueError(f"line {number} is not `{form}` with numbers from 0 up: {line[:60]!r}")
    return values[:, 0], values[:, 1]
