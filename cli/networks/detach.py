"""`lazyctrl detach`."""

import argparse

from ...plugins import attachment, devices
from ..output import print_json, printable
from .attach import add_shared_arguments, namespace_of


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_shared_arguments(parser)
    parser.add_argument("--interface", metavar="NAME", help="only this one (default: all that were attached)")


def run(args: argparse.Namespace) -> int:
    _, owner = namespace_of(args)
    names = [devices.device_for(owner, args.interface)] if args.interface else devices.devices_of(owner)
    detached = [name for name in names if attachment.detach(attachment.Agent(args.agent), name)]
    if args.json:
        print_json({"detached": detached})
    else:
        print(printable(f"detached {args.netns}" if detached else f"{args.netns} was not attached"))
    return 0
