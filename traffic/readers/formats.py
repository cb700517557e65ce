"""Tells a file's format from its content."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

from ..captures.pcap import capture_format
from ..endpoints import Endpoints
from ..exporters import argus, flowtools, hubble, nfdump, sflowtool
from ..flows import Flows
from ..generate.curves import is_curve_header, parse_curve
from ..text.options import ReadOptions
from ..text.source import Source
from ..trace import Notes, Reader
from .cells import Cells
from .coflow import read_coflow
from .jsonlog import check_keys, json_cells, json_format
from .layout import Layout, continues, guessed_layout, headed_layout, is_by_position
from .matrix import Grid, bare_grid, labelled_grid, read_grid
from .metis import read_metis
from .records import Entry, Keys, record_cells
from .table import TableReader

CURVE = "hourly-curve"
_HEAD_LINES = 200
_LINE_FORMS: list[tuple[str, Callable[[list[str]], bool], Callable[[Source, Notes], Iterator[Entry]]]] = [
    ("sflowtool", sflowtool.is_lines, sflowtool.line_records),
    ("sflowtool", sflowtool.is_blocks, sflowtool.block_records),
    ("nfdump", nfdump.is_pipe, nfdump.pipe_records),
    ("nfdump", nfdump.is_raw, nfdump.raw_records),
    ("flow-tools", flowtools.is_two_lines, flowtools.two_line_records),
    ("hubble", hubble.is_compact, hubble.compact_records),
]


class Empty(ValueError):
    """As a log is, just after it has been rotated."""


@dataclass(frozen=True)
class Opened:
    """A file gives `cells`, or has a `reader` of its own, or with neither is a capture."""

    source: Source
    format: str
    cells: Callable[[Notes], Iterator[Cells]] | None = None
    reader: Reader | None = None
    layout: Layout | None = None


def detect(source: Source, options: ReadOptions, earlier: Layout | None = None) -> Opened:
    """`earlier` is the layout of the file before, of which this one may be a later part."""
    if format := capture_format(source.head()):
        return Opened(source, format)
    if options.format in ("pcap", "pcapng"):
        raise ValueError("this does not start as a pcap or pcapng capture does")
    lines, is_whole = source.head_lines(_HEAD_LINES)
    if not any(map(str.strip, lines)):
        raise Empty("the file is empty") if is_whole else ValueError("the file starts with only empty lines")
    named, format = options.columns, options.format
    data = [line.strip() for line in lines if line.strip() and line.lstrip()[0] != "%"] or ["0 0"]
    is_json = any(re.match(r'\x1e?(\{\s*("|$|\})|\[\s*(\{|\]|$))', line) for line in data[:2])
    if format in ("json", "zeek-json", "azure") or (is_json and format in (None, "hubble", "sflowtool")):
        format = json_format(lines)
        check_keys(source, format, named)
        return Opened(source, format, partial(json_cells, source, format, named))
    printed = [line.replace("\u00a0", " ") for line in lines]
    for name, is_form, records in () if is_by_position(named) else _LINE_FORMS:
        if format in (None, name) and is_form(printed):
            return Opened(source, name, partial(_line_cells, source, records, options))
    is_graph = re.fullmatch(r"\d+(\s+\d+){1,3}", data[0]) is not None
    may_be_matrix = format == "matrix" or not (format or named or (is_graph and len(data) > 4))
    if may_be_matrix and (grid := _grid(lines, is_whole, is_certain=bool(format))):
        return Opened(source, "matrix", reader=partial(read_grid, source, grid, options))
    if is_graph and not (format or named):
        is_coflow = any(re.fullmatch(r"[\d\s.]+ \d+:[\d\s.:eE+]+", line) for line in data[1:4])
        format = "coflow" if is_coflow else "metis"
    if format in ("metis", "coflow"):
        return Opened(
            source, format, reader=partial(read_metis if format == "metis" else read_coflow, source)
        )
    layout = None
    if format != "csv":
        layout = argus.printed_layout(printed, named) or nfdump.printed_layout(printed, named)
    return _table(source, lines, named, layout or headed_layout(lines, named), earlier)


def _grid(lines: list[str], is_whole: bool, is_certain: bool) -> Grid | None:
    if not is_certain:
        return labelled_grid(lines) or (
            bare_grid(lines, is_whole) if not headed_layout(lines[:20], {}) else None
        )
    if grid := labelled_grid(lines) or bare_grid(lines, is_whole, True) or labelled_grid(lines, True):
        return grid
    raise ValueError("this is no matrix: that has as many rows of numbers as columns, or names for both")


def _table(
    source: Source, lines: list[str], named: Mapping[str, str], layout: Layout | None, earlier: Layout | None
) -> Opened:
    if not layout and earlier and earlier.header and continues(earlier, lines):
        layout = replace(earlier, start=1, warning="there is no header, so that of the file before was taken")
    try:
        chosen = layout or guessed_layout(lines, named)
    except ValueError:
        if named or not any(map(is_curve_header, lines[:10])):
            raise
        return Opened(source, CURVE, reader=partial(_count_hours, source))
    return Opened(
        source, chosen.format, lambda notes: iter(TableReader(source, chosen, named, notes)), layout=chosen
    )


def _line_cells(
    source: Source, records: Callable[[Source, Notes], Iterator[Entry]], options: ReadOptions, notes: Notes
) -> Iterator[Cells]:
    return record_cells(Keys(options.columns).rows(records(source, notes), notes), notes)


def _count_hours(source: Source, _: Endpoints, notes: Notes) -> list[Flows]:
    notes.records += len(parse_curve(source))
    return []
