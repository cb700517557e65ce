"""Folds into connections the logs that have a row for each packet, sample or change of state."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..flows import Flows
from ..text.numerals import whole_number
from ..trace import Notes
from .connections import Connections

_HEXADECIMAL = re.compile(r"0x[0-9a-fA-F]{1,4}")


class Event(NamedTuple):
    """What tells a row's connection from others between the same hosts."""

    sport: int = 0
    dport: int = 0
    protocol: int = 0
    flags: int = 0  # TCP's, or those that would mean the same
    # How long the exporter may say nothing of a connection that goes on.
    silence: float = 0.0


def small(text: object) -> int:
    """A port, a protocol, flags or the size of a packet. What is none is 0."""
    if not isinstance(text, str):
        return 0
    number = int(text, 16) if _HEXADECIMAL.fullmatch(text) else whole_number(text)
    return min(number or 0, 0xFFFF)


class Events:
    def __init__(self, idle_timeout: float, notes: Notes) -> None:
        self._timeout, self._notes = idle_timeout, notes
        self._connections: Connections | None = None
        self._is_timed = self._has_bytes = False

    def add(self, batch: Flows, events: Iterable[Event]) -> Iterator[Flows]:
        """Gives the connections that have ended."""
        self._is_timed, self._has_bytes = batch.time is not None, batch.bytes is not None
        times, sizes = (
            np.zeros(len(batch)) if one is None else np.nan_to_num(one) for one in (batch.time, batch.bytes)
        )
        rows = zip(
            times.tolist(), sizes.tolist(), batch.src.tolist(), batch.dst.tolist(), events, strict=True
        )
        for time, size, src, dst, event in rows:
            self._connections = self._connections or Connections(
                max(self._timeout, event.silence), lambda host: int.from_bytes(host, signed=True), self._notes
            )
            sender = src.to_bytes(4, signed=True) + event.sport.to_bytes(2)
            receiver = dst.to_bytes(4, signed=True) + event.dport.to_bytes(2)
            self._connections.add(time, size, sender, receiver, event.protocol & 0xFF, event.flags)
        return self._ended(everything=False)

    def rest(self) -> Iterator[Flows]:
        return self._ended(everything=True)

    def _ended(self, everything: bool) -> Iterator[Flows]:
        for flows in self._connections.finished(everything=everything) if self._connections else ():
            yield replace(
                flows,
                time=flows.time if self._is_timed else None,
                bytes=flows.bytes if self._has_bytes else None,
            )
