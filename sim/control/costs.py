"""What state messages cost, in the bytes that `wire.link` puts on a link."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...wire.links.link import encode
from ...wire.links.messages import State
from .routes import Numbers

FIRST_ADDRESS = 198 << 24 | 18 << 16


@dataclass
class Cost:
    """Both directions together: on links to central, and on peer links."""

    central_messages: float = 0
    central_bytes: float = 0
    peer_messages: float = 0
    peer_bytes: float = 0

    def central(self, size: float, count: float = 1) -> None:
        self.central_messages += count
        self.central_bytes += size * count

    def peer(self, size: float, count: float = 1) -> None:
        self.peer_messages += count
        self.peer_bytes += size * count

    def add(self, other: "Cost", times: float = 1) -> None:
        for key, value in vars(other).items():
            setattr(self, key, getattr(self, key) + value * times)


def _size(rows: int, entries: int, count: int = 1) -> int:
    row = dict.fromkeys(range(FIRST_ADDRESS, FIRST_ADDRESS + entries), count)
    return len(encode(State(flows=dict.fromkeys(range(FIRST_ADDRESS, FIRST_ADDRESS + rows), row))))


_ROW = _size(2, 0) - _size(1, 0)
_ENVELOPE = _size(1, 0) - _ROW
_COUNT_STEPS = (1, 2**7, 2**8, 2**16, 2**32)  # where MessagePack moves to a longer integer
_ENTRY = np.array([0, *(_size(1, 1, count) - _size(1, 0) for count in _COUNT_STEPS)])
_LONG_MAP = 16
_LONG_MAP_EXTRA = _size(1, _LONG_MAP) - _size(1, 0) - _LONG_MAP * _ENTRY[1]


def flow_reports(period: Numbers, edge: Numbers, count: NDArray[Any], designated: NDArray[np.intp]) -> Cost:
    """Members' reports of new flows, and the designated switches' to central, without encoding each.

    There is a row for each reporting period, edge and peer that had flows, sorted in that order.
    `designated` gives each edge's designated switch.
    """
    if not len(count):
        return Cost()
    _, first, entries = np.unique(period << 32 | edge, return_index=True, return_counts=True)
    sizes = np.add.reduceat(_ENTRY[np.searchsorted(_COUNT_STEPS, count, "right")], first)
    sizes += _ROW + _LONG_MAP_EXTRA * (entries >= _LONG_MAP)
    relay = designated[edge[first]]
    remote = sizes[relay != edge[first]]
    rows = np.unique(period[first] << 32 | relay, return_counts=True)[1]
    upward = sizes.sum() + _ENVELOPE * len(rows) + _LONG_MAP_EXTRA * (rows >= _LONG_MAP).sum()
    return Cost(len(rows), int(upward), len(remote), int(remote.sum()) + _ENVELOPE * len(remote))
