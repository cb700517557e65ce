"""Routes around a cut data path through a third edge, without central.

Detoured frames use a second UDP port and gain no header, so the MTU stays as it is. Where such a frame goes
next follows from who sent it: on that port, each neighbour stands for one other edge at a time.

The edge that misses its probes sends `Carry` to a healthy neighbour, which sends `Offer` to the far edge.
That answers `Accept`, and the neighbour `Carried`. Each step leases the *legs* that it needs, briefly until
the next step confirms them. The four are repeated while the path is cut, so any may be lost, and a detour
that nobody renews lapses. It ends at once when a probe comes back on the direct path.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from ..outbox import Outbox
from ..signals import Accept, Carried, Carry, Offer, Signal

LEASE_TICKS = 40
TRIAL_TICKS = 4


class Leg(NamedTuple):
    """What a frame from a neighbour on the detour port means."""

    edge: int
    onward: bool  # True: pass it on to `edge`. False: it comes from `edge`.


class Detours:
    """`changed` is set whenever `via` or `legs` do."""

    def __init__(self, outbox: Outbox) -> None:
        self.via: dict[int, int] = {}
        self.legs: dict[int, Leg] = {}
        self.changed = False
        self._outbox = outbox
        self._expiry: dict[int, int] = {}
        self._confirmed: dict[int, int] = {}
        self._ticks = 0

    def tick(self, cut: Collection[int], healthy: Sequence[int], eager: Collection[int]) -> None:
        """Keeps a detour to each edge in `cut`. One that is not in `eager` is likely dead, and can wait."""
        self._ticks += 1
        for edge in [edge for edge in self.via if edge not in cut]:
            if self._ticks - self._confirmed[edge] > LEASE_TICKS:
                self.end(edge)
        for neighbor in [neighbor for neighbor, tick in self._expiry.items() if tick < self._ticks]:
            if neighbor not in self.via.values():
                del self._expiry[neighbor], self.legs[neighbor]
                self.changed = True
        for edge in cut:
            if edge in self.via:
                self._ask(self.via[edge], edge)
                if self._ticks - self._confirmed[edge] <= TRIAL_TICKS:
                    continue
            if edge in eager or self._ticks % 16 == 0:
                self.seek(edge, healthy)

    def seek(self, edge: int, healthy: Sequence[int]) -> None:
        """Asks one of these for a detour to the edge: another at each tick."""
        if free := [other for other in healthy if other != self.via.get(edge) and self._is_free(other, edge)]:
            self._ask(free[(self._ticks + self._ticks // 16) % len(free)], edge)

    def take_change(self) -> bool:
        changed, self.changed = self.changed, False
        return changed

    def confirmed(self) -> dict[int, int]:
        """The detours whose far edges still answer. The others are kept in hope, and prove nothing."""
        return {
            edge: via
            for edge, via in self.via.items()
            if self._ticks - self._confirmed[edge] <= 2 * TRIAL_TICKS
        }

    def end(self, edge: int) -> None:
        """The direct path works again, or no longer matters. The legs stay for frames still under way."""
        if self.via.pop(edge, None) is not None:
            del self._confirmed[edge]
            self.changed = True

    def signal(self, sender: int, signal: Signal) -> None:
        match signal:
            case Carry(edge) if self._is_free(sender, edge, True) and self._is_free(edge, sender, True):
                self._lease(sender, Leg(edge, True), TRIAL_TICKS)
                self._lease(edge, Leg(sender, True), TRIAL_TICKS)
                self._outbox.signal(Offer(sender), (edge,), direct=True)
            case Offer(edge) if self._is_free(sender, edge):
                self._use(sender, edge)
                self._outbox.signal(Accept(edge), (sender,), direct=True)
            case Accept(edge) if self.legs.get(sender) == Leg(edge, True) and self._is_free(
                edge, sender, True
            ):
                self._lease(sender, Leg(edge, True), LEASE_TICKS)
                self._lease(edge, Leg(sender, True), LEASE_TICKS)
                self._outbox.signal(Carried(sender), (edge,), direct=True)
            case Carried(edge) if self._is_free(sender, edge):
                self._use(sender, edge)

    def _is_free(self, neighbor: int, edge: int, onward: bool = False) -> bool:
        return neighbor != edge and self.legs.get(neighbor, Leg(edge, onward)) == Leg(edge, onward)

    def _ask(self, neighbor: int, edge: int) -> None:
        self._lease(neighbor, Leg(edge, False), TRIAL_TICKS)
        self._outbox.signal(Carry(edge), (neighbor,), direct=True)

    def _use(self, neighbor: int, edge: int) -> None:
        self._lease(neighbor, Leg(edge, False), LEASE_TICKS)
        current = self.via.get(edge)
        if current != neighbor and (current is None or self._ticks - self._confirmed[edge] > TRIAL_TICKS):
            self.via[edge] = neighbor
            self.changed = True
        if self.via[edge] == neighbor:
            self._confirmed[edge] = self._ticks

    def _lease(self, neighbor: int, leg: Leg, ticks: int) -> None:
        self.changed |= neighbor not in self.legs
        self.legs[neighbor] = leg
        self._expiry[neighbor] = max(self._expiry.get(neighbor, 0), self._ticks + ticks)
