"""Tells a spreadsheet's serial dates, which are days since 1899, from seconds of about the same size."""

import re
from collections.abc import Callable, Iterable
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from ..flows import Floats
from ..trace import Notes
from .numerals import Numerals
from .texts import encode

_DAY = 86400.0
_EPOCH, _EARLIEST, _LATEST = 25569, 32874, 55153  # the first days of 1970 and 1990, and the last of 2050
_MOST_CELLS = 200_000
_MOST_DIGITS = 10  # after the point, that a spreadsheet keeps
_CLOCK = re.compile(r"[.,](\d{6}|\d{9})$")
_WEEKS, _YEAR = 62, 366


class SerialDates:
    """Decides once, from as much of the column as it needs."""

    def __init__(self, numerals: Numerals, notes: Notes, whole_column: Callable[[], Iterable[str]]) -> None:
        self._numerals, self._notes, self._whole_column = numerals, notes, whole_column
        self._are_dates: bool | None = None
        self._ticks = 1000  # in a second, to which times are rounded

    def seconds(self, values: Floats, name: str, are_days: bool) -> Floats | None:
        """Since 1970, or None if these are no serial dates. `name` is the column's."""
        if self._are_dates is None and np.isfinite(values).any():
            self._are_dates = _in_range(values) and self._decide(name, are_days)
        if not self._are_dates:
            return None
        days = np.where(np.abs(values) < 1e6, values - _EPOCH, np.nan)
        return np.round(days * _DAY * self._ticks) / self._ticks

    def _decide(self, name: str, are_days: bool) -> bool:
        cells = [cell for cell in islice(self._whole_column(), _MOST_CELLS) if cell[:1].isdecimal()]
        values = self._numerals.parse(encode(cells)) if cells else np.zeros(0)
        values = np.unique(values[np.isfinite(values)])
        if not len(values) or not _in_range(values):
            return False
        digits = np.full(len(values), _MOST_DIGITS)
        for count in reversed(range(_MOST_DIGITS)):
            digits[np.abs(np.round(values, count) - values) < 1e-11] = count
        chance = _chance(values, digits, 1)
        self._ticks = 1 if chance else 1000
        chance = chance or (digits.max() == _MOST_DIGITS and _chance(values, digits, 1000))
        if are_days:
            return True
        span = np.ptp(values)
        # A trace of under a minute that starts in the tenth to sixteenth hour of its clock is a rare thing.
        if name in ("date", "day") or (chance and digits.max() >= 5 and (span <= _WEEKS or chance < 1e-3)):
            self._notes.warn("times were read as a spreadsheet's dates (--time-unit s reads them as seconds)")
            return True
        if span > _YEAR or not span or (span > _WEEKS and not chance):
            return False
        # These are how a clock is printed, and how `traffic convert` writes seconds since midnight.
        if all(map(_CLOCK.search, cells)) or (name == "time" and not digits.max()):
            self._notes.warn("times were read as seconds; for a spreadsheet's dates, give --time-unit d")
            return False
        raise ValueError(
            f"times such as {cells[0]} may be seconds or a spreadsheet's dates: give --time-unit s or d"
        )


def _chance(days: Floats, digits: NDArray[np.int64], ticks: int) -> float:
    """0 unless each is a whole number of ticks, as nearly as its digits allow. Else how likely that was."""
    exact, slack = (days - _EPOCH) * _DAY * ticks, (_DAY * 0.5 * 10.0**-digits + 1e-5) * ticks
    if (np.abs(exact - np.round(exact)) > slack).any():
        return 0.0
    return max(float(np.prod(np.minimum(2 * slack, 1))), 1e-300)


def _in_range(values: Floats) -> bool:
    return not (np.isfinite(values) & ((values < _EARLIEST) | (values > _LATEST + 1))).any()
