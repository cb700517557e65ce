"""What state messages cost, in the bytes that `wire.link` puts on a link."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...traffic.flows import Floats
from ...wire.links.link import encode
from ...wire.links.messages import Sealed, State
from ...wire.tls.signer import Signer
from .routes import Numbers

FIRST_ADDRESS = 198 << 24 | 18 << 16
VERSION = 2**50  # versions and serials start from the time in microseconds, which is as long on the wire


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


class StandInSigner(Signer):
    """Its signatures, keys and serials are as long as real ones, and prove nothing."""

    signs = True
    public_key = bytes(91)

    def sign(self, text: bytes) -> bytes:
        return bytes(71)

    def next_serial(self) -> int:
        return VERSION


def _size(rows: int, entries: int, count: int = 1) -> int:
    row = dict.fromkeys(range(FIRST_ADDRESS, FIRST_ADDRESS + entries), count)
    return len(encode(State(flows=dict.fromkeys(range(FIRST_ADDRESS, FIRST_ADDRESS + rows), row))))


def _batch_size(count: int) -> int:
    return len(encode(State(sealed=(Sealed(FIRST_ADDRESS, VERSION, b"", bytes(71)),) * count)))


_ROW = _size(2, 0) - _size(1, 0)
_ENVELOPE = _size(1, 0) - _ROW
_SEAL = _batch_size(2) - _batch_size(1)
_BATCH = _batch_size(1) - _SEAL
_FRAME_HEAD, _LONG_BYTES = 4, 256
_COUNT_STEPS = (1, 2**7, 2**8, 2**16, 2**32)  # where MessagePack moves to a longer integer
_ENTRY = np.array([0, *(_size(1, 1, count) - _size(1, 0) for count in _COUNT_STEPS)])
_PAIR_BITS = 28
_LONG_MAP = 16
_LONG_MAP_EXTRA = _size(1, _LONG_MAP) - _size(1, 0) - _LONG_MAP * _ENTRY[1]


def flow_reports(period: Numbers, edge: Numbers, count: NDArray[Any], designated: NDArray[np.intp]) -> Cost:
    """Members' signed reports of new flows, and the designated switches' batches, without encoding each.

    There is a row for each reporting period, edge and peer that had flows, sorted in that order.
    `designated` gives each edge's designated switch.
    """
    if not len(count):
        return Cost()
    _, first, entries = np.unique(period << 32 | edge, return_index=True, return_counts=True)
    sizes = np.add.reduceat(_ENTRY[np.searchsorted(_COUNT_STEPS, count, "right")], first)
    sizes += _ROW + _LONG_MAP_EXTRA * (entries >= _LONG_MAP) + _ENVELOPE - _FRAME_HEAD
    sizes += _SEAL + (sizes >= _LONG_BYTES)
    relay = designated[edge[first]]
    remote = sizes[relay != edge[first]]
    rows = np.unique(period[first] << 32 | relay, return_counts=True)[1]
    upward = sizes.sum() + _BATCH * len(rows) + _LONG_MAP_EXTRA * (rows >= _LONG_MAP).sum()
    return Cost(len(rows), int(upward), len(remote), int(remote.sum()) + _BATCH * len(remote))


class FlowReports:
    """Sums the flows that agents count over each reporting period, which may span several steps."""

    def __init__(self, period: float, pair_edge: Numbers) -> None:
        self.cost = Cost()
        self._period = period
        self._pair_edge = pair_edge
        self._keys: Numbers = np.zeros(0, np.int64)  # a period and a pair of switches
        self._counts: NDArray[Any] = np.zeros(0)

    def add(self, time: Floats, pair: Numbers, count: Floats, designated: NDArray[np.intp]) -> None:
        """No time may be earlier than a period of the last call."""
        keys = np.concatenate([self._keys, (time // self._period).astype(np.int64) << _PAIR_BITS | pair])
        self._keys, cell = np.unique(keys, return_inverse=True)
        self._counts = np.bincount(cell, np.concatenate([self._counts, count]))
        self.close(designated, int(time.min() // self._period))

    def close(self, designated: NDArray[np.intp], before: int | None = None) -> None:
        """Counts the reports of the periods before this one, or of all."""
        end = len(self._keys) if before is None else int(np.searchsorted(self._keys, before << _PAIR_BITS))
        periods, pairs = np.divmod(self._keys[:end], 1 << _PAIR_BITS)
        periods -= periods[0] if end else 0
        self.cost.add(flow_reports(periods, self._pair_edge[pairs], self._counts[:end], designated))
        self._keys, self._counts = self._keys[end:], self._counts[end:]
