"""`lazyctrl central`."""

import argparse
import asyncio
import functools
import re
import shlex

from ...central import daemon as central
from ...central.group.groups import GroupsRecord
from ...central.group.regrouping import Regrouping
from ...central.store.store import SqliteStore
from ...wire.layout import API_PORT
from ...wire.links.messages import Settings
from ...wire.service import claim, run_until_stopped
from ...wire.tls.certificates import CONTROLLER
from ...wire.tls.security import Security
from ..values import ipv4, number, whole
from . import central_cluster, common
from .central_files import read_groups, read_policy, starting_groups
from .fabric_file import read_fabric

REQUIRED = ("listen",)
GROUP_SIZE, FILTERS = 46, 1000
_SETTINGS = {
    "idle_timeout": (whole(1, 65_535), "SECONDS", "how long an unused exact rule lives"),
    "filter_bits": (number(0.01, 256), "BITS", "filter bits for each address"),
    "backups": (whole(0, 8), "N", "backups of each designated switch"),
    "keepalive": (number(0.01, 60), "SECONDS", "between keep-alives, under traffic or suspicion"),
    "misses": (whole(2, 1000), "N", "keep-alives that go missing before a failure is suspected"),
    "arp_wait": (
        number(0, 1),
        "SECONDS",
        "how long an address's known owner may take to answer before all are asked",
    ),
    "report_interval": (number(0.05, 3600), "SECONDS", "between reports of new flows"),
}


def _endpoints(text: str) -> tuple[tuple[str, int], ...]:
    host, colon, port = text.removeprefix("http://").rstrip("/").partition(":")
    return () if text == "none" else ((ipv4(host), whole(1, 65_535)(port) if colon else API_PORT),)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--listen", type=ipv4, metavar="IP", help="the address for bridges (port 6653) and agents (6654)")
    add("--name", type=common.name, help="default: central, or in a cluster the --listen address")
    add("--api", type=_endpoints, metavar="IP[:PORT]", help="or none (default: 127.0.0.1:8653)")
    add(
        "--mode",
        choices=("lazy", "normal"),
        default="lazy",
        help="normal sends every remote destination here",
    )
    add(
        "--rules",
        choices=("host", "flow"),
        default="host",
        help="one rule for each destination, or connection",
    )
    add("--policy", metavar="FILE", help="traffic to deny or to route per flow, and hosts to exclude (TOML)")
    add("--fabric", metavar="FILE", help="route flow-sets over this fabric, and power it by the load (TOML)")
    add("--restart-hook", metavar="COMMAND", help="run for a dead edge, which $LAZYCTRL_EDGE names")
    add("--restart-after", type=number(0, 86_400), default=2.0, metavar="SECONDS", help="before the hook (2)")
    common.add_daemon_arguments(parser)

    add = parser.add_argument_group("grouping").add_argument
    add("--group-size", type=whole(1, 1001), metavar="N", help=f"the most edges in a group ({GROUP_SIZE})")
    add(
        "--filters",
        type=whole(0, 1000),
        metavar="N",
        help=f"each edge's budget of filters; the spare ones go to guests ({FILTERS}, all on demand)",
    )
    add("--no-guests", action="store_true", help="the paper's plain groups: no filter from outside the group")
    add("--groups", metavar="FILE", help="starting groups, as `lazyctrl group --json` prints them")
    add(
        "--traffic",
        metavar="FILE",
        help="a matrix or trace between edges, to compute the starting groups from",
    )
    add("--static-groups", action="store_true", help="never regroup")
    add(
        "--regroup-interval",
        type=number(0.5),
        default=120.0,
        metavar="SECONDS",
        help="the least between two (120)",
    )
    add(
        "--high-load",
        type=number(1e-3),
        metavar="RATE",
        help="requests a second above which central regroups",
    )
    add("--low-load", type=number(0), metavar="RATE", help="and at which it stops (90%% of the high load)")

    central_cluster.add_arguments(parser)

    add = parser.add_argument_group("tuning").add_argument
    for key, (kind, metavar, meaning) in _SETTINGS.items():
        default = getattr(Settings(), key)
        add(
            f"--{key.replace('_', '-')}",
            type=kind,
            default=default,
            metavar=metavar,
            help=f"{meaning} ({default:g})",
        )


