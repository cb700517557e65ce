"""Counts what the receivers logged."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..instruments.packets import Packets
from .wire import Log, Numbers

MOST_FLAWS = 20

Mask = NDArray[np.bool_]


def tally(log: Log, wanted_at: Numbers, classes: dict[str, Mask]) -> dict[str, Any]:
    """Frame i is for the device `wanted_at[i]`. Latency is given for all frames and for each class."""
    right, delivered, milliseconds = _deliveries(log, wanted_at)
    departures = log.sent[log.sent > 0]
    missing = len(departures) - len(delivered)
    seconds = float(np.ptp(departures)) / 1e9 if len(departures) else 0.0
    return {
        "sent": len(departures),
        "delivered": len(delivered),
        "lost": max(missing - log.overflows, 0),
        "duplicated": int(right.sum()) - len(delivered),
        "misdelivered": int((~right).sum()),
        "unsent": len(log.sent) - len(departures),
        "receiver_drops": log.overflows,
        "seconds": round(seconds, 3),
        "flows_per_second": round((len(departures) - 1) / seconds, 1) if seconds else None,
        "lag_seconds": round(log.lag, 3),
        "latency_ms": {
            "all": _spread(milliseconds),
            **{name: _spread(milliseconds[mask[delivered]]) for name, mask in classes.items()},
        },
    }


def packets(log: Log, wanted_at: Numbers) -> Packets:
    _, delivered, milliseconds = _deliveries(log, wanted_at)
    latency = np.full(len(log.sent), np.nan)
    latency[delivered] = milliseconds / 1000
    return Packets((log.sent[log.sent > 0] / 1e9).tolist(), latency[log.sent > 0].tolist())


def flaws(log: Log, wanted_at: Numbers) -> list[tuple[int, float, list[int]]]:
    """The first frames that did not arrive exactly once: each with when it left, and where it came."""
    frame, device, _ = log.arrivals.T
    copies = np.bincount(frame, minlength=len(log.sent))
    right = np.bincount(frame[device == wanted_at[frame]], minlength=len(log.sent))
    flawed = np.flatnonzero((log.sent > 0) & ((copies != 1) | (right != 1)))[:MOST_FLAWS].tolist()
    start = log.sent[log.sent > 0].min() if flawed else 0
    return [(one, float(log.sent[one] - start) / 1e9, device[frame == one].tolist()) for one in flawed]


def is_flawless(counts: dict[str, Any]) -> bool:
    faults = counts["unsent"] + counts["duplicated"] + counts["misdelivered"]
    return bool(counts["delivered"] == counts["sent"] and not faults)


def first_packets(routes: Numbers, sent: Numbers, idle_timeout: float) -> Mask:
    """The frames that found no host rule: their route was new, or had been idle for the timeout."""
    order = np.argsort(routes, kind="stable")
    cold = np.ones(len(routes), np.bool_)
    cold[order[1:]] = (np.diff(routes[order]) != 0) | (np.diff(sent[order]) > idle_timeout * 1e9)
    return cold


def _deliveries(log: Log, wanted_at: Numbers) -> tuple[Mask, Numbers, NDArray[np.float64]]:
    """Which arrivals were at the right device, the frames that had one, and their milliseconds."""
    frame, device, time = log.arrivals.T
    right = device == wanted_at[frame]
    delivered, first = np.unique(frame[right], return_index=True)
    return right, delivered, (time[right][first] - log.sent[delivered]) / 1e6


def _spread(values: NDArray[np.float64]) -> dict[str, float] | None:
    if not len(values):
        return None
    median, p90, p99 = np.percentile(values, (50, 90, 99)).round(3).tolist()
    return {"packets": len(values), "median": median, "p90": p90, "p99": p99}
