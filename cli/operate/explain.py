"""`lazyctrl explain`."""

import argparse
from urllib.parse import urlencode

from ...wire.layout import MAX_TENANT
from ..output import print_json, print_table, printable
from ..values import whole
from .asking import add_api_arguments, ask


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("src", metavar="SRC", help="the sender's IP or MAC address")
    add("dst", metavar="DST", help="the receiver's. One of the two may be outside")
    add("--tenant", type=whole(1, MAX_TENANT), metavar="N", help="needed where tenants share the addresses")
    add("--network", metavar="NAME", help="the same by name: the sender's, or from outside the receiver's")
    add("--protocol", help="tcp, udp, sctp, icmp, icmpv6 or a number (default: a ping, or tcp with --port)")
    add("--port", type=whole(0, 65_535), metavar="N", help="the destination port")
    add_api_arguments(parser)


def run(args: argparse.Namespace) -> int:
    given = {key: getattr(args, key) for key in ("src", "dst", "tenant", "network", "protocol", "port")}
    query = urlencode({key: value for key, value in given.items() if value is not None}, errors="replace")
    answer = ask(args, f"/explain?{query}")
    if args.json:
        print_json(answer)
        return 0
    source, target = (
        f"{' '.join(filter(None, (end['ip'], end['mac'])))} on {end['edge'] or 'no known edge'}"
        for end in (answer["src"], answer["dst"])
    )
    print(printable(f"tenant {answer['tenant']}: {source} to {target}"), end="\n\n")
    print_table(("at", "table", "why"), ((s["at"], s["table"] or "", s["text"]) for s in answer["steps"]))
    central = "after asking central" if answer["asks_central"] else "without asking central"
    print("\n" + printable(f"{answer['verdict']} {central}: {' > '.join(answer['edges'])}"))
    return 0
