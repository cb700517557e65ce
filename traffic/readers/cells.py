"""Turns the text cells of a table or a JSON log into flows, and accounts for the rows that hold none."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from ..captures.events import Event, Events
from ..captures.netflow import age
from ..endpoints import Endpoints
from ..flows import Flows
from ..text.columns import Columns
from ..text.numerals import Numerals
from ..text.options import SECONDS_IN, ReadOptions
from ..text.ports import first_shortened, ports_of_names
from ..text.spellings import NAMELESS, UNSET_ADDRESS, Spellings
from ..text.texts import Places, Texts, decode, encode
from ..text.times import Times, is_date
from ..trace import Notes

NO_DATA = "NODATA or SKIPDATA record"
ABOUT_EXPORTER = "record of the exporter's own state or counters"
_NO_DATA = re.compile("NODATA|SKIPDATA")
_HEAVIEST = 1e30


@dataclass(frozen=True)
class Cells:
    """Some rows of a file: each row's line number and text, and the cells of the columns in use."""

    numbers: Sequence[int]
    lines: Sequence[str]
    columns: Columns
    at: dict[int, Texts]
    # For each row, if the log has several rows for a connection.
    events: Sequence[Event] = ()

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
    def again() -> Iterator[Cells]:
        for cells in read(quiet := Notes()):
            quiet.progress += 1
            yield cells

    def all_times() -> Iterator[str]:
        for cells in again():
            yield from decode(cells.time()) if cells.columns.time else ()

    def all_numbers() -> Iterator[str]:
        for cells in again():
            for place in cells.columns.weight + cells.columns.time + cells.columns.bytes:
                yield from decode(cells.at[place])

    numerals = Numerals(all_numbers, delimiter, options.decimal)
    times = Times(numerals, notes, all_times, options.date_order)
    spellings, events = None, Events(options.idle_timeout, notes)
    records, known, is_weightless = notes.records, len(endpoints.names), True
    for cells in read(notes):
        spellings = spellings or Spellings(endpoints, options.ports or _ports(cells))
        unit = SECONDS_IN[options.time_unit] if options.time_unit else cells.columns.time_unit
        batch, good = _convert(cells, numerals, times, unit, spellings, notes)
        notes.records += len(batch)
        notes.progress += len(batch)
        is_weightless = is_weightless and not batch.weight.any()
        if cells.events and not cells.columns.weight:
            yield from events.add(batch, compress(cells.events, good.tolist()))
        else:
            yield batch
    yield from events.rest()
    if notes.records == records and (faults := [one for one in notes.skipped.items() if _is_fault(one[0])]):
        reason, first = max(faults, key=lambda fault: fault[1].count)
        raise ValueError(f"no row holds a flow: {reason}, as on {first.where}: {first.example!r}")
    if notes.records > records and is_weightless:
        notes.warn("every weight is 0 (--columns weight= counts each row as a flow)")
    if short := first_shortened(endpoints.names[known:]):
        notes.warn(
            f"addresses such as {short} were shortened for printing, so several hosts may have one name:"
            " export them whole, with `nfdump -6` or `ra -c ,`"
        )


def _is_fault(reason: str) -> bool:
    return reason not in (NO_DATA, ABOUT_EXPORTER)


def _ports(cells: Cells) -> str | None:
    return ports_of_names(*(decode(cells.at[end[0]][:200]) for end in (cells.columns.src, cells.columns.dst)))


def _convert(
    cells: Cells, numerals: Numerals, times: Times, unit: float | None, spellings: Spellings, notes: Notes
) -> tuple[Flows, NDArray[np.bool_]]:
    """Also tells which rows they are."""
    columns, count = cells.columns, len(cells.numbers)
    good = np.ones(count, bool)

    def reject(bad: NDArray[np.bool_], reason: str) -> None:
        if len(rows := np.flatnonzero(bad & good)):
            notes.skip(reason, f"line {cells.numbers[rows[0]]}", cells.lines[rows[0]], len(rows))
            good[rows] = False

    for place in columns.protocol:
        reject(np.char.strip(cells.at[place]) == b"man", ABOUT_EXPORTER)
    names = np.column_stack([cells.names(columns.src, spellings), cells.names(columns.dst, spellings)])
    nameless, no_data = (names[:, 0] == NAMELESS) | (names[:, 1] == NAMELESS), np.zeros(count, bool)
    no_data[nameless] = [bool(_NO_DATA.search(cells.lines[row])) for row in np.flatnonzero(nameless).tolist()]
    reject(no_data, NO_DATA)
    reject(nameless, "no source or no destination")
    time, weight, size = None, np.ones(count), None
    if columns.time:
        time = times.parse(cells.time(), unit, columns.time_name)
        if columns.uptimes:
            now, first, *rest = (numerals.parse(cells.at[place], whole=True) for place in columns.uptimes)
            with np.errstate(invalid="ignore"):
                time = time + sum(rest) % 1e9 / 1e9 - age(now, first)
        reject(np.isnan(time), "unreadable time (--columns time= ignores the column)")
    if columns.weight:
        weight = numerals.parse(cells.at[columns.weight[0]])
        reason = "weight that is not a number from 0 to 1e30 (--columns weight= ignores the column)"
        reject(~((weight >= 0) & (weight <= _HEAVIEST)), reason)
    for place in columns.bytes:
        part = numerals.parse(cells.at[place], whole=True)
        part[~((part >= 0) & (part <= _HEAVIEST))] = np.nan
        size = part if size is None else np.where(np.isnan(size), part, size + np.nan_to_num(part))
    ends = spellings.endpoints(names.compress(good, axis=0).ravel())
    flows = Flows(
        None if time is None else time[good],
        ends[::2].copy(),
        ends[1::2].copy(),
        weight[good],
        None if size is None else size[good],
    )
    return flows, good
