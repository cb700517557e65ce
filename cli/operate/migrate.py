"""`lazyctrl migrate`."""

import argparse

from ..output import print_json, printable
from .asking import add_api_arguments, post


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("edge", metavar="EDGE")
    parser.add_argument("controller", metavar="CONTROLLER")
    parser.add_argument("--alone", action="store_true", help="move just this edge, not its group")
    add_api_arguments(parser)


def run(args: argparse.Namespace) -> int:
    answer = post(args, "/migrate", edge=args.edge, controller=args.controller, alone=args.alone)
    if args.json:
        print_json(answer)
    else:
        for edge, seconds in answer["seconds"].items():
            how = (
                f"moved to {args.controller} in {seconds * 1000:.1f} ms"
                if seconds
                else f"is already on {args.controller}"
            )
            print(printable(f"{edge} {how}"))
    return 0
