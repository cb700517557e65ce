"""The host map: a file of `host,switch,tenant` rows."""

import ipaddress
import os
import re
from collections.abc import Iterator
from itertools import count

from .endpoints import as_seen, canonical
from .placement import MOST_TENANTS, Site
from .text.columns import plain
from .text.delimited import DELIMITERS, split_line, split_rows, unguard
from .text.source import Source
from .trace import Notes

_HEADERS = (
    "host ip ipaddress address addr endpoint subnet prefix cidr network hostname vm mac name",
    "switch edge tor rack hypervisor chassis node switchname switchid",
    "tenant tenantid vni vlan vlanid project",
)


def read_hosts(path: str | os.PathLike[str], encoding: str | None = None) -> dict[str, Site]:
    """Any fault in a map is an error: a host that is silently left out would end up on another switch."""
    source = Source(path, encoding)
    try:
        return _sites(list(_rows([line for _, line in source.numbered_lines(Notes())])))
    except ValueError as error:
        raise ValueError(f"{source.name}: {error}") from None


def _rows(lines: list[str]) -> Iterator[tuple[int, str, str, str]]:
    lines = [line if not line.lstrip().startswith("#") else "" for line in lines]
    start, delimiter, places = _layout(lines)
    for at, row in split_rows(lines[start:], delimiter):
        if row is None:
            raise ValueError(f"line {start + at + 1} has a quote that never closes")
        cells = [unguard(cell.strip()) for cell in row]
        if any(cells):
            host, switch, tenant = (cells[place] if 0 <= place < len(cells) else "" for place in places)
            yield start + at + 1, canonical(host), as_seen(switch), as_seen(tenant)


def _layout(lines: list[str]) -> tuple[int, str | None, list[int]]:
    for number, line in enumerate(lines[:50], 1):
        for delimiter in DELIMITERS:
            header = list(map(plain, split_line(line, delimiter)))
            places = [
                next((header.index(name) for name in names.split() if name in header), -1)
                for names in _HEADERS
            ]
            if min(places[:2]) >= 0 and (delimiter or len(header) <= 3):
                return number, delimiter, places
    first = next(filter(str.strip, lines), "")
    delimiter = next((mark for mark in DELIMITERS if mark and mark in first), None)
    if {"host", "switch", "tenant"} & set(map(plain, split_line(first, delimiter))):
        raise ValueError(f"the header {first[:60]!r} needs both a host and a switch column")
    return 0, delimiter, [0, 1, 2]


def _sites(rows: list[tuple[int, str, str, str]]) -> dict[str, Site]:
    if not rows:
        raise ValueError("the host map lists no hosts")
    labels = dict.fromkeys(tenant for *_, tenant in rows)
    tenants = {label: int(float(label or 1)) for label in labels if re.fullmatch(r"-?\d{1,20}(\.0)?|", label)}
    numbered = set(tenants.values())
    spare = (number for number in count(1) if number not in numbered)
    tenants |= {label: next(spare) for label in labels if label not in tenants}
    sites: dict[str, Site] = {}
    for number, host, switch, tenant in rows:
        if not host or not switch:
            raise ValueError(
                f"line {number} lacks a host or a switch: a row is `host,switch` or `host,switch,tenant`"
            )
        misspelt = re.fullmatch(r"\d+([., ]\d+)+([eE]\+?\d+)?", tenant) and not tenant.endswith(".0")
        if misspelt or not 1 <= tenants[tenant] <= MOST_TENANTS:
            raise ValueError(
                f"line {number}: tenant {tenant} is not a plain number from 1 to {MOST_TENANTS:,}"
            )
        if re.fullmatch(r"(\d+(\.\d+){3}|\S*:\S*:\S*)/.*", host):
            try:
                host = str(ipaddress.ip_network(host, strict=False))
            except ValueError:
                raise ValueError(f"line {number}: {host!r} is not a prefix such as 10.1.0.0/16") from None
        site = Site(switch, tenants[tenant])
        if sites.setdefault(host, site) != site:
            raise ValueError(f"line {number}: {host!r} is already listed with another switch or tenant")
    return sites
