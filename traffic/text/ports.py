"""Takes the port off cells such as 192.0.2.1:443, so that each port of a host is not an endpoint."""

import ipaddress
import re

_WITH_PORT = re.compile(
    # nfdump has ICMP's type.code for a port. tcpdump, Argus and nfdump's IPv6 put a point before it.
    r"(\d{1,3}(?:\.\d{1,3}){3})(?:\s?:\s?(?:[\w*-]+|\d+\.\d+)|\.\d{1,5})"
    r"|\[([\da-f:.]+(?:%[\w.-]+)?)\](?::[\w*-]+)?"
    r"|([\da-f]*:[\da-f:]*(?:\.\.[\da-f:]+|\*)?)\.\d{1,5}(?:\.\d+)?"
    r"|::ffff:(\d{1,3}(?:\.\d{1,3}){3}):\d{1,5}",
    re.IGNORECASE | re.ASCII,
)
_SHORTENED = re.compile(r"[\da-f]*:[\da-f:]*(\.\.[\da-f:]+|\*)")
_SERVICES = frozenset({22, 25, 53, 80, 123, 389, 443, 445})
_EPHEMERAL = 32768


def without_port(cell: str, of_any_name: bool = False) -> str:
    if match := _WITH_PORT.fullmatch(cell):
        return match[match.lastindex or 0]
    host, port = _split(cell)
    if port is None or not (of_any_name or _is_ipv6(host)):
        return cell
    # Without brackets, a short port can pass for the last group of an IPv6 address.
    return (
        host
        if (of_any_name and (":" not in host or _is_ipv6(host))) or (not _is_ipv6(cell) and _is_ipv6(host))
        else cell
    )


def _split(cell: str) -> tuple[str, int | None]:
    host, _, port = cell.rpartition(":")
    return (
        (host, int(port))
        if host and port.isdecimal() and len(port) <= 5 and int(port) < 65536
        else (cell, None)
    )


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
    certain = {cell for cell in cells if without_port(cell) != cell}
    doubtful = [_split(cell) for cell in cells if cell not in certain and ":" in cell]
    if not doubtful or any(port is None or (":" in host and not _is_ipv6(host)) for host, port in doubtful):
        return None
    if certain:
        return "drop"
    ports = [port or 0 for _, port in doubtful]
    hosts = {host for host, _ in doubtful}
    is_like_ports = max(ports) >= 1024 or _SERVICES.issuperset(ports)
    if (
        not is_like_ports
        or len(hosts) == 1 < len(set(cells)) == len(set(doubtful))
        or any(":" in one for one in hosts)
    ):
        return None
    if max(ports) >= _EPHEMERAL and min(ports) < 10_000:  # clients and servers
        return "drop"
    raise ValueError(
        f"'{doubtful[0][0]}:{ports[0]}' may be a host and its port, or one name: give --ports drop or keep"
    )


def is_shortened(name: str) -> bool:
    """Whether nfdump or Argus has cut an IPv6 address to fit a column."""
    return ":" in name and bool(_SHORTENED.fullmatch(name))
