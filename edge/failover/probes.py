"""Probes the data paths to other edges. The far switch reflects a probe without its agent.

Probing every edge now and then has a second use: the userspace datapath drops the first packet to a tunnel
address that is not in its neighbour cache, and that packet had better be a probe.

A switch whose agent is *quiet* is vouched for only by probes with a serial, which no cache can answer.
"""

import math
from collections import deque
from collections.abc import Collection, Iterable

from ...wire.timers import Timers
from ..outbox import Outbox
from ..signals import Probe, serial_for

BUSY_BUDGET = 64  # probes a tick, while tenants' traffic is leaving this edge
IDLE_INTERVAL = 0.95  # at least, between two probes otherwise
GREETING_BUDGET = 64
GREETING_ATTEMPTS = 10
REFRESH = 300.0  # a third of the neighbour cache's lifetime
_ARP_TIME = 0.02


class Probes:
    def __init__(self, outbox: Outbox, timers: Timers) -> None:
        self.busy = False
        self.missed: dict[int, int] = {}  # probes in a row, by watched edge
        self.unanswered: dict[int, int] = {}  # attempts, by edge that has yet to answer
        self._outbox = outbox
        self._timers = timers
        self._watched: deque[int] = deque()
        self._roster: deque[int] = deque()
        self._awaited: set[int] = set()
        self._quiet: Collection[int] = ()
        self._ticks = 0
        self._idle_due = 0.0
        self._refreshed: float | None = None  # up to when the roster has had its turns

    def watch(self, edges: Collection[int]) -> None:
        if self.missed.keys() != set(edges):
            self.missed = {edge: self.missed.get(edge, 0) for edge in sorted(edges)}
            self._watched = deque(self.missed)

    def set_roster(self, edges: Collection[int], now: float) -> None:
        new = set(edges) - set(self._roster)
        self._roster = deque(sorted(edges))
        self._greet(new, now)

    def answered(self, edge: int, serial: int) -> None:
        if not serial and edge in self._quiet:
            return
        self._awaited.discard(edge)
        self.unanswered.pop(edge, None)
        if edge in self.missed:
            self.missed[edge] = 0

    def start_over(self, now: float) -> None:
        """This edge's own switch was down: the silence says nothing of others, and its cache is empty."""
        self._awaited.clear()
        self.missed = dict.fromkeys(self.missed, 0)
        self._greet(self._roster, now)

    def tick(self, misses: int, quiet: Collection[int], detoured: Collection[int], now: float) -> set[int]:
        """Returns whom it has probed: out of turn, edges that have missed a probe, and the given ones."""
        self._ticks += 1
        self._quiet = quiet
        for edge in self._awaited & self.missed.keys():
            self.missed[edge] += 1
        suspects = {
            edge
            for edge, count in self.missed.items()
            if (count or edge in quiet or edge in detoured) and (count < 5 * misses or self._ticks % 4 == 0)
        }
        if is_due := now >= self._idle_due:
            self._idle_due = now + IDLE_INTERVAL
        self._awaited = suspects | _next(self._watched, BUSY_BUDGET if self.busy else int(is_due))
        rate, then = len(self._roster) / REFRESH, now if self._refreshed is None else self._refreshed
        due, self._refreshed = math.floor(now * rate) - math.floor(then * rate), now
        probed = self._awaited | self._next_unanswered() | _next(self._roster, min(due, GREETING_BUDGET))
        self._send(probed.difference(quiet))
        self._send(probed.intersection(quiet), serial_for(self._ticks))
        return probed

    def is_alert(self) -> bool:
        return self.busy or bool(self._awaited or self.unanswered) or any(self.missed.values())

    def _greet(self, edges: Iterable[int], now: float) -> None:
        """Probes these edges until they answer."""
        fresh = sorted(edges, key=lambda edge: edge not in self.missed)
        if fresh:
            self.unanswered |= dict.fromkeys(fresh, 0)
            self._send(fresh[:GREETING_BUDGET])
            self._timers.at(
                now + _ARP_TIME, lambda _: self._send(self.unanswered.keys() & fresh[:GREETING_BUDGET])
            )

    def _next_unanswered(self) -> set[int]:
        chosen = list(self.unanswered)[:GREETING_BUDGET]
        for edge in chosen:
            self.unanswered[edge] += 1
            if self.unanswered[edge] >= GREETING_ATTEMPTS:
                del self.unanswered[edge]
        return set(chosen)

    def _send(self, edges: Collection[int], serial: int = 0) -> None:
        self._outbox.signal(Probe(serial), sorted(edges), direct=True)


def _next(rotation: deque[int], count: int) -> set[int]:
    count = min(count, len(rotation))
    chosen = {rotation[index] for index in range(count)}
    rotation.rotate(-count)
    return chosen
