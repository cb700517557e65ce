"""`lazyctrl cluster`."""

import argparse
import asyncio
from pathlib import Path

from ...balancing import POLICIES
from ...central.daemon import load_records
from ...central.store.etcd import EtcdStore, parse_url
from ...central.store.records import PREFIX
from ...central.store.store import FILE_NAME, SqliteStore, write_all
from ...wire.service import claim
from ...wire.tls.certificates import CONTROLLER
from ...wire.tls.security import Security
from ..output import print_json, printable
from .asking import add_api_arguments, post


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(metavar="ACTION", required=True)
    drain = actions.add_parser("drain", help="move all edges off a controller, and keep them off")
    drain.add_argument("controller", metavar="CONTROLLER")
    drain.add_argument("--undo", action="store_true", help="let it have edges again")
    drain.set_defaults(action=_drain)
    policy = actions.add_parser("policy", help="choose the balancing policy of the running cluster")
    policy.add_argument("policy", choices=POLICIES, metavar="NAME", help=", ".join(POLICIES))
    policy.set_defaults(action=_policy)
    for each in (drain, policy):
        add_api_arguments(each)
    move = actions.add_parser("import", help="copy a stopped central's SQLite state into an empty etcd")
    move.add_argument("state_dir", type=Path, metavar="STATE_DIR")
    move.add_argument("store", metavar="etcd://IP:PORT,...")
    move.add_argument("--pki", type=Path, metavar="DIR", help="a controller's certificate folder")
    move.add_argument("--json", action="store_true")
    move.set_defaults(action=lambda args: asyncio.run(_import(args)))


def run(args: argparse.Namespace) -> int:
    answer, text = args.action(args)
    if args.json:
        print_json(answer)
    else:
        print(printable(text))
    return 0


def _drain(args: argparse.Namespace) -> tuple[object, str]:
    answer = post(args, "/drain", controller=args.controller, undo=args.undo)
    return answer, f"{args.controller} " + (
        "may have edges again" if args.undo else "has no edges, and can be stopped"
    )


def _policy(args: argparse.Namespace) -> tuple[object, str]:
    return post(args, "/policy", policy=args.policy), f"the cluster now balances by {args.policy}"


async def _import(args: argparse.Namespace) -> tuple[object, str]:
    target = EtcdStore(parse_url(args.store), Security(args.pki, CONTROLLER).dialling(CONTROLLER))
    if not (args.state_dir / FILE_NAME).is_file():
        raise ValueError(f"{args.state_dir} has no {FILE_NAME}")
    claim(args.state_dir)
    source = SqliteStore(args.state_dir)
    try:
        records = await load_records(source)
        values = {key: value for key, (value, _) in (await source.load(PREFIX)).items()}
        # Records that are the same are those of an import that was interrupted.
        if any(values.get(key) != value for key, (value, _) in (await target.load(PREFIX)).items()):
            raise ValueError(f"{target} already holds a network's state, which this would overwrite")
        await write_all(target, dict(sorted(values.items(), key=lambda item: item[0] != PREFIX + "format")))
    finally:
        await source.close()
        await target.close()
    edges, groups = len(records.edges), len(records.groups.groups)
    return {"edges": edges, "groups": groups}, f"copied {edges} edges and {groups} groups to {target}"
