"""Numbers the names in a table's cells, a whole column at a time."""

from collections.abc import Iterable
from itertools import count, filterfalse, repeat

import numpy as np

from ..endpoints import Endpoints
from ..flows import Indexes
from .delimited import MISSING, unguard
from .ports import without_port
from .texts import Places, Texts, decode

NAMELESS, UNSET_ADDRESS = 1, 2
_SLOT_BITS = 20
_CACHED_WORDS = 6
_MIX = np.uint64(0x9E3779B97F4A7C15)
_NOT_YET = np.iinfo(np.int32).min


class Spellings:
    """Gives each distinct cell a number, and makes it an endpoint only once it is in a valid row.

    A direct-mapped cache in numpy answers for most cells. It compares whole texts, so a clash of hashes
    costs only a look-up in the dictionary behind it.
    """

    def __init__(self, endpoints: Endpoints, ports: str | None = None) -> None:
        """`ports` is to "keep" all ports, or to "drop" those of names too and not only those of addresses."""
        self._endpoints, self._ports = endpoints, ports
        self._cells = ["", "", "0.0.0.0"]
        self._numbers = dict.fromkeys(MISSING, NAMELESS) | {"0.0.0.0": UNSET_ADDRESS}
        self._indexes = np.zeros(0, np.int32)
        # A row is a cell's number, or 0 if the slot is free, and then its text.
        self._cache = np.zeros((0, 0), np.uint64)

    def numbers(self, texts: Texts) -> Places:
        words = texts.view(np.uint64).reshape(len(texts), -1)
        if words.shape[1] > _CACHED_WORDS or len(texts) < 1000:
            return self._look_up(texts)
        if words.shape[1] >= self._cache.shape[1]:
            self._cache = np.zeros((1 << _SLOT_BITS, words.shape[1] + 1), np.uint64)
        rows = np.zeros((len(texts), self._cache.shape[1]), np.uint64)
        rows[:, 1 : 1 + words.shape[1]] = words
        hashes = np.zeros(len(texts), np.uint64)
        for word in rows.T[1:]:
            hashes = (hashes ^ (hashes >> np.uint64(32)) ^ word) * _MIX
        slots = (hashes >> np.uint64(64 - _SLOT_BITS)).astype(np.intp)
        cached = self._cache.take(slots, axis=0)
        missed = cached[:, 0] == 0
        for word, known in zip(rows.T[1:], cached.T[1:], strict=True):
            missed |= word != known
        rows[:, 0] = cached[:, 0]
        rows[missed, 0] = self._look_up(texts[missed])
        self._cache[slots[missed]] = rows[missed]
        return rows[:, 0].astype(np.intp)

    def _look_up(self, texts: Texts) -> Places:
        cells = decode(texts)
        new = self._unknown(cells)
        if self._ports != "keep" and (":" in "".join(new) or 4 in map(str.count, new, repeat("."))):
            # A cell with a port is not remembered: there may be as many of those as there are flows.
            hosts = {cell: without_port(cell, self._ports == "drop") for cell in new}
            cells, new = list(map(hosts.get, cells, cells)), self._unknown(hosts.values())
        self._numbers.update(zip(new, count(len(self._cells))))
        self._cells += new
        return np.fromiter(map(self._numbers.__getitem__, cells), np.intp, len(cells))

    def _unknown(self, cells: Iterable[str]) -> list[str]:
        return list(dict.fromkeys(filterfalse(self._numbers.__contains__, cells)))

    def endpoints(self, numbers: Places) -> Indexes:
        if len(self._indexes) < len(self._cells):
            self._indexes = np.concatenate([self._indexes, np.full(len(self._cells), _NOT_YET, np.int32)])
        new = list(dict.fromkeys(numbers[self._indexes[numbers] == _NOT_YET].tolist()))
        self._indexes[new] = self._endpoints.indexes([unguard(self._cells[number]) for number in new])
        return self._indexes[numbers]
