"""The traffic file that `group`, `tune`, `replay`, `demo` and `traffic` take, and its flags."""

import argparse
import re
from collections.abc import Iterable
from itertools import chain
from typing import TYPE_CHECKING, Any

from msgspec.structs import replace

from ...traffic import Placement, Trace, open_trace, read_hosts, to_matrix
from ...traffic.endpoints import canonical, is_host
from ...traffic.placement import OUTSIDE
from ...traffic.readers.files import files_in
from ...traffic.readers.formats import CURVE
from ...traffic.text.options import FORMATS, ROLES, SECONDS_IN
from ...wire.links.messages import Settings
from ..output import progress
from ..values import number, whole

if TYPE_CHECKING:
    from ...central.group.groups import GroupsRecord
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


class _Files(argparse.Action):
    """`file` is the first, or None, and `more_files` are the rest."""

    def __call__(
        self, _: argparse.ArgumentParser, args: argparse.Namespace, paths: Any, flag: str | None = None
    ) -> None:
        args.file, *args.more_files = paths or [None]


def input_paths(args: argparse.Namespace) -> list[str]:
    return [args.file, *getattr(args, "more_files", ())] if getattr(args, "file", None) is not None else []


def input_files(args: argparse.Namespace) -> list[str]:
    """Every file of the trace, also those in its folders: no output may replace one."""
    return [name for path in input_paths(args) for name in files_in(path)]


def add_input_arguments(parser: argparse.ArgumentParser, required: bool = True) -> None:
    parser.add_argument(
        "file",
        metavar="FILE",
        nargs="+" if required else "*",
        action=_Files,
        help="captures, flow logs, matrices or folders of them, compressed or not; - is standard input",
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
    add("--ports", choices=("drop", "keep"), help="whether web:443 is the host web, or a name of its own")
    add(
        "--outer",
        action="store_true",
        help="read a capture by its outer headers: open no tunnel, and decode no NetFlow, IPFIX or sFlow",
    )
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
        input_paths(args),
        format=args.format,
        columns=args.columns,
        encoding=args.encoding,
        date_order=args.date_order,
        decimal=args.decimal,
        time_unit=args.time_unit,
        idle_timeout=args.flow_timeout,
        multicast=multicast,
        outer=args.outer,
        ports=args.ports,
    )
    return trace, trace.placement(Placement(hosts, args.subnet))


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
        strays := [host for host in trace.endpoints if not placement.covers(host) and is_host(host)]
    ):
        fate = (
            f"the switch {OUTSIDE!r}" if placement.site(strays[0]).switch == OUTSIDE else "their own switches"
        )
        progress(
            f"{trace.name}: warning: the placement covers only {len(trace.endpoints) - len(strays):,}"
            f" of {len(trace.endpoints):,} endpoints; the rest, such as {strays[0]}, are on {fate}"
        )
    if unused := placement.unused(trace.endpoints):
        progress(f"{trace.name}: warning: {_no_match(unused, 'the host map', 'endpoint')}")


def match_groups(path: str, record: "GroupsRecord", switches: Iterable[str]) -> "GroupsRecord":
    """The groups of the file `path` in the trace's spelling. Tells of the names that are no switch's."""
    known = set(switches)
    names = [*chain(*record.groups), *record.guests, *chain(*record.guests.values())]
    taken = set(names)
    spelling = {}
    for name in dict.fromkeys(names):
        is_misspelt = name not in known and canonical(name) in known and canonical(name) not in taken
        spelling[name] = canonical(name) if is_misspelt else name
        taken.add(spelling[name])
    if unknown := [name for name in spelling.values() if name not in known]:
        progress(f"{path}: warning: {_no_match(unknown, 'the groups', 'switch')}")
    return replace(
        record,
        groups=[[spelling[name] for name in members] for members in record.groups],
        guests={spelling[name]: [spelling[one] for one in held] for name, held in record.guests.items()},
    )


def _no_match(names: list[str], where: str, what: str) -> str:
    shown = ", ".join(map(repr, names[:5])) + ", ..." * (len(names) > 5)
    count = f"{len(names):,} names in {where} match" if len(names) > 1 else f"1 name in {where} matches"
    return f"{count} no {what} of the trace: {shown}"
