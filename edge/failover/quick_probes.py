"""Finds a cut in a path that is in use, long before there is a verdict on it.

While there is traffic these paths are probed twice in a tick. A probe that is not back after a moment is
repeated, and after three the path is `lost`. That only asks for a detour, which does no harm if a busy
machine was the cause.
"""

from collections.abc import Callable, Collection

from ...wire.timers import Timers
from ..outbox import Outbox
from ..signals import Probe

ATTEMPTS = 3


class QuickProbes:
    """`on_loss` is called with the edges that have just been lost."""

    def __init__(self, outbox: Outbox, timers: Timers, on_loss: Callable[[list[int]], None]) -> None:
        self.lost: set[int] = set()
        self.awaited: dict[int, int] = {}  # the attempts so far
        self._outbox = outbox
        self._timers = timers
        self._on_loss = on_loss
        self._is_watching = False

    def start(self, edges: Collection[int], probed: Collection[int], moment: float, now: float) -> None:
        """Those in `probed` have just been sent one."""
        self.lost.intersection_update(edges)
        fresh = [edge for edge in edges if edge not in self.awaited and edge not in self.lost]
        self.awaited |= dict.fromkeys(fresh, 1)
        self._outbox.signal(Probe(), [edge for edge in fresh if edge not in probed], direct=True)
        self._watch(moment, now)

    def answered(self, edge: int) -> None:
        self.awaited.pop(edge, None)
        self.lost.discard(edge)

    def _watch(self, moment: float, now: float) -> None:
        if self.awaited and not self._is_watching:
            self._is_watching = True
            self._timers.at(now + moment, lambda later: self._look(moment, later))

    def _look(self, moment: float, now: float) -> None:
        self._is_watching = False
        lost = [edge for edge, attempts in self.awaited.items() if attempts == ATTEMPTS]
        self.awaited = {edge: attempts + 1 for edge, attempts in self.awaited.items() if attempts < ATTEMPTS}
        self._outbox.signal(Probe(), list(self.awaited), direct=True)
        self._watch(moment, now)
        if lost:
            self.lost.update(lost)
            self._on_loss(lost)
