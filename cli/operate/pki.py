"""`lazyctrl pki`."""

import argparse
from pathlib import Path

from ...wire.tls import pki
from ...wire.tls.certificates import CERTIFICATE, EDGE, ROLES, fingerprint
from ...wire.tls.signatures import certified_in
from ..daemons.common import name
from ..output import print_json, printable, progress
from ..values import ipv4, whole
from .asking import add_api_arguments, post

PREVIOUS = "previous.pem"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(metavar="ACTION", required=True)
    init = actions.add_parser("init", help="make the authorities")
    init.set_defaults(action=_init)
    issue = actions.add_parser("issue", help="make the folder that one daemon takes as --pki")
    issue.set_defaults(action=_issue)
    for each in (init, issue):
        each.add_argument(
            "folder", type=Path, metavar="DIR", help="the authorities' folder; keep it off the edges"
        )
    add = issue.add_argument
    add("name", type=name, metavar="NAME", help="the daemon's --name")
    add("--role", choices=ROLES, default=EDGE, help="etcd members count as controllers (default: edge)")
    add(
        "--ip", type=ipv4, action="append", default=[], help="an edge's tunnel address, or where etcd listens"
    )
    add("--out", type=Path, metavar="DIR", help="default: DIR/NAME")
    add(
        "--days",
        type=whole(1, pki.AUTHORITY_DAYS),
        default=pki.DAYS,
        metavar="N",
        help=f"default: {pki.DAYS}",
    )
    add(
        "--renew",
        action="store_true",
        help=f"replace the certificate that is there, which becomes {PREVIOUS}",
    )
    revoke = actions.add_parser("revoke", help="have central and all agents refuse one certificate's key")
    revoke.set_defaults(action=_revoke)
    which = revoke.add_mutually_exclusive_group(required=True).add_argument
    which("certificate", nargs="?", type=Path, metavar="FILE", help="the certificate")
    which("--edge", metavar="NAME", help="the one that this edge has last used")
    add_api_arguments(revoke)


def run(args: argparse.Namespace) -> int:
    args.action(args)
    return 0


def _init(args: argparse.Namespace) -> None:
    pki.init(args.folder)
    progress(f"made the authorities in {args.folder}")


def _issue(args: argparse.Namespace) -> None:
    if args.role == EDGE and not args.ip:
        raise ValueError(
            "an edge's certificate names its tunnel address: give --ip, or else --role controller"
        )
    if args.out is None and (Path(args.name).name != args.name or args.name == ".."):
        raise ValueError(f"{args.name!r} cannot name a folder: give --out")
    out = args.out or args.folder / args.name
    if (out / CERTIFICATE).exists() and not args.renew:
        raise ValueError(f"{out} already has a certificate: --renew replaces it")
    previous = (out / CERTIFICATE).read_bytes() if (out / CERTIFICATE).exists() else None
    pki.issue(args.folder, args.name, args.role, args.ip, out, args.days)
    if previous is not None:  # so that it can still be revoked
        (out / PREVIOUS).write_bytes(previous)
    progress(f"copy {out} to the machine of {args.name}, and give it as --pki")


def _revoke(args: argparse.Namespace) -> None:
    if args.edge is not None:
        answer = post(args, "/revoke", edge=args.edge)
    else:
        answer = post(args, "/revoke", fingerprint=fingerprint(certified_in(args.certificate).key).hex())
    if args.json:
        print_json(answer)
        return
    print(f"revoked the key {answer['fingerprint']}")
    for edge in answer["forgotten"]:
        print(printable(f"{edge} is shut out until it has a new certificate"))
