"""Writes flows, matrices and host maps."""

import gzip
import io
import os
import secrets
import shutil
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, TYPE_CHECKING

import numpy as np

from .flows import BATCH_ROWS, Floats, Flows
from .placement import Placement
from .text.delimited import guard

if TYPE_CHECKING:
    from ..grouping import Matrix


@contextmanager
def output_file(path: str | os.PathLike[str]) -> Iterator[IO[str]]:
    """A file that appears only once it is whole, gzipped if its name ends in .gz. `-` is standard output."""
    if os.fspath(path) == "-":
        yield sys.stdout
        return
    if os.path.exists(path) and not os.path.isfile(path):  # a pipe or a device is written to, not replaced
        with open(path, "w", encoding="utf-8") as device:
            yield device
        return
    target = Path(path).resolve()
    partial = target.with_name(f".lazyctrl-{secrets.token_hex(4)}.part")
    try:
        with ExitStack() as stack:
            file: io.BufferedWriter | gzip.GzipFile = stack.enter_context(open(partial, "xb"))
            if os.fspath(path).lower().endswith(".gz"):
                file = stack.enter_context(gzip.GzipFile("", "wb", 3, file, mtime=0))
            yield stack.enter_context(io.TextIOWrapper(file, "utf-8", newline=""))
        if target.exists():
            shutil.copymode(target, partial)
        partial.replace(target)
    except OSError as error:
        if error.filename == str(partial):
            error.filename = os.fspath(path)
        raise
    finally:
        partial.unlink(missing_ok=True)


def write_flows(file: IO[str], endpoints: Sequence[str], batches: Iterable[Flows]) -> int:
    """Writes `time,src,dst,weight,bytes`, less what the flows lack, and returns the number of rows."""
    cells: list[str] = []
    rows = 0
    for batch in batches:
        cells += map(guard, endpoints[len(cells) :])
        columns = {
            "time": None if batch.time is None else _numbers(batch.time, "{:.6f}"),
            "src": [cells[index] for index in batch.src.tolist()],
            "dst": [cells[index] for index in batch.dst.tolist()],
            "weight": _numbers(batch.weight),
            "bytes": None if batch.bytes is None else _numbers(batch.bytes),
        }
        present = {name: column for name, column in columns.items() if column}
        if present and not rows:
            file.write(",".join(present) + "\n")
        file.write("".join([",".join(row) + "\n" for row in zip(*present.values(), strict=True)]))
        rows += len(batch)
    if not rows:
        file.write("src,dst,weight\n")
    return rows


def _numbers(values: Floats, form: str = "{!r}") -> list[str]:
    if ((values == np.floor(values)) & (np.abs(values) < 2**53)).all():
        return list(map(str, values.astype(np.int64).tolist()))
    if np.isnan(values).any() or form == "{!r}":
        return [repr(value).removesuffix(".0").replace("nan", "") for value in values.tolist()]
    return list(map(form.format, values.tolist()))


def write_pairs(file: IO[str], matrix: "Matrix") -> int:
    """Writes `src,dst,weight` for each pair, or for each of its directions if the matrix has them.

    An idle switch is kept, as a pair with itself of weight 0.
    """
    entries = matrix.entries()
    idle = np.flatnonzero(np.diff(matrix.weights.indptr) == 0).astype(np.int32)
    busy = Flows(None, entries.row, entries.col, entries.data)
    pairs = Flows.join([busy, Flows(None, idle, idle, np.zeros(len(idle)))])
    return write_flows(
        file, matrix.names, (pairs[at : at + BATCH_ROWS] for at in range(0, len(pairs), BATCH_ROWS))
    )


def write_metis(file: IO[str], matrix: "Matrix") -> int:
    """Vertex i is `matrix.names[i - 1]`. METIS has only whole weights, so others are refused."""
    weights = matrix.weights
    if (wrong := weights.data[weights.data != np.floor(weights.data)]).size:
        raise ValueError(f"METIS weights are whole numbers, and one pair has {wrong[0]:g}: use --to pairs")
    file.write(f"{len(matrix.names)} {weights.nnz // 2} 001\n")
    for start, end in zip(weights.indptr[:-1], weights.indptr[1:], strict=True):
        edges = zip(weights.indices[start:end].tolist(), weights.data[start:end].tolist(), strict=True)
        file.write(" ".join(f"{other + 1} {weight:.0f}" for other, weight in edges) + "\n")
    return int(weights.nnz // 2)


def write_hosts(file: IO[str], endpoints: Iterable[str], placement: Placement) -> None:
    file.write("host,switch,tenant\n")
    for host in endpoints:
        switch, tenant = placement.site(host)
        file.write(f"{guard(host)},{guard(switch)},{tenant}\n")
