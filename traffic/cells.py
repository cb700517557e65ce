"""Turns the text cells of a table or a JSON log into flows, and accounts for the rows that hold none."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from .columns import Columns
from .delimited import MISSING, unguard
from .endpoints import Endpoints
from .flows import Flows
from .numerals import Numerals
from .options import SECONDS_IN, ReadOptions
from .times import Times, is_date
from .trace import Notes

_HEAVIEST = 1e30


@dataclass(frozen=True)
class Cells:
    """Some rows of a file: each row's line number and text, and the cells of the columns in use."""

    numbers: Sequence[int]
    lines: Sequence[str]
    columns: Columns
    at: dict[int, list[str]]

    def time(self) -> list[str]:
        *dates, clock = (self.at[place] for place in self.columns.time)
        if dates and is_date(f"{dates[0][0].strip()} {clock[0].strip()}"):
            return [f"{date.strip()} {time.strip()}" for date, time in zip(dates[0], clock, strict=True)]
        return clock

    def names(self, places: tuple[int, ...]) -> list[str]:
        names = list(map(str.strip, self.at[places[0]]))
        for place in places[1:]:
            others = map(str.strip, self.at[place])
            names = [
                other if (name in MISSING or name == "0.0.0.0") and other not in MISSING else name
                for name, other in zip(names, others, strict=True)
            ]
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
            yield from cells.time()

    def all_numbers() -> Iterator[str]:
        for cells in read(Notes()):
            for place in cells.columns.weight + cells.columns.time + cells.columns.bytes:
                yield from cells.at[place]

    numerals = Numerals(all_numbers, delimiter, options.decimal)
    times = Times(numerals, notes, all_times, options.date_order)
    for cells in read(notes):
        unit = SECONDS_IN[options.time_unit] if options.time_unit else cells.columns.time_unit
        batch = _convert(cells, numerals, times, unit, endpoints, notes)
        notes.records += len(batch)
        yield batch
    if not notes.records and (faults := [item for item in notes.skipped.items() if item[0] != NO_DATA]):
        reason, first = max(faults, key=lambda fault: fault[1].count)
        raise ValueError(f"no row holds a flow: {reason}, as on {first.where}: {first.example!r}")


NO_DATA = "NODATA or SKIPDATA record"


def _convert(
    cells: Cells, numerals: Numerals, times: Times, unit: float | None, endpoints: Endpoints, notes: Notes
) -> Flows:
    columns, count = cells.columns, len(cells.numbers)
    good = np.ones(count, bool)

    def reject(bad: NDArray[np.bool_], reason: str) -> None:
        if len(rows := np.flatnonzero(bad & good)):
            notes.skip(reason, f"line {cells.numbers[rows[0]]}", cells.lines[rows[0]], len(rows))
            good[rows] = False

    names = [""] * (2 * count)
    names[::2], names[1::2] = cells.names(columns.src), cells.names(columns.dst)
    if not MISSING.isdisjoint(names):
        nameless = np.fromiter(map(MISSING.__contains__, names), bool).reshape(count, 2).sum(axis=1) > 0
        reject(nameless & np.array(["NODATA" in line or "SKIPDATA" in line for line in cells.lines]), NO_DATA)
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
    if not good.all():
        names = list(compress(names, np.repeat(good, 2).tolist()))
    text = "".join(names)
    if "'" in text or '"' in text:
        names = list(map(unguard, names))
    ends = endpoints.indexes(names)
    return Flows(
        None if time is None else time[good],
        ends[::2].copy(),
        ends[1::2].copy(),
        weight[good],
        None if size is None else size[good],
    )
