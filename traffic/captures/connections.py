"""Folds packets into connections, in bounded memory."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..flows import BATCH_ROWS, Flows
from ..trace import Notes

MOST_OPEN = 500_000
SAMPLED = "the exporter samples packets: flows and bytes are those that it saw, not scaled up"
FIN, SYN, _RST, ACK = 0x01, 0x02, 0x04, 0x10


@dataclass(slots=True)
class _Connection:
    start: float
    last: float
    src: int
    dst: int
    bytes: float = 0
    closed: bool = False


class Connections:
    """A connection is both directions of one protocol between two addresses and ports.

    It is one flow, from the sender of its first packet. It ends when it has been idle for `idle_timeout`
    seconds, or when a SYN follows its FIN or RST. `number` gives the endpoint of an address.
    """

    def __init__(
        self, idle_timeout: float, number: Callable[[bytes], int], notes: Notes, most: int = MOST_OPEN
    ) -> None:
        self._timeout, self._number, self._notes, self._most = idle_timeout, number, notes, most
        self._open: dict[bytes, _Connection] = {}
        self._ended: list[_Connection] = []
        self._now = 0.0
        self._sweep_at = min(BATCH_ROWS, most)

    def add(
        self, time: float, length: float, sender: bytes, receiver: bytes, protocol: int, flags: int
    ) -> None:
        key = (sender + receiver if sender < receiver else receiver + sender) + protocol.to_bytes()
        self._now = time
        found = self._open.get(key)
        if found and (
            abs(time - found.last) > self._timeout or (found.closed and flags & (SYN | ACK) == SYN)
        ):
            self._ended.append(found)
            found = None
        if found is None:
            if flags & (SYN | ACK) == SYN | ACK:  # the capture missed the opening packet
                sender, receiver = receiver, sender
            found = self._open[key] = _Connection(
                time, time, self._number(sender[:-2]), self._number(receiver[:-2])
            )
        if time >= found.last:
            found.last = time
        elif time < found.start:
            found.start = time
        found.bytes += length
        if flags & (FIN | _RST):
            found.closed = True

    def finished(self, *, everything: bool = False) -> Iterator[Flows]:
        """The connections known to have ended since the last call."""
        if everything:
            self._ended += self._open.values()
            self._open = {}
        elif len(self._open) >= self._sweep_at:
            self._sweep()
        ended, self._ended = sorted(self._ended, key=lambda connection: connection.start), []
        for start in range(0, len(ended), BATCH_ROWS):
            rows = np.array([(c.start, c.src, c.dst, c.bytes) for c in ended[start : start + BATCH_ROWS]])
            time, src, dst, size = rows.T
            yield Flows(
                time.copy(), src.astype(np.int32), dst.astype(np.int32), np.ones(len(rows)), size.copy()
            )

    def _sweep(self) -> None:
        idle = np.abs(self._now - np.array([connection.last for connection in self._open.values()]))
        over = idle > self._timeout
        if len(idle) - over.sum() > self._most * 3 // 4:
            over[np.argsort(idle, kind="stable")[self._most // 2 :]] = True
            self._notes.warn(
                f"over {self._most * 3 // 4:,} connections were open at once, so the idlest were ended early"
                " and some may count twice"
            )
        keys = list(self._open)
        self._ended += [self._open.pop(keys[place]) for place in np.flatnonzero(over).tolist()]
        self._sweep_at = min(max(2 * len(self._open), BATCH_ROWS), self._most)
