"""Takes the port off cells such as 192.0.2.1:443, so that each port of a host is not an endpoint."""

import ipaddress
import re

_WITH_PORT = re.compile(
    # nfdump has ICMP's type.code for a port, and may add a country. tcpdump and Argus put a point before it.
    r"(\d{1,3}(?:\.\d{1,3}){3})(?:\(..\))?(?:\s?:\s?(?:[\w*-]+|\d+\.\d+)|\.\d{1,5})"
    r"|\[([\da-f:.]+(?:%[\w.-]+)?)\](?::[\w*-]+)?"
    r"|([\da-f]*:[\da-f:]*(?:\.\.[\da-f:]+|\*)?)(?:\(..\))?\.\d{1,5}(?:\.\d+)?"
    r"|::ffff:(\d{1,3}(?:\.\d{1,3}){3}):\d{1,5}",
    re.IGNORECASE | re.ASCII,
)
_SHORTENED = re.compile(r"[\da-f]*:[\da-f:]*(\.\.[\da-f:]+|\*)")
SERVICES = frozenset({22, 25, 53, 80, 123, 389, 443, 445, 3306, 3389, 5432, 8080})
_EPHEMERAL = 32768


def without_port(cell: str, of_any_name: bool = False) -> str:
    if ("." in cell or "[" in cell) and (match := _WITH_PORT.fullmatch(cell)):
        return match[match.lastindex or 0]
    # Without brackets, a port of up to four digits can pass for the last group of an IPv6 address.
    if not of_any_name and ":" in cell[-5:] and cell.count(":") < 8:
        return cell
    found = _split(cell)
    return found[0] if found and (of_any_name or (":" in found[0] and not _is_ipv6(cell))) else cell


def _split(cell: str) -> tuple[str, int] | None:
    """A name or an IPv6 address, and what may be its port."""
    host, _, port = cell.rpartition(":")
    is_port = port.isdecimal() and len(port) <= 5 and int(port) < 65536
    return (host, int(port)) if is_port and host and (":" not in host or _is_ipv6(host)) else None


def _is_ipv6(text: str) -> bool:
    if text.count(":") < 2:
        return False
    try:
        ipaddress.IPv6Address(text)
    except ValueError:
        return False
    return True


def ports_of_names(sources: list[str], targets: list[str]) -> str | None:
    """Whether to "drop" what follows the colon in names such as web:443, which in leaf:1 is no port."""
    cells = [cell for cell in sources + targets if cell]
    if not any(":" in cell for cell in cells):
        return None
    uncertain = [cell for cell in cells if without_port(cell) == cell]
    doubtful = list(filter(None, map(_split, uncertain)))
    if not doubtful or 2 * (len(uncertain) - len(doubtful)) >= len(cells):  # few cells have one
        return None
    if len(uncertain) < len(cells):  # an address shows that this column has ports
        return "drop"
    hosts, ports = (set(column) for column in zip(*doubtful, strict=True))
    if len(hosts) == 1 or any(":" in host for host in hosts) or not (max(ports) >= 1024 or ports <= SERVICES):
        return None
    if max(ports) >= _EPHEMERAL and min(ports) < 10_000:  # clients and servers
        return "drop"
    raise ValueError(
        "'{}:{}' may be a host and its port, or one name: give --ports drop or keep".format(*doubtful[0])
    )


def first_shortened(names: list[str]) -> str | None:
    """An IPv6 address that nfdump or Argus has cut to fit a column."""
    joined = "\n".join(names)
    return next(filter(_SHORTENED.fullmatch, names), None) if ".." in joined or "*" in joined else None
