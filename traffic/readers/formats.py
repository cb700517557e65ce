"""Tells a file's format from its content, and opens it as a trace."""

import os
import re
from functools import partial
from itertools import islice
from typing import Any

from ..endpoints import Endpoints
from ..flows import Flows
from ..generate.curves import is_curve_header, parse_curve
from ..text.options import ReadOptions
from ..text.source import Source
from ..trace import Notes, Reader, Trace
from .capture import capture_format, read_capture
from .cells import to_flows
from .coflow import read_coflow
from .jsonlog import json_cells, json_format
from .layout import find_layout
from .metis import read_metis
from .table import TableReader

CURVE = "hourly-curve"
_HEAD_LINES = 200


def open_trace(path: str | os.PathLike[str], **options: Any) -> Trace:
    """Opens a capture, flow log, CSV or graph. `options` are the fields of `ReadOptions`."""
    chosen = ReadOptions(**options)
    source = Source(path, chosen.encoding)
    try:
        format, reader = _detect(source, chosen)
    except ValueError as error:
        raise ValueError(f"{source.name}: {error}") from None
    return Trace(source.name, format, reader, multicast=chosen.multicast)


def _detect(source: Source, options: ReadOptions) -> tuple[str, Reader]:
    if format := capture_format(source.head()):
        return format, partial(read_capture, source, options.idle_timeout)
    if options.format in ("pcap", "pcapng"):
        raise ValueError("this does not start as a pcap or pcapng capture does")
    lines = [line for _, line in islice(source.numbered_lines(Notes()), _HEAD_LINES)]
    if not any(map(str.strip, lines)):
        raise ValueError("the file is empty")
    format = options.format or _text_format(lines, bool(options.columns))
    if format == "metis":
        return format, partial(read_metis, source)
    if format == "coflow":
        return format, partial(read_coflow, source)
    if format in ("json", "zeek-json"):
        return json_format(lines), partial(
            to_flows, partial(json_cells, source, options.columns), ",", options
        )
    try:
        layout = find_layout(lines, options.columns)
    except ValueError:
        if options.columns or not any(map(is_curve_header, lines[:10])):
            raise
        return CURVE, partial(_count_hours, source)
    return layout.format, partial(
        to_flows,
        lambda notes: iter(TableReader(source, layout, options.columns, notes)),
        layout.delimiter,
        options,
    )


def _count_hours(source: Source, _: Endpoints, notes: Notes) -> list[Flows]:
    notes.records = len(parse_curve(source))
    return []


def _text_format(lines: list[str], has_columns: bool) -> str:
    first, *rest = [line.strip() for line in lines if line.strip() and line.lstrip()[0] != "%"] or ["0 0"]
    if any(re.match(r'\{\s*("|$)|\[\s*(\{|\]|$)', line) for line in [first, *rest[:1]]):
        return "json"
    if has_columns or not re.fullmatch(r"\d+(\s+\d+){1,3}", first):
        return "csv"
    return "coflow" if any(re.fullmatch(r"[\d\s.]+ \d+:[\d\s.:eE+]+", line) for line in rest[:3]) else "metis"
