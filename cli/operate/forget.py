"""`lazyctrl forget`."""

import argparse

from ..output import print_json, printable
from .asking import add_api_arguments, post


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("edge", metavar="EDGE")
    add_api_arguments(parser)


def run(args: argparse.Namespace) -> int:
    answer = post(args, "/forget", edge=args.edge)
    if args.json:
        print_json(answer)
    else:
        print(printable(f"{args.edge} and its hosts are gone from the network"))
    return 0
