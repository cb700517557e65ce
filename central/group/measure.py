"""The measured traffic matrix, and central's own load."""

from collections import Counter, deque
from collections.abc import Mapping

LOAD_WINDOW = 10.0


class Measurements:
    """The matrix covers the last one to two `window`s, so that it follows a shift and forgets the past."""

    def __init__(self, window: float) -> None:
        self.local_flows = 0  # since the start: those that edges forwarded by themselves
        self.central_flows = 0
        self._window = window
        self._current: Counter[tuple[int, int]] = Counter()
        self._previous: Counter[tuple[int, int]] = Counter()
        self._turn: float | None = None
        self._since = self._turned = 0.0  # when the previous window began, and the current one
        self._samples: deque[tuple[float, int]] = deque()

    def add(self, flows: Mapping[int, Mapping[int, int]], local: bool) -> None:
        for source, row in flows.items():
            for target, count in row.items():
                self._current[source, target] += count
            if local:
                self.local_flows += sum(row.values())
            else:
                self.central_flows += sum(row.values())

    def tick(self, requests: int, now: float) -> None:
        """`requests` is the total since the start."""
        self._samples.append((now, requests))
        while len(self._samples) > 2 and self._samples[1][0] <= now - min(self._window, LOAD_WINDOW):
            self._samples.popleft()
        if self._turn is None or now >= self._turn:
            self._since, self._turned = now if self._turn is None else self._turned, now
            self._turn = now + self._window
            self._previous, self._current = self._current, Counter()

    def load(self) -> float:
        """Requests a second."""
        if len(self._samples) < 2:
            return 0.0
        (start, before), (end, after) = self._samples[0], self._samples[-1]
        return (after - before) / (end - start) if end > start else 0.0

    def has_seen(self, source: int, target: int) -> bool:
        return (source, target) in self._current or (source, target) in self._previous

    def span(self, now: float) -> float:
        """The seconds that the matrix covers."""
        return now - self._since

    def matrix(self) -> Counter[tuple[int, int]]:
        return self._previous + self._current
