"""Time for the decision objects, which have no clock of their own."""

import heapq
import itertools
from collections.abc import Callable


class Timers:
    """Calls back, with the time, when told that a deadline has passed."""

    def __init__(self) -> None:
        self._heap: list[tuple[float, int, Callable[[float], None]]] = []
        self._order = itertools.count()

    def at(self, deadline: float, action: Callable[[float], None]) -> None:
        heapq.heappush(self._heap, (deadline, next(self._order), action))

    def deadline(self) -> float | None:
        return self._heap[0][0] if self._heap else None

    def expire(self, now: float) -> None:
        while self._heap and self._heap[0][0] <= now:
            heapq.heappop(self._heap)[2](now)
