"""Guesses the columns of a table that has no header, and checks each guess against its first rows."""

import ipaddress
import re
from collections.abc import Mapping

from ..text.numerals import bare_number, whole_number
from ..text.ports import SERVICES, without_port
from ..text.times import is_date

NUMBER = re.compile(r"[+-]?[\d.,]*\d([eE][+-]?\d+)?")
_EPOCH = re.compile(r"(1\d{9}|[6-9]\d{8}(?=\.)|2[01]\d{8})([.,]\d+|\d{3}|\d{6}|\d{9})?")
_FRACTION = re.compile(r"^\d+[.,]\d+$|:\d\d[.,]\d")
_MAC = re.compile(r"([0-9a-fA-F]{2}[:-]){5}[0-9a-fA-F]{2}")
_ENI = re.compile(r"eni-\w+")
_UNSET = {"0.0.0.0", "::", "00:00:00:00:00:00", "", "-"}
_SHORTEST_PACKET, _LONGEST_PACKET = 28, 65535

Rows = list[list[str]]


def guess_columns(rows: Rows, named: Mapping[str, str]) -> tuple[str, dict[str, int]]:
    """The format, and a place for each role. Raises ValueError on a doubt that `named` does not settle."""
    aws = any(_ENI.fullmatch(cell) for row in rows for cell in row)
    for row in rows:
        if aws and (guess := aws_default(row)):
            return "aws-vpc", guess
        if len(row) >= 20 and all(map(is_date, row[:2])) and all(map(is_address, row[3:5])):
            return "nfdump", {"src": 3, "dst": 4, "time": 0, "bytes": 12}
    if "src" in named and "dst" in named:
        return "aws-vpc" if aws else "csv", {}
    used = [at for at in range(len(rows[0]) if rows else 0) if any(row[at] for row in rows)]
    for row in sorted(rows, key=_oddness):
        ends = [at for at in used if is_address(row[at])]
        times = [at for at in used if is_time(row[at])]
        others = [at for at in used if at not in times[:1]]
        guess = {"time": times[0]} if times else {}
        if len(ends) < 2 and len(others) <= 3 and not aws:
            words = [at for at in others if not _is_number(row[at])]
            ends = words if len(words) == 2 else others[:2] if not words or len(others) == 2 else []
        if len(ends) >= 2:
            rest = [at for at in others if at not in ends]
            src, dst = _two_of(ends, rows, guess) if len(ends) > 2 else ends
            guess = {"src": src, "dst": dst, **guess}
            if len(rest) == 1 and _is_number(row[rest[0]]) and str(rest[0] + 1) not in named.values():
                if rest[0] < dst:
                    guess.setdefault("time", rest[0])
                elif "weight" not in named:
                    guess[_amount(rest[0], rows, guess) if is_address(row[src]) else "weight"] = rest[0]
            return "aws-vpc" if aws else "csv", guess
    return "csv", {}


def _oddness(row: list[str]) -> tuple[bool, bool, bool]:
    """The guess is made from a row with no gap in it, if there is one."""
    has_ends = sum(map(is_address, row)) >= 2
    return not has_ends, has_ends and not any(map(is_time, row)), has_ends and not _is_number(row[-1])


def _is_number(cell: str) -> bool:
    return bool(NUMBER.fullmatch(bare_number(cell)))


def is_time(cell: str) -> bool:
    return is_date(cell) or bool(_EPOCH.fullmatch(bare_number(cell)))


def _flag(guess: Mapping[str, int]) -> str:
    return "--columns " + ",".join(f"{role}={at + 1}" for role, at in guess.items())


def _two_of(places: list[int], rows: Rows, guess: Mapping[str, int]) -> list[int]:
    """Logs also have the addresses of the exporter and the next hop, MACs, and copies from before NAT."""
    columns: dict[tuple[str, ...], int] = {}
    for place in places:
        columns.setdefault(tuple(without_port(row[place]) for row in rows), place)
    left = {place: set(cells) for cells, place in columns.items() if not _UNSET.issuperset(cells)}
    if len(ips := {at: cells for at, cells in left.items() if not any(map(_MAC.fullmatch, cells))}) >= 2:
        left = ips
    if len(left) > 2:
        # An exporter's address is in every row, and in no other column.
        varied = {at: cells for at, cells in left.items() if len(cells) > 1}
        hosts = set().union(*varied.values())
        if len(varied) == 2 and all(at in varied or hosts.isdisjoint(cells) for at, cells in left.items()):
            one, other = varied.values()
            # Beside a fixed source, a next hop would vary too, but little.
            left = varied if one & other or min(len(one), len(other)) > 2 else left
    if len(left) == 2:
        return list(left)
    places = list(left) if len(left) > 2 else places
    raise ValueError(
        f"there is no header, and columns {', '.join(str(at + 1) for at in places)} all hold addresses:"
        f" say which are the ends, as in {_flag({'src': places[0], 'dst': places[1], **guess})}"
    )


def _amount(place: int, rows: Rows, guess: Mapping[str, int]) -> str:
    """The number after a pair of hosts is its "weight", unless each row is a packet and it is "bytes"."""
    values = {whole_number(row[place]) for row in rows if _is_number(row[place])}
    are_ports = len(rows) > 1 and values <= SERVICES
    if not (are_ports or all(value and _SHORTEST_PACKET <= value <= _LONGEST_PACKET for value in values)):
        return "weight"
    times = [bare_number(row[guess["time"]]) for row in rows] if "time" in guess else []
    if not are_ports and any(map(_FRACTION.search, times)):
        return "bytes"  # totals are not timed to a fraction of a second
    if not (are_ports or times) and len({(row[guess["src"]], row[guess["dst"]]) for row in rows}) == len(
        rows
    ):
        return "weight"  # a list of totals has each pair once
    raise ValueError(
        f"there is no header, and column {place + 1} may be a number of flows, a size or a port:"
        f" give --columns weight={place + 1}, or --columns weight= to count each row as one flow"
    )


def aws_default(row: list[str]) -> dict[str, int]:
    """The default record of a VPC flow log. An export from CloudWatch puts a time before it."""
    for shift in (0, 1):
        cells = row[shift:]
        if (
            len(cells) >= 14
            and _ENI.fullmatch(cells[2])
            and _EPOCH.fullmatch(cells[10])
            and all(cell == "-" or is_address(cell) for cell in cells[3:5])
        ):
            return {"src": shift + 3, "dst": shift + 4, "bytes": shift + 9, "time": shift + 10}
    return {}


def argus_protocol(rows: Rows, src: int) -> tuple[int, ...]:
    """Argus has the protocol before the source, and an arrow after the source's port."""
    is_argus = src > 0 and any(row[src + 2 : src + 3] in (["->"], ["<->"]) for row in rows)
    return (src - 1,) if is_argus else ()


def is_address(cell: str) -> bool:
    try:
        ipaddress.ip_address(without_port(cell))
    except ValueError:
        return bool(_MAC.fullmatch(cell))
    return True
