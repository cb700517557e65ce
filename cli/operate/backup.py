"""`lazyctrl backup`."""

import argparse
import asyncio
import os
from pathlib import Path

import msgspec

from ...central.store.backup import Backup, take
from ...central.store.etcd import EtcdStore, parse_url
from ...central.store.store import FILE_NAME, SqliteStore
from ...wire.layout import STATE_ROOT
from ...wire.tls.certificates import CONTROLLER
from ...wire.tls.security import Security
from ..output import print_json, printable

_STATE_DIR = STATE_ROOT / "central"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE")
    where = parser.add_mutually_exclusive_group().add_argument
    where(
        "--state-dir",
        type=Path,
        default=_STATE_DIR,
        metavar="DIR",
        help=f"a lone central's (default: {_STATE_DIR})",
    )
    where("--store", metavar="etcd://IP:PORT,...", help="a cluster's")
    parser.add_argument("--pki", type=Path, metavar="DIR", help="a controller's certificate folder, for etcd")
    parser.add_argument("--json", action="store_true")


def etcd_of(args: argparse.Namespace) -> EtcdStore:
    return EtcdStore(parse_url(args.store), Security(args.pki, CONTROLLER).dialling(CONTROLLER))


def report(args: argparse.Namespace, backup: Backup, target: object) -> int:
    records = backup.decoded(args.file)
    edges, groups = len(records.edges), len(records.groups.groups)
    if args.json:
        print_json({"edges": edges, "groups": groups, "revoked": len(records.revoked)})
    else:
        print(printable(f"copied {edges} edges and {groups} groups to {target}"))
    return 0


def run(args: argparse.Namespace) -> int:
    backup = asyncio.run(_take(args))
    draft = args.file.with_name(f"{args.file.name}.new")  # so that a failure leaves the last backup whole
    with open(draft, "wb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        file.write(msgspec.json.encode(backup) + b"\n")
        file.flush()
        os.fsync(file.fileno())
    draft.replace(args.file)
    return report(args, backup, args.file)


async def _take(args: argparse.Namespace) -> Backup:
    if not args.store and not (args.state_dir / FILE_NAME).is_file():
        raise ValueError(f"{args.state_dir} has no {FILE_NAME}: give --state-dir, or --store for a cluster")
    store = etcd_of(args) if args.store else SqliteStore(args.state_dir)
    try:
        backup = await take(store)
        backup.decoded(store)
        return backup
    finally:
        await store.close()
