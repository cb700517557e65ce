"""Sorts flows by time in bounded memory: sorted runs in a temporary file, then a merge."""

import tempfile
from collections.abc import Iterable, Iterator
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from .flows import BATCH_ROWS, Flows

RUN_ROWS = 1_000_000
_ROW = np.dtype([("time", "f8"), ("src", "i4"), ("dst", "i4"), ("weight", "f8"), ("bytes", "f8")])
_Rows = NDArray[Any]


def sort_by_time(batches: Iterable[Flows], run_rows: int = RUN_ROWS) -> Iterator[Flows]:
    columns: tuple[str, ...] = ()
    with tempfile.TemporaryFile(prefix="lazyctrl-sort-") as file:
        runs = []
        for flows in _gathered(batches, run_rows):
            columns = ("time", "src", "dst", "weight") + ("bytes",) * (flows.bytes is not None)
            rows = np.zeros(len(flows), _ROW)
            for column in columns:
                rows[column] = getattr(flows, column)
            runs.append(_Run(file, _sorted(rows)))
        for merged in _merge(runs, run_rows):
            for start in range(0, len(merged), BATCH_ROWS):
                rows = merged[start : start + BATCH_ROWS]
                yield Flows(*(rows[column].copy() for column in columns))


def _gathered(batches: Iterable[Flows], size: int) -> Iterator[Flows]:
    waiting, rows = [], 0
    for batch in batches:
        waiting.append(batch)
        rows += len(batch)
        if rows >= size:
            yield Flows.join(waiting)
            waiting, rows = [], 0
    if rows:
        yield Flows.join(waiting)


def _sorted(rows: _Rows) -> _Rows:
    return rows.take(np.argsort(rows["time"], kind="stable"))


class _Run:
    """Sorted rows on disk, of which the earliest are in `head`."""

    def __init__(self, file: IO[bytes], rows: _Rows) -> None:
        self._file, self._offset = file, file.tell()
        self.on_disk = len(rows)
        self.head = np.zeros(0, _ROW)
        file.write(rows.data)

    def fill(self, size: int) -> None:
        count = min(size - len(self.head), self.on_disk)
        if count:
            self._file.seek(self._offset)
            more = np.frombuffer(self._file.read(count * _ROW.itemsize), _ROW)
            self.head = np.concatenate([self.head, more])
            self._offset += more.nbytes
            self.on_disk -= count

    def take_until(self, time: float) -> _Rows:
        cut = np.searchsorted(self.head["time"], time, side="right")
        taken, self.head = self.head[:cut], self.head[cut:]
        return taken


def _merge(runs: list[_Run], budget: int) -> Iterator[_Rows]:
    while runs:
        size = max(budget // len(runs), 1)
        for run in runs:
            run.fill(size)
        # No row still on disk is earlier than the last row of its run's head.
        safe = min((run.head["time"][-1] for run in runs if run.on_disk), default=np.inf)
        yield _sorted(np.concatenate([run.take_until(safe) for run in runs if run.head["time"][0] <= safe]))
        runs = [run for run in runs if run.on_disk or len(run.head)]


def interleave(one: Iterator[Flows], other: Iterator[Flows]) -> Iterator[Flows]:
    """Merges two streams of batches that are each in time order."""
    streams = one, other
    heads = [next(stream, None) for stream in streams]
    while waiting := [
        (side, head, head.time) for side, head in enumerate(heads) if head and head.time is not None
    ]:
        safe = min(time[-1] for *_, time in waiting)
        parts = []
        for side, head, time in waiting:
            cut = int(np.searchsorted(time, safe, side="right"))
            parts.append(head[:cut])
            heads[side] = head[cut:] or next(streams[side], None)
        merged = Flows.join(parts)
        assert merged.time is not None
        yield merged[np.argsort(merged.time, kind="stable")]
