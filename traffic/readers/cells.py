"""Turns the text cells of a table or a JSON log into flows, and accounts for the rows that hold none."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..endpoints import Endpoints
from ..flows import Flows
from ..text.columns import Columns
from ..text.numerals import Numerals
from ..text.options import SECONDS_IN, ReadOptions
from ..text.spellings import NAMELESS, UNSET_ADDRESS, Spellings
from ..text.texts import Places, Texts, decode, encode
from ..text.times import Times, is_date
from ..trace import Notes

NO_DATA = "NODATA or SKIPDATA record"
_NO_DATA = re.compile("NODATA|SKIPDATA")
_HEAVIEST = 1e30


@dataclass(frozen=True)
class Cells:
    """Some rows of a file: each row's line number and text, and the cells of the columns in use."""

    numbers: Sequence[int]
    lines: Sequence[str]
    columns: Columns
    at: dict[int, Texts]

    def time(self) -> Texts:
        *dates, clock = (self.at[place] for place in self.columns.time)
        if not dates:
            return clock
        joined = encode(map(" ".join, zip(decode(dates[0]), decode(clock), strict=True)))
        return joined if any(map(is_date, decode(joined[:100]))) else clock

    def names(self, places: tuple[int, ...], spellings: Spellings) -> Places:
        names = spellings.numbers(self.at[places[0]])
        for place in places[1:]:
            others = spellings.numbers(self.at[place])
            names = np.where(np.isin(names, (NAMELESS, UNSET_ADDRESS)) & (others != NAMELESS), others, names)
        return names


def to_flows(
    read: Callable[[Notes], Iterator[Cells]],
    delimiter: str | None,
    options: ReadOptions,
    endpoints: Endpoints,
    notes: Notes,
) -> Iterator[Flows]:
    def all_times() -> Iterator[str]:
        for cells in read(Notes()):
            yield from decode(cells.time())

    def all_numbers() -> Iterator[str]:
        for cells in read(Notes()):
            for place in cells.columns.weight + cells.columns.time + cells.columns.bytes:
                yield from decode(cells.at[place])

    numerals = Numerals(all_numbers, delimiter, options.decimal)
    times = Times(numerals, notes, all_times, options.date_order)
    spellings = Spellings(endpoints)
    for cells in read(notes):
        unit = SECONDS_IN[options.time_unit] if options.time_unit else cells.columns.time_unit
        batch = _convert(cells, numerals, times, unit, spellings, notes)
        notes.records += len(batch)
        yield batch
    if not notes.records and (faults := [item for item in notes.skipped.items() if item[0] != NO_DATA]):
        reason, first = max(faults, key=lambda fault: fault[1].count)
        raise ValueError(f"no row holds a flow: {reason}, as on {first.where}: {first.example!r}")


def _convert(
    cells: Cells, numerals: Numerals, times: Times, unit: float | None, spellings: Spellings, notes: Notes
) -> Flows:
    columns, count = cells.columns, len(cells.numbers)
    good = np.ones(count, bool)

    def reject(bad: NDArray[np.bool_], reason: str) -> None:
        if len(rows := np.flatnonzero(bad & good)):
            notes.skip(reason, f"line {cells.numbers[rows[0]]}", cells.lines[rows[0]], len(rows))
            good[rows] = False

    names = np.column_stack([cells.names(columns.src, spellings), cells.names(columns.dst, spellings)])
    nameless, no_data = (names[:, 0] == NAMELESS) | (names[:, 1] == NAMELESS), np.zeros(count, bool)
    no_data[nameless] = [bool(_NO_DATA.search(cells.lines[row])) for row in np.flatnonzero(nameless).tolist()]
    reject(no_data, NO_DATA)
    reject(nameless, "no source or no destination")
    time, weight, size = None, np.ones(count), None
    if columns.time:
        time = times.parse(cells.time(), unit)
        reject(np.isnan(time), "unreadable time (--columns time= ignores the column)")
    if columns.weight:
        weight = numerals.parse(cells.at[columns.weight[0]])
        reject(~((weight >= 0) & (weight <= _HEAVIEST)), "weight that is not a number from 0 to 1e30")
    for place in columns.bytes:
        part = numerals.parse(cells.at[place], whole=True)
        part[~((part >= 0) & (part <= _HEAVIEST))] = np.nan
        size = part if size is None else np.where(np.isnan(size), part, size + np.nan_to_num(part))
    ends = spellings.endpoints(names.compress(good, axis=0).ravel())
    return Flows(
        None if time is None else time[good],
        ends[::2].copy(),
        ends[1::2].copy(),
        weight[good],
        None if size is None else size[good],
    )
