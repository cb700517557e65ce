"""The flags of `lazyctrl central` that make it one controller of a cluster."""

import argparse
import asyncio
import contextlib
import logging
import shlex
import sys
from collections.abc import Callable, Coroutine
from typing import Any

from ...central.daemon import Config, load_records
from ...wire.tls.certificates import CONTROLLER
from ...wire.tls.security import Security
from ..values import ipv4, number, whole

log = logging.getLogger(__name__)

_FLAGS = ("balance", "capacity", "migration", "move", "pool", "pool_hook", "pool_max")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("cluster").add_argument
    add(
        "--store",
        metavar="etcd://IP:PORT,...",
        help="join the cluster on this etcd (default: alone, on SQLite)",
    )
    add("--balance", metavar="POLICY", help="one of those of `lazyctrl balance --policy` (default: default)")
    add(
        "--capacity",
        type=number(1),
        metavar="RATE",
        help="requests a second (default: load is judged by CPU)",
    )
    add("--migration", choices=("consistency", "performance"), help="default: consistency")
    add("--move", choices=("group", "edge"), help="what migrates as a unit (default: group)")
    add(
        "--pool",
        type=_addresses,
        metavar="IP[,IP...]",
        help="spare addresses here, for controllers started on demand",
    )
    add("--pool-hook", metavar="COMMAND", help="starts and stops controllers elsewhere, by $LAZYCTRL_ACTION")
    add("--pool-max", type=whole(1, 64), metavar="N", help="the most controllers in all (default: 8)")


def _addresses(text: str) -> list[str]:
    return [ipv4(part) for part in text.split(",")]


def prepare(
    args: argparse.Namespace, config: Config, security: Security
) -> Callable[[asyncio.Event], Coroutine[Any, Any, None]] | None:
    """What runs the controller, or None if it is to run alone."""
    if args.store is None:
        if given := [flag for flag in _FLAGS if getattr(args, flag) is not None]:
            raise ValueError(f"--{given[0].replace('_', '-')} is for a cluster, so it needs --store")
        return None

    from ...balancing import POLICIES
    from ...central.node.node import ClusterConfig, Node
    from ...central.node.pool import CommandHook, LocalProcesses
    from ...central.node.steering import Pool
    from ...central.store.etcd import EtcdStore, parse_url

    store = EtcdStore(parse_url(args.store), security.dialling(CONTROLLER))
    if (args.balance or "default") not in POLICIES:
        raise ValueError(f"--balance is one of {', '.join(POLICIES)}")
    if config.listen == "0.0.0.0":
        raise ValueError("in a cluster, --listen is the address by which the others reach this controller")
    if args.pool and args.pool_hook:
        raise ValueError("give --pool or --pool-hook, not both")
    pool = None
    if args.pool:
        folder = ["--pki", str(security.folder)] if security.folder else []
        command = [
            sys.executable,
            "-P",
            "-m",
            __package__.rpartition(".")[0],
            "central",
            *args.words,
            *folder,
        ]
        pool = Pool(LocalProcesses(command, args.pool, config.state_dir), args.pool_max or 8)
    elif args.pool_hook:
        pool = Pool(CommandHook(shlex.split(args.pool_hook)), args.pool_max or 8)
    cluster = ClusterConfig(
        args.balance or "default", args.capacity, args.migration == "performance", args.move != "edge", pool
    )

    async def serve(stopping: asyncio.Event) -> None:
        told = ""
        while not stopping.is_set():
            try:
                records = await load_records(store)
            except OSError as error:
                if told != str(error):
                    log.warning("waiting for etcd: %s", told := str(error))
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(stopping.wait(), 0.25)
            else:
                await Node(config, cluster, security, store, records).run(stopping)

    return serve
