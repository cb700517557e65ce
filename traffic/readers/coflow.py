"""The coflow benchmark's format: each mapper of a coflow sends one flow to each of its reducers."""

import math
from collections.abc import Iterator

import numpy as np

from ..endpoints import Endpoints
from ..flows import BATCH_ROWS, Flows
from ..text.source import Source
from ..trace import Notes
from .metis import MOST_VERTICES

_MEGABYTE = 1 << 20


def read_coflow(source: Source, endpoints: Endpoints, notes: Notes) -> Iterator[Flows]:
    lines = ((number, line) for number, line in source.numbered_lines(notes) if line.strip())
    number, line = next(lines, (1, ""))
    header = line.split()
    if len(header) != 2 or not all(map(str.isdecimal, header)) or int(header[0]) > MOST_VERTICES:
        raise ValueError(f"line {number}: a coflow header is `racks coflows`, not {line[:60]!r}")
    racks, promised = map(int, header)
    endpoints.indexes([str(rack) for rack in range(racks)])
    found = 0
    for number, line in lines:
        try:
            time, mappers, reducers, sizes = _parse(line, racks)
        except (ValueError, IndexError):
            reason = f"not `id arrival_ms mappers rack... reducers rack:MB...` on {racks} racks"
            notes.skip(reason, f"line {number}", line)
            continue
        notes.records += 1
        notes.progress += 1
        found += 1
        sources, targets = endpoints.indexes(mappers), endpoints.indexes(reducers)
        shares = np.array(sizes) * _MEGABYTE / len(mappers)
        for start in range(0, len(mappers) * len(reducers), BATCH_ROWS):
            flows = np.arange(start, min(start + BATCH_ROWS, len(mappers) * len(reducers)))
            mapper, reducer = np.divmod(flows, len(reducers))
            ones = np.ones(len(flows))
            yield Flows(ones * time, sources[mapper], targets[reducer], ones, shares[reducer])
    if found != promised:
        notes.warn(f"the header promises {promised:,} coflows, and {found:,} were read")


def _parse(line: str, racks: int) -> tuple[float, list[str], list[str], list[float]]:
    words = line.split()
    count = int(words[2])
    mappers = [int(word) for word in words[3 : 3 + count]]
    entries = [word.split(":") for word in words[4 + count :]]
    reducers, sizes = [int(rack) for rack, _ in entries], [float(size) for _, size in entries]
    time = float(words[1]) / 1000
    # Racks may be counted from 0, as in the published trace, or from 1.
    if (
        count < 1
        or int(words[3 + count]) != len(reducers)
        or not all(0 <= rack <= racks for rack in mappers + reducers)
        or not all(math.isfinite(value) and 0 <= value < 1e11 for value in (time, *sizes))
    ):
        raise ValueError(line)
    return time, list(map(str, mappers)), list(map(str, reducers)), sizes
