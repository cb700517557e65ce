"""How long a time the bytes of a reading stand for.

The switch updates its counters about twice a second, at moments of its own. So under a steady load one
reading has one update's bytes, the next has two, and a busy switch may give one none. Taken as they come,
rates would swing by more than a link's margin.
"""

from collections import deque

_STALEST = 0.5  # seconds by which a counter may lag
_READINGS = 5


class CounterAges:
    def __init__(self) -> None:
        self._recent: deque[tuple[int, float]] = deque(maxlen=_READINGS)

    def span(self, sent: int, elapsed: float) -> float | None:
        """Of the spans that the lag allows, the nearest to the recent rate. None: wait for an update."""
        if not sent and self._recent and self._recent[-1][0] and elapsed < 2 * _STALEST:
            return None
        self._recent.append((sent, elapsed))
        if not sent:
            return elapsed
        total, seconds = map(sum, zip(*self._recent, strict=True))
        return float(min(max(sent * seconds / total, elapsed - _STALEST, elapsed / 3), elapsed + _STALEST))
