"""The table that Argus's `ra` prints without -c: a port is joined to its address, and flags have blanks."""

import re
from collections.abc import Mapping
from functools import partial

from ..readers.cells import ABOUT_EXPORTER
from ..readers.guess import NUMBER, is_address
from ..readers.layout import Layout
from ..text.aligned import split_aligned
from ..text.columns import find_columns
from ..text.times import is_date

_DEFAULT = "StartTime Flgs Proto SrcAddr Sport Dir DstAddr Dport TotPkts TotBytes State"
_DIRECTION = re.compile(r"<?[-?|o]>?|<>|who|tel|is-at")
_DEFAULT_ROW = re.compile(
    r"\s*[\d:./ T-]{8,30} .{0,14} [a-z][\w-]* +(\S+) +(?:<?[-?]>|<[-?]|who) +(\S+) +\d+ +\d+ +\w+\s*"
)
_TIME_END = re.compile(r"(\d|\dZ| [AP]M)$")
_ADDRESS = re.compile(r"(\d+(?:\.\d+){3}|[^.]*:[^.]*)(?:\..*)?")
_WITH_PORTS = {"tcp", "udp", "icmp", "sctp", "rtp", "rtcp", "udt", "esp", "6", "17"}


def printed_layout(lines: list[str], named: Mapping[str, str]) -> Layout | None:
    for number, line in enumerate(lines[:20], 1):
        words = line.split()
        if (
            "SrcAddr" in words
            and "DstAddr" in words
            and "\t" not in line
            and len(words) == len(re.split(r"[ ,;|]+", line.strip()))
        ):
            return _layout(line, number + 1, named)
        if (
            len(line) < 300
            and (row := _DEFAULT_ROW.fullmatch(line))
            and ":" not in row[1][-6:]
            and is_address(_host(row[1], True))
        ):
            return _layout(_DEFAULT, 1, named)
    return None


def _layout(line: str, start: int, named: Mapping[str, str]) -> Layout | None:
    header = line.split()
    columns = find_columns(header, named)
    split = partial(_split, header, [word.span() for word in re.finditer(r"\S+", line)])
    if columns is None:
        return None
    return Layout("argus", None, len(header), columns, start, tuple(header), "", split)


def _split(header: list[str], spans: list[tuple[int, int]], line: str) -> list[str] | str:
    words = line.split()
    if words == header:
        return ""
    if "man" in words[:6]:
        return ABOUT_EXPORTER
    ends = header.index("SrcAddr"), header.index("DstAddr")
    row = _around_arrow(header, words) if "Dir" in header else split_aligned(spans, (), line)
    if isinstance(row, list) and len(row) == len(header):
        has_ports = "Proto" not in header or row[header.index("Proto")] in _WITH_PORTS
        for end, port in zip(ends, ("Sport", "Dport"), strict=True):
            row[end] = _host(row[end], has_ports and port in header)
    return row


def _around_arrow(header: list[str], words: list[str]) -> list[str] | str:
    """The arrow is between the ends, however the columns before it have shifted."""
    arrows = (at for at in range(len(words) - 2, 0, -1) if _DIRECTION.fullmatch(words[at]))
    if (at := next(arrows, None)) is None:
        return "line that is not a flow"
    src, dst = header.index("SrcAddr"), header.index("DstAddr")
    before, after = words[: at - 1], words[at + 2 :]
    if after and "Dport" in header and len(after) == len(header) - dst - 1:  # a port of its own
        before, after = words[: at - 2] if words[at - 1].isalnum() else before, after[1:]
    row = [""] * len(header)
    row[src], row[dst] = words[len(before)], words[at + 1]
    # A flag after the time would pass for a zone.
    dates = (" ".join(before[:count]) for count in (4, 3, 2, 1) if _TIME_END.search(" ".join(before[:count])))
    if src:
        row[src - 1] = "".join(before[-1:])
        row[0] = next((one for one in dates if is_date(one) or NUMBER.fullmatch(one)), row[0])
    first = dst + 1 + ("Dport" in header)
    row[first : first + len(after)] = after
    return row[: len(header)]


def _host(cell: str, has_port: bool) -> str:
    if address := _ADDRESS.fullmatch(cell):
        return address[1]
    return cell.rpartition(".")[0] or cell if has_port else cell
