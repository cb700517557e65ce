"""Numbers as locales and exporters spell them: 1234.5, 1.234,5, 1 234,5 or 1.2 M."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable
from decimal import Decimal

import numpy as np

from ..flows import Floats
from .texts import Texts, characters, decode

_GAPS = str.maketrans({**dict.fromkeys(" '\u00a0\u202f\u2019"), "\u2212": "-"})
_SCALES = {"K": 1e3, "k": 1e3, "M": 1e6, "G": 1e9, "T": 1e12}
_POWERS = np.array([float(10**power) for power in range(23)])
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_EXPONENT = re.compile(r"\d[.,]?\d*[eE]\+?\d\d?")
_GROUPED = re.compile(r"[1-9]\d{0,2}(?:([.,])\d{3}(?:\1\d{3})+|([ '\u2019])\d{3}(?:\2\d{3})*)(?:[.,]\d+)?")
_WITH_MARK = {
    "point": re.compile(r"[+-]?(\d*|[1-9]\d{0,2}(,\d\d)*(,\d{3})+)(\.\d*)?([eE][+-]?\d+)?"),
    "comma": re.compile(r"[+-]?(\d*|[1-9]\d{0,2}(\.\d{3})+)(,\d*)?([eE][+-]?\d+)?"),
}


class Numerals:
    """Reads one file's numbers. An unreadable cell gives NaN.

    "1,234" can be read two ways, so the first number that can only be read one way settles the file's
    decimal mark. `all_numbers` reads the file's numeric cells again from the top, to find it.
    """

    def __init__(
        self, all_numbers: Callable[[], Iterable[str]], delimiter: str | None, mark: str | None = None
    ) -> None:
        self._all_numbers, self._delimiter, self._mark = all_numbers, delimiter, mark

    def parse_all(self, texts: Texts, *, whole: bool = False) -> Floats:
        """The quick way, which raises ValueError unless every cell is a plain number or a blank."""
        data = texts.tobytes()
        points = b"." in data
        # Semicolons are what spreadsheets use in the places where a point groups thousands.
        if b"," in data or (points and (self._delimiter == ";" or self._mark == "comma")):
            if whole or self._mark is None or (points and self._mark == "comma"):
                raise ValueError("the decimal mark is in doubt")
            if self._mark == "comma":
                texts = np.frombuffer(data.replace(b",", b"."), texts.dtype)
        if (values := _plain_digits(texts)) is not None:
            return values
        return np.where((texts == b"") | (texts == b"-"), b"nan", texts).astype(np.float64)

    def parse(self, texts: Texts, *, whole: bool = False) -> Floats:
        """`whole` says that the column counts things, so that "1,234" has no fraction."""
        try:
            return self.parse_all(texts, whole=whole)
        except ValueError:
            cells = decode(texts)
            values = {cell: self._parse_one(cell, whole) for cell in dict.fromkeys(cells)}
            return np.fromiter(map(values.__getitem__, cells), np.float64, len(cells))

    def _parse_one(self, cell: str, whole: bool) -> float:
        text, scale = unicodedata.normalize("NFKC", cell).strip().translate(_GAPS), 1.0
        if text[-1:] in _SCALES:
            text, scale = text[:-1], _SCALES[text[-1]]
        if whole and scale == 1 and _EITHER.fullmatch(text):
            text = text.replace(",", "").replace(".", "")
        elif "," in text or "." in text:
            if not any(pattern.fullmatch(text) for pattern in _WITH_MARK.values()):
                return math.nan
            self._mark = self._mark or self._find_mark(text)
            mark = _only_mark(text) or self._mark
            text = text.replace(",", "") if mark == "point" else text.replace(".", "").replace(",", ".")
        try:
            return float(text) * scale
        except ValueError:
            return math.nan

    def _find_mark(self, text: str) -> str:
        for cell in self._all_numbers():
            if ("," in cell or "." in cell) and (mark := _only_mark(cell.strip().translate(_GAPS))):
                return mark
        if self._delimiter == "," or (self._delimiter != ";" and "," not in text):
            return "point"
        if mark := _only_mark(text):
            return mark
        if self._delimiter == ";" and "," in text:  # a decimal comma is the reason for semicolons
            return "comma"
        raise ValueError(f"{text} may have a fraction or group thousands: give --decimal point or comma")


def _plain_digits(texts: Texts) -> Floats | None:
    """Cells of only digits and one point, read for all rows at once, a character place at a time."""
    value, scale = np.zeros(len(texts)), np.zeros(len(texts), np.uint8)
    past_point, has_digit = np.zeros(len(texts), bool), np.zeros(len(texts), bool)
    for place in np.ascontiguousarray(characters(texts).T):
        if not place.any():
            continue
        digit = place - np.uint8(ord("0"))
        is_digit, is_point = digit < 10, place == ord(".")
        if not (is_digit | (place == 0) | (is_point & ~past_point)).all():
            return None
        value *= is_digit * np.uint8(9) + np.uint8(1)
        value += digit * is_digit
        scale += is_digit & past_point
        past_point |= is_point
        has_digit |= is_digit
    # Within these bounds both terms are exact, so the quotient is rounded as float() would round it.
    if not has_digit.all() or value.max() >= 2**53 or scale.max() > 22:
        return None
    value /= _POWERS[scale]
    return value


def _only_mark(text: str) -> str | None:
    marks = [mark for mark, pattern in _WITH_MARK.items() if pattern.fullmatch(text)]
    return marks[0] if len(marks) == 1 else None


def bare_number(cell: str) -> str:
    """A number without what a spreadsheet adds to a large one: an exponent, or marks between thousands."""
    text = unicodedata.normalize("NFKC", cell).strip()
    if _EXPONENT.fullmatch(text):
        return f"{Decimal(text.replace(',', '.')):f}"
    grouped = _GROUPED.fullmatch(text)
    return text.replace(grouped[1] or grouped[2], "") if grouped else text


def whole_number(cell: str) -> int | None:
    """What a cell that counts something says, however it was saved."""
    if cell.isdecimal() and len(cell) < 40:
        return int(cell)
    text = bare_number(cell)
    found = re.fullmatch(
        r"(\d{1,39})([.,]0+)?", re.sub("[.,]", "", text) if _EITHER.fullmatch(text) else text
    )
    return int(found[1]) if found else None
