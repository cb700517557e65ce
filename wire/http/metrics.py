"""Describes the daemons' metrics, and has prometheus-client write them."""

import os
import time
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from types import SimpleNamespace
from typing import Literal, NamedTuple

from ..tls.certificates import Certified
from .server import Response

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_STARTED = time.time()

Samples = Iterable[tuple[Mapping[str, object], float]]


class Family(NamedTuple):
    name: str  # without the prefix
    kind: Literal["gauge", "counter"]
    meaning: str
    samples: Samples


def gauge(name: str, meaning: str, value: float | Samples) -> Family:
    return Family(name, "gauge", meaning, [({}, value)] if isinstance(value, int | float) else value)


def counter(name: str, meaning: str, value: float | Samples) -> Family:
    return gauge(f"{name}_total", meaning, value)._replace(kind="counter")


def labelled(label: str, values: Mapping[str, float]) -> Samples:
    return [({label: key}, value) for key, value in values.items()]


def process_families() -> Iterator[Family]:
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    yield gauge("process_resident_memory_bytes", "Resident memory.", pages * os.sysconf("SC_PAGESIZE"))
    yield counter("process_cpu_seconds", "User and system CPU time.", time.process_time())
    yield gauge("process_start_time_seconds", "When the daemon started, in Unix time.", _STARTED)


def exposition(families: Iterable[Family]) -> Response:
    # A daemon that nobody scrapes need not hold the library, which brings an HTTP server and client.
    from prometheus_client import Metric, generate_latest

    def metrics() -> Iterator[Metric]:
        for family in families:
            name = f"lazyctrl_{family.name}"
            metric = Metric(name.removesuffix("_total"), family.meaning, family.kind)
            for labels, value in family.samples:
                texts = {key: str(text).encode(errors="replace").decode() for key, text in labels.items()}
                metric.add_sample(name, texts, value)
            yield metric

    return Response(generate_latest(SimpleNamespace(collect=metrics)), CONTENT_TYPE)


def certificate_families(own: Certified | None) -> list[Family]:
    meaning = "When this daemon's certificate ends."
    return [] if own is None else [gauge("certificate_expiry_timestamp_seconds", meaning, own.expires)]
