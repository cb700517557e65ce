"""`lazyctrl doctor`'s check of a daemon's flags, and of the files that it reads as it starts.

The daemon's own parser and readers do the work, so that the two cannot come to disagree.
"""

import argparse
import asyncio
import contextlib
import os
import shlex
import shutil
import sqlite3
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType

from ...central.daemon import load_records
from ...central.store import store
from ...edge import saved_state
from ...wire.tls.security import Security
from ..daemons import central, central_cluster, common, edge
from ..daemons.central_files import read_policy
from ..daemons.fabric_file import read_fabric
from ..main import describe
from .finding import Finding

MEND = "mend this first: the daemon would not start"


def defaults_of(add_arguments: Callable[[argparse.ArgumentParser], None]) -> dict[str, object]:
    parser = argparse.ArgumentParser()
    add_arguments(parser)
    return vars(parser.parse_args([]))


def check_configuration(args: argparse.Namespace, unset: dict[str, object]) -> Iterator[Finding]:
    """`args` are the doctor's, with those of the file; `unset` has their defaults."""
    given = {key for key, default in unset.items() if getattr(args, key) != default}
    centrals, edges = (defaults_of(daemon.add_arguments).keys() for daemon in (central, edge))
    daemons = [central] * bool(given & (centrals - edges)) + [edge] * bool(given & (edges - centrals))
    if args.config and not daemons:
        detail = f"{args.config} has neither central's `listen`, nor an edge's `tunnel_ip` and `central`"
        yield Finding("configuration", "fault", detail, MEND)
    # A file is one daemon's, while flags may describe a machine that runs both.
    if args.config and len(daemons) > 1:
        daemons = [central if args.listen and not args.tunnel_ip else edge]
    for daemon in daemons:
        try:
            own = _parsed(daemon, args)
        except ValueError as error:
            yield Finding("configuration", "fault", str(error), MEND)
        else:
            yield from _check_central(own) if daemon is central else _check_edge(own)


def _parsed(daemon: ModuleType, args: argparse.Namespace) -> argparse.Namespace:
    """Flags alone may be a part of the daemon's, and a file must be all that it needs."""
    parser = common.strict_parser(args.config or "flags", daemon.add_arguments)
    from_file = common.read_config(args.config, parser) if args.config else None
    own = parser.parse_known_args(args.words, from_file)[0]
    own.words = args.words
    if args.config:
        common.require(own, *daemon.REQUIRED)
    return own


def _tried(check: str, detail: str, read: Callable[[], object], remedy: str = MEND) -> Finding:
    try:
        read()
    except (ValueError, OSError) as error:
        return Finding(check, "fault", describe(error), remedy)
    return Finding(check, "ok", detail)


def _check_central(args: argparse.Namespace) -> Iterator[Finding]:
    args.name = central.name_of(args)

    def flags() -> None:
        bare = argparse.Namespace(**vars(args) | dict.fromkeys(("policy", "groups", "traffic", "fabric")))
        central_cluster.prepare(bare, central.config_of(bare), Security())

    yield _tried("configuration", "central takes these settings", flags)
    hooks = {"restart_hook": args.restart_hook, "pool_hook": args.pool_hook}
    if args.policy:
        yield _tried("policy", f"{args.policy} is valid", lambda: read_policy(args.policy))
    if path := args.groups or args.traffic:
        yield _tried("groups", f"{path} gives starting groups", lambda: central.groups_of(args, budget=0))
    if args.fabric:
        yield (found := _tried("fabric", f"{args.fabric} is valid", lambda: read_fabric(args.fabric)))
        if found.state == "ok":
            hooks["power_hook"] = shlex.join(read_fabric(args.fabric).hook)
    for key, command in hooks.items():
        with contextlib.suppress(ValueError):  # a quote that is left open is a fault of the flags
            if (words := shlex.split(command or "")) and not shutil.which(words[0]):
                detail = f"the {key.replace('_', ' ')} {words[0]} is no program that can be run"
                yield Finding("hooks", "warning", detail, "install it, or give its full path")
    yield from _check_state(common.state_dir(args, "central"), None if args.store else store.FILE_NAME, _load)


def _check_edge(args: argparse.Namespace) -> Iterator[Finding]:
    yield Finding("configuration", "ok", "the agent takes these settings")
    if args.name or args.state_dir:
        yield from _check_state(common.state_dir(args, "edge"), saved_state.FILE_NAME, _recall)


def _check_state(folder: Path, name: str | None, read: Callable[[Path, Path], None]) -> Iterator[Finding]:
    """A reader may upgrade what it reads, or set it aside, so it gets a copy."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        yield Finding("state", "fault", f"{nearest} is not a folder", "correct --state-dir")
    elif not os.access(nearest, os.W_OK | os.X_OK):
        yield Finding("state", "skipped", f"this user may not write to {nearest}, as the daemon's must")
    elif name and (path := folder / name).exists():
        with tempfile.TemporaryDirectory() as scratch:
            found = _tried("state", f"{path} can be read", lambda: read(path, Path(scratch)))
            if found.state == "ok" and not Path(scratch, name).exists():
                found = Finding(
                    "state", "warning", f"{path} is damaged", "start the daemon, which rebuilds it"
                )
        yield found._replace(detail=found.detail.replace(scratch, str(folder)))


def _load(path: Path, scratch: Path) -> None:
    async def load() -> None:
        copy = store.SqliteStore(scratch)
        try:
            await load_records(copy)
        finally:
            await copy.close()

    # Even a reader makes a log beside the file, unless it is told that nobody writes.
    mode = "mode=ro" if Path(f"{path}-wal").exists() else "immutable=1"
    try:
        with (
            contextlib.closing(sqlite3.connect(f"{path.absolute().as_uri()}?{mode}", uri=True)) as source,
            contextlib.closing(sqlite3.connect(scratch / path.name)) as target,
        ):
            source.backup(target)
    except sqlite3.OperationalError as error:
        raise OSError(f"{path}: {error}") from None
    except sqlite3.DatabaseError as error:
        raise ValueError(store.damaged(path, str(error))) from None
    asyncio.run(load())


def _recall(path: Path, scratch: Path) -> None:
    shutil.copyfile(path, scratch / path.name)
    saved_state.read(scratch)
