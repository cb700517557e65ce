"""Each agent's load, smoothed, as it enters the bargaining over the size of that edge's group."""

import math

from ...wire.links import messages as m
from ..part import Common, Part

EASE = 0.25  # an agent that uses less of a core than this is under no pressure


class Pressures(Part):
    def __init__(self, common: Common, window: float) -> None:
        """A load counts in full once it has lasted for about a `window`."""
        super().__init__(common)
        self._lag = window / 2
        self._reported: dict[int, float] = {}
        self._smoothed: dict[int, float] = {}
        self._then: float | None = None

    def pressed(self) -> dict[int, float]:
        """The edges that are under pressure, each with that pressure from 0 to 1."""
        return {edge: (share - EASE) / (1 - EASE) for edge, share in self._smoothed.items() if share > EASE}

    def forgotten(self, identity: m.Identity, keep_place: bool) -> None:
        self.disconnected(identity.address)
        self._smoothed.pop(identity.address, None)

    def disconnected(self, edge: int) -> None:
        self._reported.pop(edge, None)

    def from_agent(self, edge: int, message: m.Message) -> None:
        if isinstance(message, m.EdgeKeepAlive):
            if message.pressure > EASE or edge in self._smoothed:
                self._reported[edge] = message.pressure
            else:
                self.disconnected(edge)

    def tick(self, now: float) -> None:
        """After a stall of central's own, the last reports count for no more than a few ticks."""
        then, self._then = self._then, now
        seconds = 0.0 if then is None else min(now - then, 5 * self._settings.keepalive)
        weight = 1 - math.exp(-seconds / self._lag)
        for edge in self._reported.keys() | self._smoothed.keys():
            share, reported = self._smoothed.pop(edge, 0.0), self._reported.get(edge, 0.0)
            if reported > EASE or share > EASE / 2:
                self._smoothed[edge] = share + weight * (reported - share)
