"""The traffic file that `group`, `tune`, `replay`, `demo` and `traffic` take, and its flags."""

import argparse
import re
from typing import TYPE_CHECKING

from ...traffic import Placement, Trace, open_trace, read_hosts, to_matrix
from ...traffic.placement import OUTSIDE
from ...traffic.readers.formats import CURVE
from ...traffic.text.options import FORMATS, ROLES, SECONDS_IN
from ...wire.links.messages import Settings
from ..output import progress
from ..values import number, whole

if TYPE_CHECKING:
    from ...grouping import Matrix


def add_seed_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--seed", type=whole(0, 2**63), default=0, metavar="N", help="for grouping and drawing flows (0)"
    )


def add_idle_timeout_argument(parser: argparse.ArgumentParser) -> None:
    seconds = Settings().idle_timeout
    purpose = f"of a rule, on the trace's clock ({seconds})"
    parser.add_argument(
        "--idle-timeout", type=whole(1, 65_535), default=seconds, metavar="SECONDS", help=purpose
    )


def add_input_arguments(parser: argparse.ArgumentParser, required: bool = True) -> None:
    parser.add_argument(
        "file",
        metavar="FILE",
        nargs=None if required else "?",
        help="a capture, flow log, CSV or METIS graph, compressed or not; - is standard input",
    )
    add = parser.add_argument_group("placing hosts (by default, each is its own switch)").add_argument
    add("--host-map", metavar="FILE", help="rows of host,switch[,tenant]; a host may be a prefix")
    add(
        "--subnet", type=_subnet, metavar="BITS[,BITS6]", help="one switch for each subnet, as in 24 or 24,64"
    )
    add = parser.add_argument_group("reading FILE (seldom needed)").add_argument
    add("--format", choices=FORMATS, metavar="NAME", help=f"one of {', '.join(FORMATS)} (default: detected)")
    add(
        "--columns",
        type=_columns,
        default={},
        metavar="ROLE=COLUMN,...",
        help=f"the name or number of the column for any of {', '.join(ROLES)}; `time=` ignores one",
    )
    add("--encoding", metavar="NAME", help="for text that is neither UTF-8 nor UTF-16, such as cp1252")
    add("--date-order", choices=("dmy", "mdy"), help="how to read a date such as 01/02/2024")
    add("--decimal", choices=("point", "comma"), help="the decimal mark, for a number such as 1,234")
    add("--time-unit", choices=tuple(SECONDS_IN), help="the unit of times that are plain numbers")
    add(
        "--flow-timeout",
        type=number(1e-6),
        default=60.0,
        metavar="SECONDS",
        help="the idle time that ends a connection in a capture (default: 60)",
    )


def _subnet(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"/?(\d{1,2})(?:,/?(\d{1,3}))?", text.strip())
    if not match or int(match[1]) > 32 or int(match[2] or 64) > 128:
        raise argparse.ArgumentTypeError(f"{text!r} is not a prefix length such as 24, or 24,64 with IPv6")
    return int(match[1]), int(match[2] or 64)


def _columns(text: str) -> dict[str, str]:
    parts = [part.partition("=") for part in re.split(r",(?=[^,]*=)", text)]
    if not all(equals and role.strip() in ROLES for role, equals, _ in parts):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not like src=NAME,dst=NAME; the roles are {', '.join(ROLES)}"
        )
    return {role.strip(): column.strip() for role, _, column in parts}


def open_unread(args: argparse.Namespace, *, multicast: bool = False) -> tuple[Trace, Placement]:
    """For a caller that makes the first pass itself, and then calls `report`."""
    hosts = read_hosts(args.host_map, args.encoding) if args.host_map else None
    trace = open_trace(
        args.file,
        format=args.format,
        columns=args.columns,
        encoding=args.encoding,
        date_order=args.date_order,
        decimal=args.decimal,
        time_unit=args.time_unit,
        idle_timeout=args.flow_timeout,
        multicast=multicast,
    )
    return trace, Placement(hosts, args.subnet)


def open_input(args: argparse.Namespace) -> tuple[Trace, Placement]:
    """The trace has been read once, so its endpoints and figures are complete, and it has flows."""
    trace, placement = open_unread(args)
    report(trace.scan(), placement)
    require_flows(trace)
    return trace, placement


def require_flows(trace: Trace) -> None:
    if trace.format == CURVE:
        raise ValueError(
            f"{trace.name}: this is an hourly curve, with no hosts; `traffic generate` takes it as --curve"
        )
    if not trace.flows:
        raise ValueError(f"{trace.name}: there are no flows between hosts")


def read_matrix(args: argparse.Namespace) -> "Matrix":
    trace, placement = open_unread(args)
    matrix = to_matrix(trace, placement)
    report(trace, placement)
    if not matrix.names:
        require_flows(trace)
    return matrix


def report(trace: Trace, placement: Placement) -> None:
    """Tells on standard error what was left out, and what was assumed."""
    for reason, skipped in trace.skipped.items():
        first = ": ".join(filter(None, (skipped.where, skipped.example)))
        progress(f"{trace.name}: skipped {skipped.count:,}: {reason} (first: {first})")
    for warning in trace.warnings:
        progress(f"{trace.name}: warning: {warning}")
    if not placement.is_default and (
        strays := [host for host in trace.endpoints if not placement.covers(host)]
    ):
        fate = (
            f"the switch {OUTSIDE!r}" if placement.site(strays[0]).switch == OUTSIDE else "their own switches"
        )
        progress(
            f"{trace.name}: warning: the placement covers only {len(trace.endpoints) - len(strays):,}"
            f" of {len(trace.endpoints):,} endpoints; the rest, such as {strays[0]}, are on {fate}"
        )
