"""Tells a spreadsheet's serial dates, which are days since 1899, from seconds of about the same size."""

import re
from collections.abc import Callable, Iterable
from itertools import islice

import numpy as np

from ..flows import Floats
from ..trace import Notes
from .numerals import Numerals
from .texts import encode

_DAY = 86400.0
_EPOCH, _EARLIEST, _LATEST = 25569, 32874, 55153  # the first days of 1970 and 1990, and the last of 2050
_MOST_CELLS = 200_000
_FRACTION = re.compile(r"[.,](\d*)$")
_WEEKS, _YEAR = 62, 366


class SerialDates:
    """Decides once, from as much of the column as it needs."""

    def __init__(self, numerals: Numerals, notes: Notes, whole_column: Callable[[], Iterable[str]]) -> None:
        self._numerals, self._notes, self._whole_column = numerals, notes, whole_column
        self._are_dates: bool | None = None
        self._ticks = 1000  # in a second, to which times are rounded

    def seconds(self, values: Floats, name: str, are_days: bool) -> Floats | None:
        """Since 1970, or None if these are no serial dates. `name` is the column's."""
        if self._are_dates is None and not np.isnan(values).all():
            self._are_dates = _in_range(values) and self._decide(name, are_days)
        if not self._are_dates:
            return None
        days = np.where(np.abs(values) < 1e6, values - _EPOCH, np.nan)
        return np.round(days * _DAY * self._ticks) / self._ticks

    def _decide(self, name: str, are_days: bool) -> bool:
        cells = [cell for cell in islice(self._whole_column(), _MOST_CELLS) if cell[:1].isdecimal()]
        values = self._numerals.parse(encode(cells)) if cells else np.zeros(0)
        digits = np.array([len(found[1]) if (found := _FRACTION.search(cell)) else 0 for cell in cells])
        values, digits = values[~np.isnan(values)], digits[~np.isnan(values)]
        if not len(values) or not _in_range(values):
            return False
        # As a date, a number is off a whole second by no more than its last digit allows. Few others are.
        slack, seconds = _DAY * 0.5 * 10.0 ** -np.minimum(digits, 10) + 1e-5, (values - _EPOCH) * _DAY
        fits = False
        for ticks in (1, 1000):
            if not fits and (np.abs(seconds * ticks - np.round(seconds * ticks)) <= slack * ticks).all():
                fits, self._ticks = ticks == 1 or digits.max() >= 10, ticks
        by_chance = np.prod(np.minimum(2 * slack * self._ticks, 1)[np.unique(values, return_index=True)[1]])
        span = np.ptp(values)
        if are_days:
            return True
        if name in ("date", "day") or (fits and digits.max() >= 5 and (span <= _WEEKS or by_chance < 1e-3)):
            self._notes.warn("times were read as a spreadsheet's dates (--time-unit s reads them as seconds)")
            return True
        if span > _YEAR or not span or (span > _WEEKS and not fits):
            return False
        # These are how a clock is printed, and how `traffic convert` writes seconds since midnight.
        if (not fits and digits.max() in (6, 9)) or (name == "time" and not digits.max()):
            self._notes.warn(
                "times were read as seconds; if they are a spreadsheet's dates, give --time-unit d"
            )
            return False
        raise ValueError(
            f"times such as {cells[0]} may be seconds or a spreadsheet's dates: give --time-unit s or d"
        )


def _in_range(values: Floats) -> bool:
    return not ((values < _EARLIEST) | (values > _LATEST + 1)).any()
