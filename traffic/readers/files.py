"""Opens a file, several files, or a folder of rotated ones, as one trace."""

import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np

from ..captures.reader import read_captures
from ..endpoints import Endpoints
from ..flows import Flows
from ..text.options import ReadOptions
from ..text.source import Source, UnknownKind, each_file
from ..text.texts import decode
from ..trace import Notes, Reader, Trace
from .cells import Cells, to_flows
from .formats import CURVE, Empty, Opened, detect
from .guess import is_address

Path = str | os.PathLike[str]
_MOST_FILES = 100_000
_NO_TRAFFIC = "file that holds no traffic"


def open_trace(path: Path | Iterable[Path], **options: Any) -> Trace:
    """Opens captures, flow logs, tables or graphs. `options` are the fields of `ReadOptions`."""
    chosen = ReadOptions(**options)
    paths = [os.fspath(one) for one in ([path] if isinstance(path, str | os.PathLike) else path)]
    if not paths:
        raise ValueError("no file was named")
    files: list[Opened] = []
    left_out: list[tuple[str, str]] = []
    seen: set[object] = set()
    refusal = ""
    for one in paths:
        is_folder = os.path.isdir(one)
        found: list[Opened] = []
        for name in _without_zeeks_others(files_in(one), left_out) if is_folder else [one]:
            if (identity := _identity(name)) in seen:
                left_out.append(("file that was named twice", name))
                continue
            seen.add(identity)
            source = Source(name, chosen.encoding)
            earlier = next((file.layout for file in (found or files)[-1:]), None)
            try:
                found.append(detect(source, chosen, earlier))
            except ValueError as error:
                if isinstance(error, Empty) and (is_folder or len(paths) > 1):
                    left_out.append(("empty file", name))
                elif isinstance(error, UnknownKind) and is_folder:
                    left_out.append((_NO_TRAFFIC, name))
                    refusal = refusal or f"{source.name}: {error}"
                else:
                    raise ValueError(f"{source.name}: {error}") from None
        files += _of_one_kind(one, found, left_out) if is_folder else found
    if not files:
        raise ValueError(refusal or f"{paths[0]}: there is no file with anything in it")
    name = "standard input" if paths[0] == "-" else paths[0]
    name += f" and {len(paths) - 1:,} more" * (len(paths) > 1)
    format = "+".join(dict.fromkeys(file.format for file in files))
    return Trace(name, format, partial(_read, files, left_out, chosen), multicast=chosen.multicast)


def files_in(path: str) -> list[str]:
    """A folder's files at any depth, but for hidden ones, with log.2 before log.10. Else the path itself."""
    if not os.path.isdir(path):
        return [path]

    def fail(error: OSError) -> None:
        raise error

    names: list[str] = []
    for folder, inner, files in os.walk(path, onerror=fail):
        inner[:] = [name for name in inner if not name.startswith(".") and name != "__MACOSX"]
        names += filter(os.path.isfile, (os.path.join(folder, name) for name in files if name[0] != "."))
        if len(names) > _MOST_FILES:
            raise ValueError(f"{path}: this folder has more than {_MOST_FILES:,} files")
    return sorted(names, key=lambda name: (re.sub(r"\d+", lambda digits: digits[0].zfill(30), name), name))


def _identity(name: str) -> object:
    return name if name == "-" else os.stat(name)[1:3]  # its inode and its device


def _without_zeeks_others(names: list[str], left_out: list[tuple[str, str]]) -> list[str]:
    """Its logs of DNS, HTTP and the rest name the same connections again."""
    conn = {name for name in names if re.match(r"conn[.-](?!summary)", os.path.basename(name))}
    if not any(b"orig_h" in Source(name).head() for name in sorted(conn)[:3]):
        return names
    left_out += (("file beside Zeek's conn logs", name) for name in names if name not in conn)
    return [name for name in names if name in conn]


def _of_one_kind(folder: str, files: list[Opened], left_out: list[tuple[str, str]]) -> list[Opened]:
    """A folder may also hold notes, or what was once converted from the rest."""
    judged = [(file, _is_surely_traffic(file)) for file in files]
    if sure := [file for file, is_sure in judged if is_sure]:
        left_out += ((_NO_TRAFFIC, file.source.name) for file, is_sure in judged if not is_sure)
        files = sure
    kinds = {file.format.removesuffix("ng").removesuffix("-json"): file for file in reversed(files)}
    if len(kinds) > 1:
        found = ", ".join(
            f"{file.format} ({os.path.relpath(file.source.name, folder)})" for file in kinds.values()
        )
        raise ValueError(f"{folder}: these files are of several kinds, {found}: name those to read")
    return files


def _is_surely_traffic(file: Opened) -> bool:
    """Any few lines of two or three words pass for a table with no header."""
    if not file.layout or file.layout.header or not file.cells:
        return file.format != CURVE
    cells = next(file.cells(Notes()), None)
    ends = file.layout.columns.src[0], file.layout.columns.dst[0]
    return file.format != "csv" or bool(
        cells
        and (cells.columns.time or all(any(map(is_address, decode(cells.at[end][:20]))) for end in ends))
    )


def _read(
    files: list[Opened],
    left_out: list[tuple[str, str]],
    options: ReadOptions,
    endpoints: Endpoints,
    notes: Notes,
) -> Iterator[Flows]:
    for reason, name in left_out:
        notes.skip(reason, name)
    first: Flows | None = None
    for name, reader in _readers(files, options):
        notes.file = name if len(files) + len(left_out) > 1 else ""
        for batch in filter(len, reader(endpoints, notes)):
            first = first or batch[:1]
            yield _like(first, batch, notes)
    notes.file = ""


def _readers(files: list[Opened], options: ReadOptions) -> Iterator[tuple[str, Reader]]:
    """Files of a kind are read as one, so that the dates and the numbers of each can settle the others'."""

    def kind(file: Opened) -> str:
        return "own" if file.reader else f"{file.format} {_delimiter(file)}" if file.cells else "capture"

    order = list(dict.fromkeys(map(kind, files)))
    for _, members in groupby(sorted(files, key=lambda file: order.index(kind(file))), kind):
        one, *_ = group = list(members)
        if one.cells:
            yield one.source.name, partial(to_flows, partial(_cells, group), _delimiter(one), options)
        elif one.reader:
            yield from ((file.source.name, file.reader) for file in group if file.reader)
        else:
            yield one.source.name, partial(read_captures, [file.source for file in group], options)


def _delimiter(file: Opened) -> str | None:
    return file.layout.delimiter if file.layout else ","


def _cells(files: list[Opened], notes: Notes) -> Iterator[Cells]:
    for _, file in zip(each_file([file.source for file in files], notes), files, strict=True):
        assert file.cells
        yield from file.cells(notes)


def _like(first: Flows, batch: Flows, notes: Notes) -> Flows:
    """All batches of a trace have the same columns."""
    if (first.time is None) != (batch.time is None):
        has = "times, and those before have none" if first.time is None else "no times, and those before have"
        raise ValueError(f"these flows have {has}: read the files apart")
    if first.bytes is None and batch.bytes is not None:
        notes.warn("its bytes were left out, since the first file has none")
        return replace(batch, bytes=None)
    if first.bytes is not None and batch.bytes is None:
        return replace(batch, bytes=np.full(len(batch), np.nan))
    return batch
