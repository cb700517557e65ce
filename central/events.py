"""What has happened lately, for the log and the status."""

import logging
from collections import deque
from typing import NamedTuple

log = logging.getLogger(__name__)


class Event(NamedTuple):
    time: float
    text: str


class EventLog:
    def __init__(self) -> None:
        self.recent: deque[Event] = deque(maxlen=200)

    def note(self, text: str, now: float, level: int = logging.INFO) -> None:
        log.log(level, "%s", text)
        self.recent.append(Event(now, text))
