"""`lazyctrl balance`: runs one policy on a file of controllers and switches."""

import argparse
import sys
from collections import Counter

from ...balancing import POLICIES, Problem, Settings, balance
from ...balancing.document import MAX_BYTES, parse
from ...balancing.settings import DEFAULTS
from ..output import print_json, print_table, progress
from ..values import number, whole

_LISTED = 40


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", metavar="FILE", help="JSON with controllers and switches; - is standard input"
    )
    parser.add_argument(
        "--policy", metavar="NAME", choices=POLICIES, default="default", help=f"one of {', '.join(POLICIES)}"
    )
    parser.add_argument(
        "--seed", type=whole(0), default=0, help="for the policies that draw lots (default 0)"
    )
    parser.add_argument(
        "--beta",
        type=number(1, 100),
        default=DEFAULTS.beta,
        help="LBDC-CM and DM relieve controllers above this many times their share (default %(default)s)",
    )
    parser.add_argument(
        "--gamma",
        type=number(1, 100),
        default=DEFAULTS.gamma,
        help="LBDC-CM's last steps stop at this many times the local mean (default %(default)s)",
    )
    parser.add_argument("--json", action="store_true", help="print the whole assignment as JSON")


def run(args: argparse.Namespace) -> int:
    problem = _read(args.file)
    assignment = balance(problem, args.policy, Settings(seed=args.seed, beta=args.beta, gamma=args.gamma))
    migrations = problem.migrations(assignment)
    before, after = problem.loads(), problem.loads(assignment)
    if over := [
        c.name for c in problem.controllers if c.capacity and after[c.name] > c.capacity * (1 + 1e-9)
    ]:
        progress(f"warning: {len(over)} of {len(after)} controllers end over capacity, such as {over[0]}")
    if args.json:
        print_json(
            {
                "assignment": assignment,
                "policy": args.policy,
                "migrations": [{"switch": m.switch, "from": m.source, "to": m.target} for m in migrations],
                "loads": after,
                "deviation_before": problem.deviation(),
                "deviation": problem.deviation(assignment),
            }
        )
        return 0
    counts = Counter(assignment.values())
    print_table(
        ["controller", "share", "before", "after", "switches"],
        (
            [name, f"{share:.6g}", f"{before[name]:.6g}", f"{after[name]:.6g}", counts[name]]
            for name, share in problem.shares.items()
        ),
    )
    if migrations:
        print()
        print_table(
            ["switch", "from", "to"], ([m.switch, m.source or "-", m.target] for m in migrations[:_LISTED])
        )
    if len(migrations) > _LISTED:
        print(f"and {len(migrations) - _LISTED} more, which --json lists")
    print(
        f"\n{args.policy}: moved {len(migrations)} of {len(assignment)} switches; "
        f"deviation {problem.deviation():.4g} before, {problem.deviation(assignment):.4g} after"
    )
    return 0


def _read(path: str) -> Problem:
    if path == "-":
        data = sys.stdin.buffer.read(MAX_BYTES + 1)
    else:
        with open(path, "rb") as file:
            data = file.read(MAX_BYTES + 1)
    try:
        return parse(data)
    except ValueError as error:
        raise ValueError(f"{'standard input' if path == '-' else path}: {error}") from None
