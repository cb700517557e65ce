"""Columns of text as numpy arrays of UTF-8, so that a large table costs no Python object for each cell."""

from collections.abc import Collection, Iterable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

# Every cell of a column is padded with zeros to the same width, which is a multiple of 8.
Texts = NDArray[np.bytes_]
Places = NDArray[np.intp]

LONGEST_CELL = 255
_NEWLINE, _QUOTE = ord("\n"), ord('"')


def encode(cells: Iterable[str]) -> Texts:
    """A cell that is too long to be a name, a time or a number is taken as empty."""
    encoded = [cell.strip().encode(errors="replace") for cell in cells]
    if (longest := max(map(len, encoded), default=0)) > LONGEST_CELL:
        encoded = [cell if len(cell) <= LONGEST_CELL else b"" for cell in encoded]
    return np.array(encoded, f"S{_width(min(longest, LONGEST_CELL))}")


def decode(texts: Texts) -> list[str]:
    return [text.decode().strip() for text in texts.tolist()]


def characters(texts: Texts) -> NDArray[np.uint8]:
    return texts.view(np.uint8).reshape(len(texts), texts.itemsize)


def _width(longest: int) -> int:
    return max(-(-longest // 8), 1) * 8


def cut_columns(
    lines: list[str], delimiter: str, width: int, used: Collection[int]
) -> dict[int, Texts] | None:
    """The `used` columns, or None unless every line is `width` cells that are plain or simply quoted."""
    data = np.frombuffer(("\n" + "\n".join(lines) + "\n" + "\0" * (LONGEST_CELL + 1)).encode(), np.uint8)
    is_border = (data == ord(delimiter)) | (data == _NEWLINE)
    borders, quotes = np.flatnonzero(is_border), np.flatnonzero(data == _QUOTE)
    if len(quotes):
        if len(quotes) % 2 or not (is_border[quotes[::2] - 1].all() and is_border[quotes[1::2] + 1].all()):
            return None
        borders = borders[np.searchsorted(quotes, borders) % 2 == 0]
    if len(borders) != len(lines) * width + 1 or (data[borders[::width]] != _NEWLINE).any():
        return None
    columns = {}
    for place in used:
        starts, ends = borders[place:-1:width] + 1, borders[place + 1 :: width]
        quoted = data[starts] == _QUOTE
        starts, lengths = starts + quoted, ends - starts - 2 * quoted
        if lengths.max() > LONGEST_CELL:
            return None
        size = _width(int(lengths.max()))
        cells = sliding_window_view(data, size)[starts]
        cells *= np.arange(size, dtype=np.uint8) < lengths.astype(np.uint8)[:, None]
        columns[place] = cells.view(f"S{size}").ravel()
    return columns
