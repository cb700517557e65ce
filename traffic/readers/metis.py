"""METIS graph files: vertex i is the switch "i", and an edge's weight is its number of flows."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..endpoints import Endpoints
from ..flows import BATCH_ROWS, Floats, Flows, Indexes
from ..text.source import Source
from ..trace import Notes

MOST_VERTICES = 10_000_000


def read_metis(source: Source, endpoints: Endpoints, notes: Notes) -> Iterator[Flows]:
    """A graph is checked whole before any of it is given out, since each edge must be listed twice."""
    lines = ((n, line) for n, line in source.numbered_lines(notes) if not line.lstrip().startswith("%"))
    vertices, edges, lead, weighted = _header(
        *next(((n, line) for n, line in lines if line.strip()), (1, ""))
    )
    neighbours: list[Indexes] = []
    weights: list[Floats] = []
    for number, line in lines:
        if len(neighbours) < vertices:
            ends, amounts = _adjacency(number, line, lead, weighted, vertices)
            neighbours.append(ends.astype(np.int32) - 1)
            weights.append(amounts)
            notes.progress += len(ends)
        elif line.strip():
            raise ValueError(
                f"line {number}: the METIS header promises {vertices} vertices, and this is one more"
                " (for a list of pairs, give --format csv)"
            )
    src = np.repeat(np.arange(len(neighbours), dtype=np.int32), [len(ends) for ends in neighbours])
    listed = Flows(None, src, np.concatenate([src[:0], *neighbours]), np.concatenate([np.zeros(0), *weights]))
    # Editors strip the empty lines of trailing isolated vertices, so missing lines alone are no fault.
    if len(neighbours) < vertices and len(listed) < 2 * edges:
        raise ValueError(
            f"the METIS header promises {vertices} vertices, but the file ends after {len(neighbours)}"
        )
    once = _each_edge_once(listed, vertices)
    if len(once) != edges:
        raise ValueError(f"the METIS header promises {edges} edges, but the file lists {len(once)}")
    if loops := int((listed.src == listed.dst).sum()):
        notes.skip(
            "edge from a vertex to itself", f"vertex {src[listed.src == listed.dst][0] + 1}", "", loops
        )
    table = endpoints.indexes([str(vertex + 1) for vertex in range(vertices)])
    once = replace(once, src=table[once.src], dst=table[once.dst])
    notes.records += len(once)
    for start in range(0, len(once), BATCH_ROWS):
        yield once[start : start + BATCH_ROWS]


def _header(number: int, line: str) -> tuple[int, int, int, bool]:
    """Vertices, edges, the count of numbers before a vertex's neighbours, and whether edges have weights."""
    words = line.split()
    if not 2 <= len(words) <= 4 or not all(word.isdecimal() for word in words):
        raise ValueError(f"line {number}: a METIS header is `vertices edges [fmt [ncon]]`, not {line[:60]!r}")
    code = words[2].zfill(3) if len(words) > 2 else "000"
    if len(code) > 3 or code.strip("01"):
        raise ValueError(
            f"line {number}: {words[2]} is not a METIS fmt code (for a list of pairs, give --format csv)"
        )
    if int(words[0]) > MOST_VERTICES:
        raise ValueError(f"line {number}: {words[0]} vertices are more than the limit of {MOST_VERTICES:,}")
    sizes, vertex_weights, edge_weights = (digit == "1" for digit in code)
    constraints = max(int(words[3]), 1) if len(words) > 3 else 1
    return int(words[0]), int(words[1]), sizes + vertex_weights * constraints, edge_weights


def _adjacency(number: int, line: str, lead: int, weighted: bool, vertices: int) -> tuple[Floats, Floats]:
    try:
        values = np.array(line.split()[lead:], dtype=np.float64)
    except ValueError:
        raise ValueError(f"line {number}: a METIS line holds only numbers, not {line[:60]!r}") from None
    if weighted and len(values) % 2:
        raise ValueError(f"line {number}: a neighbour has no weight, though the METIS header promises one")
    ends, weights = (values[::2], values[1::2]) if weighted else (values, np.ones(len(values)))
    if (wrong := ~((ends >= 1) & (ends <= vertices) & (ends == np.floor(ends)))).any():
        raise ValueError(
            f"line {number}: {ends[wrong][0]:g} is not a METIS vertex from 1 to {vertices}"
            " (for a list of pairs, give --format csv)"
        )
    if (wrong := ~((weights >= 0) & (weights < 1e30))).any():
        raise ValueError(f"line {number}: {weights[wrong][0]:g} is not a weight from 0 to 1e30")
    return ends, weights


def _each_edge_once(listed: Flows, vertices: int) -> Flows:
    up, down = listed[listed.src < listed.dst], listed[listed.src > listed.dst]
    up_keys = up.src.astype(np.int64) * vertices + up.dst
    down_keys = down.dst.astype(np.int64) * vertices + down.src
    for keys in (up_keys, down_keys):
        distinct, counts = np.unique(keys, return_counts=True)
        if len(distinct) < len(keys):
            a, b = divmod(int(distinct[counts > 1][0]), vertices)
            raise ValueError(f"the edge between vertices {a + 1} and {b + 1} is listed twice on one line")
    if len(lone := np.setxor1d(up_keys, down_keys, assume_unique=True)):
        a, b = divmod(int(lone[0]), vertices)
        raise ValueError(f"the edge between vertices {a + 1} and {b + 1} is listed at only one of them")
    up, down = up[np.argsort(up_keys)], down[np.argsort(down_keys)]
    if len(uneven := np.flatnonzero(up.weight != down.weight)):
        row = uneven[0]
        raise ValueError(
            f"the edge between vertices {up.src[row] + 1} and {up.dst[row] + 1} has two weights,"
            f" {up.weight[row]:g} and {down.weight[row]:g}"
        )
    return up
