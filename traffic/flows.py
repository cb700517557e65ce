"""A batch of flows, held as columns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indexes = NDArray[np.int32]

BATCH_ROWS = 65_536


@dataclass(frozen=True, eq=False)
class Flows:
    """Row i is `weight[i]` flows from endpoint `src[i]` to `dst[i]`, starting at `time[i]` seconds.

    `time` and `bytes` are None in every batch of a trace that lacks them. `bytes` is NaN for a row
    that does not say. A batch may be handed out again, so its arrays must not be written to.
    """

    time: Floats | None
    src: Indexes
    dst: Indexes
    weight: Floats
    bytes: Floats | None = None

    def __len__(self) -> int:
        return len(self.src)

    def __getitem__(self, rows: slice | NDArray[Any]) -> "Flows":
        """The rows that a slice, a mask or an array of positions picks."""
        return Flows(
            None if self.time is None else self.time[rows],
            self.src[rows],
            self.dst[rows],
            self.weight[rows],
            None if self.bytes is None else self.bytes[rows],
        )

    @staticmethod
    def join(batches: Sequence["Flows"]) -> "Flows":
        """One batch from one or more batches of the same trace."""
        times = [batch.time for batch in batches if batch.time is not None]
        sizes = [batch.bytes for batch in batches if batch.bytes is not None]
        return Flows(
            np.concatenate(times) if times else None,
            np.concatenate([batch.src for batch in batches]),
            np.concatenate([batch.dst for batch in batches]),
            np.concatenate([batch.weight for batch in batches]),
            np.concatenate(sizes) if sizes else None,
        )
