"""Holds a new host's first frames until its group knows it.

Otherwise the answer to the first frame can outrun the filter, miss the G-FIB, and depend on central.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

from ...wire.budgets import Quota
from ...wire.timers import Timers
from ..outbox import Frame
from .ports import HostKey

MOMENTS, PATIENCE = 6, 0.25  # a silent peer delays a new host by so many, and at most so many seconds
MAX_FRAMES_PER_HOST = 256
MAX_BYTES = 4 << 20


@dataclass(slots=True)
class _Wait:
    version: int | None = None  # of the first advert that has the host
    frames: list[Frame] = field(default_factory=list)


class Admission:
    def __init__(self, timers: Timers, admit: Callable[[HostKey, list[Frame]], None]) -> None:
        self._timers = timers
        self._admit = admit
        self._waits: dict[HostKey, _Wait] = {}
        self._bytes = Quota(MAX_BYTES)

    def hold(self, key: HostKey, frame: Frame, moment: float, now: float) -> None:
        wait = self._waits.get(key)
        if wait is None:
            wait = self._waits[key] = _Wait()
            self._timers.at(now + min(MOMENTS * moment, PATIENCE), lambda _: self._release(key, wait))
        if len(wait.frames) < MAX_FRAMES_PER_HOST and self._bytes.take(frame.tenant, len(frame.data)):
            wait.frames.append(frame)

    def advertised(self, version: int) -> bool:
        """Returns whether a host waits for this advert."""
        fresh = [wait for wait in self._waits.values() if wait.version is None]
        for wait in fresh:
            wait.version = version
        return bool(fresh)

    def spread(self, version: int) -> None:
        for key, wait in list(self._waits.items()):
            if wait.version is not None and wait.version <= version:
                self._release(key, wait)

    def _release(self, key: HostKey, wait: _Wait) -> None:
        if self._waits.get(key) is wait:
            del self._waits[key]
            self._bytes.add(key[0], -sum(len(frame.data) for frame in wait.frames))
            self._admit(key, wait.frames)
