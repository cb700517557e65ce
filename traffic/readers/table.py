"""Reads the rows of a delimited file: CSV of any dialect, Zeek, nfdump and VPC flow logs."""

from collections.abc import Iterator, Mapping

import numpy as np

from ..text.aligned import Splitter
from ..text.delimited import split_rows, whole_rows
from ..text.source import Source
from ..text.texts import characters, cut_columns, encode
from ..text.times import is_date
from ..trace import Notes
from .cells import Cells
from .layout import Layout, header_layout

_NFDUMP_ENDINGS = ("summary", "no matching flows", "no matched flows")


class TableReader:
    """One pass over a table. Logs joined end to end repeat their headers, or change them."""

    def __init__(self, source: Source, layout: Layout, named: Mapping[str, str], notes: Notes) -> None:
        self._source, self._layout, self._named, self._notes = source, layout, named, notes
        self._summary_rows = 0

    def __iter__(self) -> Iterator[Cells]:
        if self._layout.warning:
            self._notes.warn(self._layout.warning)
        start = self._layout.start
        runs = ((max(n, start), lines[max(start - n, 0) :]) for n, lines in self._source.lines(self._notes))
        for first, lines in runs if self._layout.split else whole_rows(runs):
            if not any(line.strip(" \t,;|") for line in lines):
                continue
            if self._layout.split:
                yield from self._printed(first, lines, self._layout.split)
            elif cells := self._all_at_once(first, lines):
                yield cells
            else:
                yield from self._row_by_row(first, lines)

    def _printed(self, first: int, lines: list[str], split: Splitter) -> Iterator[Cells]:
        places, rows = [], []
        for place, line in enumerate(lines):
            if isinstance(row := split(line) if line.strip() else "", str):
                if row:
                    self._notes.skip(row, f"line {first + place}", line)
            elif len(row) != self._layout.width:
                reason = f"{'more' if len(row) > self._layout.width else 'fewer'} cells than the header"
                self._notes.skip(reason, f"line {first + place}", line)
            elif not self._is_header(row[self._layout.columns.src[0]]):
                places.append(place)
                rows.append(row)
        return self._gathered(first, lines, places, rows)

    def _gathered(
        self, first: int, lines: list[str], places: list[int], rows: list[list[str]]
    ) -> Iterator[Cells]:
        columns = self._layout.columns
        if rows:
            at = {place: encode([row[place] for row in rows]) for place in columns.used}
            yield Cells([first + place for place in places], [lines[place] for place in places], columns, at)

    def _all_at_once(self, first: int, lines: list[str]) -> Cells | None:
        """The quick way, for lines that are all plain rows of the right width."""
        layout = self._layout
        if self._summary_rows or not (
            at := cut_columns(lines, layout.delimiter or " ", layout.width, layout.columns.used)
        ):
            return None
        text = "\n" + "\n".join(lines)
        if ("#" in text and "\n#" in text) or (layout.format == "nfdump" and "Summary" in text):
            return None
        if layout.delimiter is None and ("  " in text or "\t" in text):
            return None
        sources = at[layout.columns.src[0]]
        if layout.header and (sources == layout.header[layout.columns.src[0]].encode()).any():
            return None
        if not all(
            lines[row].strip(' \t,;|"')
            for row in np.flatnonzero(characters(sources)[:, 0] <= ord(" ")).tolist()
        ):
            return None
        return Cells(range(first, first + len(lines)), lines, layout.columns, at)

    def _is_header(self, source_cell: str) -> bool:
        layout = self._layout
        return bool(layout.header) and source_cell.strip() == layout.header[layout.columns.src[0]].strip()

    def _row_by_row(self, first: int, lines: list[str]) -> Iterator[Cells]:
        places: list[int] = []
        rows: list[list[str]] = []
        for place, row in split_rows(lines, self._layout.delimiter):
            line = lines[place]
            if row is None:
                self._notes.skip("quote that never closes", f"line {first + place}", line)
            elif self._is_plain(line, row):
                places.append(place)
                rows.append(row)
            elif changed := self._new_header(first + place, line, row):
                yield from self._gathered(first, lines, places, rows)
                places, rows, self._layout = [], [], changed
            elif self._mend(first + place, line, row):
                places.append(place)
                rows.append(row)
        yield from self._gathered(first, lines, places, rows)

    def _is_plain(self, line: str, row: list[str]) -> bool:
        if len(row) != self._layout.width or line[0] == "#" or self._summary_rows:
            return False
        source = row[self._layout.columns.src[0]]
        return bool(source.strip()) and not self._is_header(source)

    def _new_header(self, number: int, line: str, row: list[str]) -> Layout | None:
        old = self._layout
        if not old.header or old.header[old.columns.src[0]].strip() not in map(str.strip, row):
            return None
        new = header_layout(number, line, self._named)
        if new and any(
            bool(getattr(new.columns, role)) != bool(getattr(old.columns, role)) for role in ("time", "bytes")
        ):
            raise ValueError(
                f"line {number} starts a table with other columns: read the two as separate files"
            )
        return new

    def _mend(self, number: int, line: str, row: list[str]) -> bool:
        """Whether an odd row holds a flow, once mended in place. One that is lost is counted."""
        layout = self._layout
        if not any(map(str.strip, row)):
            return False
        opening = next(filter(None, map(str.strip, row))).lower()
        if layout.format == "nfdump" and opening.startswith(_NFDUMP_ENDINGS):
            # "Summary" is followed by a small table of totals.
            self._summary_rows = 2 * (opening == "summary")
            return False
        if self._summary_rows and sum(map(bool, row)) <= 8:
            self._summary_rows -= 1
            return False
        self._summary_rows = 0
        for place in layout.columns.time[:1] if len(row) == layout.width + 1 else ():
            # tshark does not quote the comma in "Mar 18, 2011 19:06:07".
            if is_date(date := ", ".join(row[place : place + 2])) and not is_date(row[place]):
                row[place : place + 2] = [date]
        if line.startswith("#"):
            if layout.format == "zeek":
                return False
            reason = "comment"
        elif any(map(str.strip, row[layout.width :])):
            reason = "more cells than the header"
        elif len(row) < layout.width and (layout.format != "csv" or layout.delimiter is None):
            reason = "fewer cells than the header"
        else:
            row += [""] * (layout.width - len(row))
            return True
        self._notes.skip(reason, f"line {number}", line)
        return False
