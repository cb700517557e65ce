"""A trace: flows between named endpoints, streamed in column batches as often as wanted."""

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from .endpoints import Endpoints
from .flows import Flows
from .ordering import sort_by_time
from .placement import Placement

# A trace of up to this many rows (32 MB) is kept after its first pass, and not read again.
KEPT_ROWS = 1_000_000


@dataclass
class Skipped:
    """How many rows or packets were left out for one reason, and the first of them."""

    count: int
    where: str
    example: str


@dataclass
class Notes:
    """What a reader has to say about one pass over its input."""

    records: int = 0
    skipped: dict[str, Skipped] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    # The file that is being read, if the trace has several.
    file: str = ""
    # Rises whenever a reader finds something that it can use, which may be long before it gives out flows.
    progress: int = 0
    _said: set[str] = field(default_factory=set)

    def skip(self, reason: str, where: str, example: str = "", count: int = 1) -> None:
        if reason not in self.skipped:
            self.skipped[reason] = Skipped(0, ", ".join(filter(None, (self.file, where))), example[:100])
        self.skipped[reason].count += count

    def warn(self, text: str, *, of_each_file: bool = False) -> None:
        """Unless `of_each_file`, a warning names only the first file that it is true of."""
        named = f"{self.file}: {text}" if self.file else text
        if (key := named if of_each_file else text) not in self._said:
            self._said.add(key)
            self.warnings.append(named)


Reader = Callable[[Endpoints, Notes], Iterable[Flows]]


@dataclass
class _Totals:
    rows: int = 0
    flows: float = 0.0
    bytes: float | None = None
    start: float | None = None
    end: float | None = None
    ordered: bool = True

    def add(self, batch: Flows) -> None:
        self.rows += len(batch)
        self.flows += float(batch.weight.sum())
        if batch.bytes is not None:
            self.bytes = (self.bytes or 0.0) + float(np.nansum(batch.bytes))
        if batch.time is not None:
            first, last = float(batch.time.min()), float(batch.time.max())
            if self.start is None or self.end is None:
                self.start = self.end = first
            self.ordered = self.ordered and first >= self.end and bool((np.diff(batch.time) >= 0).all())
            self.start, self.end = min(self.start, first), max(self.end, last)


class Trace:
    """Iterating gives batches of `Flows` in the file's order; `in_time_order` sorts them.

    `endpoints` grows during the first pass and is complete after it, or after `scan`. An index into
    it never changes. The other figures are those of a whole pass, and asking for one makes that pass
    if none has been made.
    """

    def __init__(
        self,
        name: str,
        format: str,
        reader: Reader,
        *,
        endpoints: Collection[str] = (),
        multicast: bool = True,
    ) -> None:
        self.name = name
        self.format = format
        self._reader = reader
        self._table = Endpoints(multicast)
        self._table.indexes(endpoints)
        self._finished: tuple[Notes, _Totals] | None = None
        self._kept: list[Flows] | None = None

    @property
    def endpoints(self) -> list[str]:
        return self._table.names

    def placement(self, rule: Placement | None = None) -> Placement:
        """`rule`, and for the hosts that it leaves open, what the tunnels of a capture show."""
        return (rule or Placement()).backed_by(self._table.sites)

    def __iter__(self) -> Iterator[Flows]:
        return self._read() if self._kept is None else iter(self._kept)

    def _read(self) -> Iterator[Flows]:
        notes, totals = Notes(), _Totals()
        kept: list[Flows] = []
        try:
            for batch in self._reader(self._table, notes):
                batch = self._between_hosts(batch, notes)
                if len(batch):
                    totals.add(batch)
                    kept.append(batch)
                    if totals.rows > KEPT_ROWS:
                        kept.clear()
                    yield batch
        except ValueError as error:
            raise ValueError(f"{notes.file or self.name}: {error}") from None
        self._finished = notes, totals
        if totals.rows <= KEPT_ROWS:
            self._kept = kept

    def _between_hosts(self, batch: Flows, notes: Notes) -> Flows:
        lowest = np.minimum(batch.src, batch.dst)
        left_out = np.flatnonzero(lowest < 0)
        if not len(left_out):
            return batch
        address = self._table.not_hosts[~int(lowest[left_out[0]])]
        notes.skip("flow with a broadcast, multicast or unset address", "", address, len(left_out))
        return batch[lowest >= 0]

    def _results(self) -> tuple[Notes, _Totals]:
        if self._finished is None:
            for _ in self:
                pass
        assert self._finished is not None
        return self._finished

    def scan(self) -> "Trace":
        """Completes `endpoints`, by reading the trace unless it has been read."""
        self._results()
        return self

    def in_time_order(self) -> Iterator[Flows]:
        """The same flows, earliest first. A large unsorted trace is sorted through a temporary file."""
        totals = self._results()[1]
        if totals.rows and totals.start is None:
            raise ValueError(f"{self.name}: the flows have no times")
        return iter(self) if totals.ordered else sort_by_time(self)

    @property
    def records(self) -> int:
        """Packets of a capture, edges of a graph, coflows, or the rows of a log that hold a flow."""
        return self._results()[0].records

    @property
    def skipped(self) -> dict[str, Skipped]:
        return self._results()[0].skipped

    @property
    def warnings(self) -> list[str]:
        return self._results()[0].warnings

    @property
    def flows(self) -> float:
        """The sum of the weights."""
        return self._results()[1].flows

    @property
    def bytes(self) -> float | None:
        return self._results()[1].bytes

    @property
    def timed(self) -> bool:
        return self.start is not None

    @property
    def start(self) -> float | None:
        """When the first flow starts, in seconds."""
        return self._results()[1].start

    @property
    def end(self) -> float | None:
        """When the last flow starts, in seconds."""
        return self._results()[1].end
