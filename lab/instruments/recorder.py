"""Keeps what happens in a lab for a while, as series over time: requests, latency, loss and faults."""

import contextlib
import itertools
import threading
import time
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from ...wire.http.client import fetch
from ..network import Lab
from ..waiting import slowdown
from .packets import Packets

BINS = 300
_AROUND = 0.5  # seconds before a fault, and after its last loss, that the close view shows


class Recorder:
    """For the time of a `with` block."""

    def __init__(self, lab: Lab) -> None:
        self._lab = lab
        self._packets: list[Packets] = []
        self._marks: list[tuple[float, str]] = []
        self._requests: list[tuple[float, int | None]] = []  # the total, or None while central is silent
        self._stop = threading.Event()
        self._sampler = threading.Thread(target=self._sample, daemon=True)
        self._begun = self._ended = time.time()

    def __enter__(self) -> Self:
        self._lab.acted.listen(self._mark)
        self._lab.measured.listen(self._packets.append)
        self._read()
        self._sampler.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._sampler.join()
        self._read()
        self._ended = time.time()
        self._lab.acted.forget(self._mark)
        self._lab.measured.forget(self._packets.append)

    def series(self, fault: float | None = None) -> dict[str, Any]:
        """Times are seconds from the time of day `fault`, or else from the first packet."""
        sent = np.concatenate([[], *(one.sent for one in self._packets)])
        latency = np.concatenate([[], *(one.latency for one in self._packets)])
        first, last = (sent.min(), sent.max()) if len(sent) else (self._begun, self._ended)
        zero = first if fault is None else fault
        sent, span = sent - zero, (min(first - zero, 0), max(last - zero, 0.001))
        found = {
            "marks": [{"time": round(at - zero, 4), "text": text} for at, text in self._marks],
            "requests": _rates([(at - zero, total) for at, total in self._requests]),
            "packets": _binned(sent, latency, *span),
        }
        if fault is not None:
            losses = sent[np.isnan(latency)]
            near = _AROUND * slowdown()
            close = max(losses.min(initial=0) - near, span[0]), losses.max(initial=0) + 2 * near
            found["around_fault"] = _binned(sent, latency, close[0], min(close[1], span[1]), BINS // 3)
        return found

    def _mark(self, text: str) -> None:
        self._marks.append((time.time(), text))

    def _sample(self) -> None:
        """A large network's status costs central more, so it is read less often."""
        while not self._stop.wait(max(0.1 * slowdown(), len(self._lab.spec.edges) / 200)):
            self._read()

    def _read(self) -> None:
        total = None
        with contextlib.suppress(OSError, ValueError):
            patience = (0.5 + len(self._lab.spec.edges) / 50) * slowdown()
            total = fetch(self._lab.api(), "/status", timeout=patience)["requests"]["total"]
        self._requests.append((time.time(), total))


def _rates(samples: Sequence[tuple[float, int | None]]) -> dict[str, list[Any]]:
    """Between each two times. A central that has started anew counts from zero, which gives no rate."""
    rates = [
        None
        if before is None or after is None or after < before
        else round((after - before) / (end - start), 1)
        for (start, before), (end, after) in itertools.pairwise(samples)
    ]
    return {"edges": [round(at, 4) for at, _ in samples], "per_second": rates}


def _binned(sent: Any, latency: Any, start: float, end: float, most: int = BINS) -> dict[str, list[Any]]:
    """By the time of sending, with 25 packets or more in a bin."""
    inside = (start <= sent) & (sent <= end)
    sent, latency = sent[inside], latency[inside]
    edges = np.linspace(start, end, int(np.clip(len(sent) // 25, 1, most)) + 1)
    order = np.argsort(sent)
    bins = np.split(latency[order], np.searchsorted(sent[order], edges[1:-1]))
    arrived = [1000 * one[~np.isnan(one)] for one in bins]

    def percentiles(rank: int) -> list[float | None]:
        return [round(float(np.percentile(one, rank)), 3) if len(one) else None for one in arrived]

    return {
        "edges": edges.round(4).tolist(),
        "sent": [len(one) for one in bins],
        "lost": [len(one) - len(come) for one, come in zip(bins, arrived, strict=True)],
        "median_ms": percentiles(50),
        "p99_ms": percentiles(99),
    }
