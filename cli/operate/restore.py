"""`lazyctrl restore`."""

import argparse
import asyncio
import os

from ...central.node.registry import MEMBER
from ...central.store.backup import Backup, put_back
from ...central.store.store import FILE_NAME, SqliteStore
from ...wire.service import claim
from ..documents import read_json
from . import backup as shared


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_arguments(parser)
    parser.add_argument("--replace", action="store_true", help="overwrite the state that is there")


def run(args: argparse.Namespace) -> int:
    backup = Backup.read(read_json(str(args.file)), str(args.file))
    backup.decoded(args.file)
    if args.store:
        asyncio.run(_into_etcd(args, backup))
    else:
        with open(claim(args.state_dir), "rb"):
            asyncio.run(_into_sqlite(args, backup))
    return shared.report(args, backup, args.store or args.state_dir)


async def _into_etcd(args: argparse.Namespace, backup: Backup) -> None:
    store = shared.etcd_of(args)
    try:
        if running := [key.removeprefix(MEMBER) for key in await store.load(MEMBER)]:
            raise ValueError(f"stop the controllers first, which would overwrite it: {', '.join(running)}")
        await put_back(store, backup, args.replace)
    finally:
        await store.close()


async def _into_sqlite(args: argparse.Namespace, backup: Backup) -> None:
    folder = args.state_dir
    try:
        store = SqliteStore(folder)
    except ValueError:
        if not args.replace:
            raise ValueError(f"{folder / FILE_NAME} is damaged: --replace sets it aside") from None
        for path in list(folder.glob(f"{FILE_NAME}*")):
            path.replace(path.with_name(f"damaged-{path.name}"))
        store = SqliteStore(folder)
    try:
        await put_back(store, backup, args.replace)
    finally:
        await store.close()
    for name in (FILE_NAME, "lock") if os.geteuid() == 0 else ():  # central runs as the folder's owner
        os.chown(folder / name, folder.stat().st_uid, folder.stat().st_gid, follow_symlinks=False)
