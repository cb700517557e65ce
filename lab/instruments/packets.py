"""What became of a set of packets, for a report."""

from collections.abc import Sequence
from typing import NamedTuple


class Packets(NamedTuple):
    sent: Sequence[float]  # the time of day of each
    latency: Sequence[float]  # seconds, or NaN for one that was lost
