"""`lazyctrl group`: groups the switches of a trace or a traffic matrix."""

import argparse
import shutil
from collections.abc import Sequence

from ...grouping import Grouping, Matrix, centrality, evaluate, group
from ..output import print_json, print_table
from ..values import number, whole
from .inputs import add_input_arguments, read_matrix
from .studies import add_replies_argument

MEMBERS_COLUMN = 46


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--limit", type=whole(1), required=True, metavar="N", help="the most switches in a group")
    add(
        "--filters",
        type=whole(0),
        metavar="N",
        help="the Bloom filters that an edge can hold; those its group leaves free go to guests",
    )
    add_replies_argument(parser)
    add("--seed", type=whole(0, 2**64 - 1), default=0, metavar="N", help="picks the search's random choices")
    add(
        "--budget",
        type=number(0, 86_400),
        metavar="SECONDS",
        help="about how long to search (default: 2 for 150 to 4,000 switches)",
    )
    add("--json", action="store_true", help="print one JSON document, which `central --groups` takes")
    add_input_arguments(parser)


def run(args: argparse.Namespace) -> int:
    matrix = read_matrix(args)
    if args.replies:
        matrix = matrix.undirected()
    grouping = group(matrix, args.limit, filters=args.filters, seed=args.seed, budget=args.budget)
    if args.json:
        document = {"groups": grouping.groups, "inter_group_share": grouping.inter_group_share}
        if args.filters is not None:
            guests = {name: grouping.guests.get(name, ()) for name in matrix.names}
            document |= {"guests": guests, "central_share": grouping.central_share}
            document |= {
                "directed": matrix.directed,
                "central_share_with_replies": _answered(matrix, grouping),
            }
        print_json(document)
    else:
        _print_report(matrix, grouping, args.limit, args.filters)
    return 0


def _answered(matrix: Matrix, grouping: Grouping) -> float:
    return evaluate(matrix.undirected(), grouping.groups, grouping.guests).central_share


def _print_report(matrix: Matrix, grouping: Grouping, limit: int, filters: int | None) -> None:
    width = max(30, shutil.get_terminal_size((110, 24)).columns - MEMBERS_COLUMN)
    rows = []
    centralities = centrality(matrix, grouping.groups)
    for position, (members, inner) in enumerate(zip(grouping.groups, centralities, strict=True), 1):
        guests = [] if filters is None else [sum(len(grouping.guests.get(name, ())) for name in members)]
        rows.append([position, len(members), f"{inner:.2f}", *guests, _abridged(members, width)])
    print_table(["group", "size", "centrality", *([] if filters is None else ["guests"]), "members"], rows)

    print(f"\nSwitches: {len(matrix.names):,}. Groups: {len(grouping.groups):,}, of at most {limit:,}.")
    print(f"Traffic between groups: {grouping.inter_group_share:.2%}")
    if filters is not None:
        print(f"Left to central, with {filters:,} filters an edge: {grouping.central_share:.2%}")
        if matrix.directed:
            share = _answered(matrix, grouping)
            print(f"If each flow also gets a reply: {share:.2%}. --replies plans the guests for that.")
        else:
            print("Half of each pair's traffic is taken to go each way.")
    if any(row[-1] != " ".join(members) for row, members in zip(rows, grouping.groups, strict=True)):
        print("--json lists every member.")


def _abridged(members: Sequence[str], width: int) -> str:
    shown, used = 1, len(members[0])
    while shown < len(members) and (used := used + 1 + len(members[shown])) <= width:
        shown += 1
    return " ".join(members[:shown]) + (f" (+{len(members) - shown})" if shown < len(members) else "")