def planned_filters(args: argparse.Namespace) -> int | None:
    """The operator's budget may be tight, so it goes first to the guests that the matrix picks."""
    return None if args.no_guests else args.filters


def demand_filters(args: argparse.Namespace) -> int:
    return 0 if args.no_guests else FILTERS if args.filters is None else args.filters


def groups_of(args: argparse.Namespace, budget: float | None = None) -> tuple[GroupsRecord | None, int]:
    """Also returns the size limit, which by default is large enough for the groups given."""
    most = 1001 if args.filters is None else args.filters + 1
    limit = min(args.group_size or GROUP_SIZE, most)
    if args.groups and args.traffic:
        raise ValueError("give --groups or --traffic, not both")
    if args.traffic:
        from ...grouping import group
        from ...traffic import read_matrix

        try:
            matrix = read_matrix(args.traffic)
        except ValueError as error:
            if not re.search(r"\B--\w", str(error)):
                raise
            # Central has none of the flags that the message names.
            raise ValueError(
                f"{error} (to `lazyctrl traffic convert`, and give central its output)"
            ) from None
        grouping = group(matrix, limit, filters=planned_filters(args), budget=budget)
        return starting_groups(grouping.groups, grouping.guests), limit
    if not args.groups:
        return None, limit
    record = read_groups(args.groups)
    largest = max(map(len, record.groups), default=1)
    if largest > (allowed := min(args.group_size or most, most)):
        raise ValueError(
            f"{args.groups}: a group has {largest} edges, and --group-size and --filters allow {allowed}"
        )
    return record, max(limit, largest)


def name_of(args: argparse.Namespace) -> str:
    return str(args.name or (args.store and args.listen) or "central")


def config_of(args: argparse.Namespace) -> central.Config:
    """Reads the files that the flags name."""
    # Controllers that share a machine find the usual port taken, and move on to the next.
    usual = [("127.0.0.1", API_PORT + step) for step in range(16 if args.store else 1)]
    if args.low_load is not None and not args.low_load <= (args.high_load or -1):
        raise ValueError("--low-load needs a --high-load that is at least as large")
    policy, excluded = read_policy(args.policy) if args.policy else ((), frozenset())
    tuning = {key: getattr(args, key) for key in _SETTINGS}
    groups, limit = groups_of(args)
    regrouping = Regrouping(args.regroup_interval, args.high_load, args.low_load, planned_filters(args))
    return central.Config(
        args.listen,
        args.name,
        common.state_dir(args, "central"),
        limit,
        Settings(
            args.mode,
            args.rules,
            policy=policy,
            excluded=excluded,
            fabric=bool(args.fabric),
            filters=demand_filters(args),
            **tuning,
        ),
        tuple(usual) if args.api is None else args.api,
        groups,
        None if args.static_groups else regrouping,
        tuple(shlex.split(args.restart_hook or "")),
        args.restart_after,
        read_fabric(args.fabric) if args.fabric else None,
    )


def run(args: argparse.Namespace) -> int:
    args = common.resolve(args, add_arguments, *REQUIRED)
    args.name = name_of(args)
    security = Security(common.pki_folder(args), CONTROLLER)
    config = config_of(args)
    serve = central_cluster.prepare(args, config, security) or functools.partial(
        _serve_alone, config, security
    )
    claim(config.state_dir)
    run_until_stopped(serve)
    return 0


async def _serve_alone(config: central.Config, security: Security, stopping: asyncio.Event) -> None:
    store = SqliteStore(config.state_dir)
    await central.Daemon(config, security, store, await central.load_records(store)).run(stopping)
