"""The MAC addresses of a gateway's neighbours on its external networks.

Only an address that was asked for is ever learned. The routers' next hops are *pinned*: they are asked for in
advance, and keep their last MAC address while they are silent. Any other is forgotten when its rule idles
out, or when it stops answering.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

from ...wire.budgets import Quota
from ...wire.timers import Timers
from ..hosts.ports import HostKey
from ..outbox import Frame

ATTEMPTS = 4  # the first waits `FIRST_PAUSE`, and each other twice as long as the one before
FIRST_PAUSE, REFRESH = 0.1, 30.0
MAX_NEIGHBORS, MAX_HELD_BYTES = 4096, 4 << 20

Held = tuple[int, Frame]  # with its router's number


@dataclass(slots=True)
class _Neighbor:
    payer: int  # the router that it counts against, or 0 if pinned
    mac: bytes | None = None
    heard: float = 0.0
    is_asked: bool = False
    held: list[Held] = field(default_factory=list)


class Neighbors:
    """`ask` sends a request, to a MAC address if given. `done` gets held frames, and whether they can go."""

    def __init__(
        self,
        timers: Timers,
        ask: Callable[[HostKey, bytes | None], None],
        done: Callable[[list[Held], bool, float], None],
        changed: Callable[[], None],
    ) -> None:
        self._timers = timers
        self._ask = ask
        self._done = done
        self._changed = changed
        self._all: dict[HostKey, _Neighbor] = {}
        self._room, self._held_bytes = Quota(MAX_NEIGHBORS), Quota(MAX_HELD_BYTES)

    def known(self) -> Iterator[tuple[HostKey, bytes, bool]]:
        """Each with its MAC address, and whether it is pinned."""
        return ((key, one.mac, not one.payer) for key, one in self._all.items() if one.mac)

    def recall(self, key: HostKey, mac: bytes, now: float) -> None:
        if key not in self._all:
            self._room.add(-1, 1)
            self._all[key] = _Neighbor(-1)
        self._all[key].mac, self._all[key].heard = mac, now

    def pin(self, keys: Iterable[HostKey], networks: set[int], now: float) -> None:
        """It forgets those of all other networks."""
        pinned = set(keys)
        for key, one in list(self._all.items()):
            if key[0] not in networks or (not one.payer and key not in pinned):
                self.forget(key, now)
        for key in sorted(pinned):
            neighbor = self._all.setdefault(key, _Neighbor(0))
            if neighbor.payer:
                self._room.add(neighbor.payer, -1)
                neighbor.payer = 0

    def forget(self, key: HostKey, now: float) -> None:
        if (neighbor := self._all.pop(key, None)) is not None:
            if neighbor.payer:
                self._room.add(neighbor.payer, -1)
            self._release(neighbor, False, now)
            if neighbor.mac:
                self._changed()

    def hold(self, key: HostKey, router: int, frame: Frame, now: float) -> None:
        if key not in self._all and self._room.take(router):
            self._all[key] = _Neighbor(router)
        if (neighbor := self._all.get(key)) is None or not self._held_bytes.take(router, len(frame.data)):
            return
        neighbor.held.append((router, frame))
        if neighbor.mac:
            self._release(neighbor, True, now)
        elif not neighbor.is_asked:
            self._resolve(key, neighbor, 0, now)

    def heard(self, key: HostKey, mac: bytes, now: float) -> None:
        if (neighbor := self._all.get(key)) is not None and len(mac) == 6 and any(mac) and not mac[0] & 1:
            if mac != neighbor.mac:
                self._changed()
            neighbor.mac, neighbor.heard = mac, now
            self._release(neighbor, True, now)

    def refresh(self, now: float) -> None:
        for key, one in list(self._all.items()):
            if not one.is_asked and (one.mac is None or now - one.heard >= REFRESH):
                self._resolve(key, one, 0, now)

    def _resolve(self, key: HostKey, neighbor: _Neighbor, attempt: int, now: float) -> None:
        neighbor.is_asked = False
        if self._all.get(key) is not neighbor or (neighbor.mac and now - neighbor.heard < REFRESH):
            return
        if attempt < ATTEMPTS:
            neighbor.is_asked = True
            self._ask(key, None if attempt else neighbor.mac)
            pause = FIRST_PAUSE * 2**attempt
            self._timers.at(now + pause, lambda later: self._resolve(key, neighbor, attempt + 1, later))
        elif neighbor.payer:
            self.forget(key, now)
        else:
            self._release(neighbor, False, now)

    def _release(self, neighbor: _Neighbor, can_go: bool, now: float) -> None:
        held, neighbor.held = neighbor.held, []
        for router, frame in held:
            self._held_bytes.add(router, -len(frame.data))
        self._done(held, can_go, now)
