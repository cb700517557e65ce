"""Turns the many spellings of a time into seconds since 1970.

Cells are grouped by shape, which is the text with every digit made 0. A pattern is matched once for
a shape, and the digits of all its cells are then read at once from the places that the match gives.
"""

import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ..flows import Floats
from ..trace import Notes
from .numerals import Numerals
from .serials import SerialDates
from .texts import Places, Texts, characters, decode, encode

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_ZONES = {"Z": 0, "UT": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "EET": 2}
_ZONES |= {"EEST": 3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_CLOCK = (
    r"(?P<hour>00?):(?P<minute>00)(?::(?P<second>00)(?:[.,:](?P<fraction>0+))?)?(?:\s*(?P<half>[ap])\.?m\.?)?"
)
_ZONE = r"\s*(?P<zone>[a-z][a-z ]*?)?\s*(?:(?P<sign>[+-])(?P<zh>00?):?(?P<zm>00)?)?(?:\s[a-z]+|\[.*\])?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s+)?"
_NAME = rf"(?P<name>{'|'.join(_MONTHS)})[a-z]*\.?"
_DATES = (
    r"(?P<year>0000)[-/.](?P<month>00?)[-/.](?P<day>00?)",
    r"(?P<day>00?)\.\s?(?P<month>00?)\.\s?(?P<year>0000|00)",
    r"(?P<one>00?)[-/](?P<two>00?)[-/](?P<year>0000|00)",
    rf"(?P<day>00?)(?:st|nd|rd|th|\.)?[-/ ]?{_NAME}[-/ ,]*(?P<year>0000|00)",
    rf"{_NAME}\s+(?P<day>00?)(?:st|nd|rd|th)?,?\s+(?P<year>0000)",
)
_PATTERNS = (
    *(rf"{_WEEKDAY}{date}(?:(?:[T_:.-]|,?\s+(?:@\s|at\s)?){_CLOCK}{_ZONE})?" for date in _DATES),
    rf"{_WEEKDAY}{_NAME}\s+(?P<day>00?)\s+{_CLOCK}{_ZONE}\s+(?P<year>0000)",
    r"(?P<year>0000)(?P<month>00)(?P<day>00)[T _-]?(?P<hour>00)(?P<minute>00)(?P<second>00)"
    rf"(?:[.,](?P<fraction>0+))?{_ZONE}",
    rf"(?:(?P<month>00)/?(?P<day>00)[. ])?{_CLOCK}{_ZONE}",
    rf"{_NAME}\s+(?P<day>00?)\s+{_CLOCK}",
)
_ZEROS = str.maketrans("123456789", "000000000")
_ZERO_BYTES = bytes.maketrans(b"123456789", b"000000000")
_LONGEST = 80
_SLASHED = re.compile(r"(?<![\d/-])(\d\d?)[-/](\d\d?)[-/](\d\d|\d{4})\b")
_EARLIEST_EPOCH = 6e8
_DAY = 86400.0


@lru_cache(maxsize=1024)
def _match(shape: str) -> re.Match[str] | None:
    if len(shape) > _LONGEST:
        return None
    return next(filter(None, (re.fullmatch(pattern, shape, re.IGNORECASE) for pattern in _PATTERNS)), None)


def is_date(text: str) -> bool:
    return _match(text.strip().translate(_ZEROS)) is not None


def are_date_and_clock(one: str, other: str) -> bool:
    return ":" in other and ":" not in one and is_date(one) and is_date(f"{one.strip()} {other.strip()}")


def _by_shape(texts: Texts) -> Iterator[tuple[str, Places]]:
    shapes = np.frombuffer(texts.tobytes().translate(_ZERO_BYTES), texts.dtype)
    if (shapes == shapes[0]).all():
        yield shapes[0].decode("latin-1"), np.arange(len(texts))
        return
    order = np.argsort(shapes, kind="stable")
    for rows in np.split(order, np.flatnonzero(shapes[order][1:] != shapes[order][:-1]) + 1):
        yield shapes[rows[0]].decode("latin-1"), rows


class Times:
    """Reads one file's time column, batch after batch. An unreadable cell gives NaN.

    `whole_column` reads the column again from its top, for when one batch cannot tell day from month.
    """

    def __init__(
        self,
        numerals: Numerals,
        notes: Notes,
        whole_column: Callable[[], Iterable[str]],
        date_order: str | None = None,
    ) -> None:
        self._numerals, self._notes, self._whole_column = numerals, notes, whole_column
        self._order = date_order
        self._last_clock: float | None = None
        self._serials = SerialDates(numerals, notes, whole_column)

    def parse(self, texts: Texts, unit: float | None = None, name: str = "") -> Floats:
        """`unit` is the seconds that a plain number stands for, if that is known. `name` is the column's."""
        if not texts.tobytes().isascii():
            texts = encode(unicodedata.normalize("NFKC", cell) for cell in decode(texts))
        if not is_date(decode(texts[:1])[0]):
            try:
                values = self._numerals.parse_all(texts)
            except ValueError:
                pass
            else:
                return self._from_numbers(values, unit, name)
        seconds, dateless = np.empty(len(texts)), np.zeros(len(texts), bool)
        for shape, rows in _by_shape(texts):
            if match := _match(shape.strip()):
                indent = len(shape) - len(shape.lstrip())
                seconds[rows] = self._from_digits(match, characters(texts[rows])[:, indent:])
                dateless[rows] = not any(map(match.groupdict().get, ("year", "day")))
            else:
                seconds[rows] = self._from_numbers(self._numerals.parse(texts[rows]), unit, name)
        dateless &= ~np.isnan(seconds)
        if dateless.any():
            seconds[dateless] = self._across_midnight(seconds[dateless])
        return seconds

    def _from_numbers(self, values: Floats, unit: float | None, name: str) -> Floats:
        if unit in (None, _DAY) and (seconds := self._serials.seconds(values, name, bool(unit))) is not None:
            return seconds
        if unit is None and name == "firstswitched" and not (values >= _EARLIEST_EPOCH).any():
            unit = 1e-3  # NetFlow's own field, which counts from the exporter's start
        return _in_seconds(values, unit)

    def _from_digits(self, match: re.Match[str], cells: NDArray[np.uint8]) -> Floats:
        parts = match.groupdict()

        def field(name: str, default: int = 0) -> NDArray[np.int64]:
            value = np.full(len(cells), 0 if parts.get(name) else default)
            if parts.get(name):
                for place in range(*match.span(name))[:9]:
                    value = value * 10 + (cells[:, place] - ord("0"))
            return value

        year, month, day = (
            field("year", 1972 if parts.get("day") else 1970),
            field("month", 1),
            field("day", 1),
        )
        if len(parts.get("year") or "") == 2:
            year += np.where(year < 70, 2000, 1900)
        if parts.get("name"):
            month[:] = _MONTHS.index(parts["name"].lower()) + 1
        if parts.get("one"):
            self._order = self._order or self._find_order()
            day, month = map(field, ("one", "two") if self._order == "dmy" else ("two", "one"))
        hour, minute, second = field("hour"), field("minute"), field("second")
        if parts.get("half"):
            hour = hour % 12 + 12 * (parts["half"].lower() == "p")
        months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
        bounds = months, months + np.timedelta64(1, "M")
        first, following = (bound.astype("datetime64[D]").astype(np.int64) for bound in bounds)
        valid = (month >= 1) & (month <= 12) & (day >= 1) & (day <= following - first)
        valid &= (hour <= 24) & (minute < 60) & (second <= 60)
        offset = (field("zh") * 3600 + field("zm") * 60) * (-1 if parts.get("sign") == "-" else 1)
        if (zone := parts.get("zone")) and not parts.get("sign"):
            if zone.upper() not in _ZONES:
                self._notes.warn(f"times in the zone {zone!r} were taken as UTC")
            offset += _ZONES.get(zone.upper(), 0) * 3600
        whole = (first + day - 1) * _DAY + hour * 3600 + minute * 60 + second - offset
        return np.where(
            valid, whole + field("fraction") / 10 ** len((parts.get("fraction") or "")[:9]), np.nan
        )

    def _find_order(self) -> str:
        dates = set()
        for cell in self._whole_column():
            if date := _SLASHED.search(cell):
                one, two, year = map(int, date.groups())
                if min(one, two) <= 12 < max(one, two) <= 31:
                    return "dmy" if one > 12 else "mdy"
                dates.add((one, two, year))
        doubtful = min((date for date in dates if date[0] != date[1]), default=None)
        if doubtful:
            question = "the date {:02}/{:02}/{:02} may have the day or the month first".format(*doubtful)
            if len(dates) > 1:
                raise ValueError(f"{question}: give --date-order dmy or mdy")
            # With a single date, the choice moves every flow alike and changes no interval.
            self._notes.warn(f"{question}; it was read day first (--date-order mdy changes that)")
        return "dmy"

    def _across_midnight(self, clock: Floats) -> Floats:
        """With no date, a clock that goes back by more than 12 hours has passed midnight."""
        steps = np.diff(clock, prepend=clock[0] if self._last_clock is None else self._last_clock % _DAY)
        # A step forward of nearly a day is a late record from just before midnight.
        days = np.cumsum((steps < -_DAY / 2).astype(int) - (steps > _DAY - 3600))
        seconds: Floats = clock + (days + (self._last_clock or 0.0) // _DAY) * _DAY
        self._last_clock = float(seconds[-1])
        return seconds


def _in_seconds(values: Floats, unit: float | None) -> Floats:
    if unit is None:
        # Read as seconds, 1e11 is past the year 5000; as milliseconds it is 1973.
        values = values / np.select([values >= 1e17, values >= 1e14, values >= 1e11], [1e9, 1e6, 1e3], 1.0)
    else:
        with np.errstate(over="ignore"):
            values = values * unit if unit >= 1 else values / round(1 / unit)
    return np.where(np.abs(values) < 1e11, values, np.nan)
