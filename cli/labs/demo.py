"""`lazyctrl demo`: the same traffic through a small lab in normal and then in lazy mode."""

import argparse
import itertools

import numpy as np

from ...grouping import Matrix, evaluate, group
from ...lab.replay.player import Replay
from ...lab.replay.script import busiest, make_script
from ...traffic import draw_flows
from ..output import print_json, progress
from ..study.inputs import add_input_arguments, read_matrix
from .replay import MODES, add_lab_arguments, base_spec, group_size, play, print_report, verdict

HOSTS_PER_SWITCH = 24  # as in the paper's data centre
_CROSSING = 0.1  # the share of its flows that crossed groups
_WINDOW = 16  # so that latency is that of a packet, and not of a queue


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_lab_arguments(parser, flows=3000, rate=300)
    add_input_arguments(parser, required=False)


def local_traffic(switches: int, size: int, seed: int) -> Matrix:
    """Skewed traffic, most of it inside clusters of `size` whose members the names do not give away."""
    random = np.random.default_rng(seed)
    cluster = random.permutation(switches) // size
    one, other = np.array(list(itertools.combinations(range(switches), 2))).T
    weights, inside = random.lognormal(size=len(one)), cluster[one] == cluster[other]
    for pairs, share in ((inside, 1 - _CROSSING), (~inside, _CROSSING)):
        weights[pairs] *= share / (weights[pairs].sum() or 1)
    return Matrix.from_indices((f"s{number + 1}" for number in range(switches)), one, other, weights)


def run(args: argparse.Namespace) -> int:
    base = base_spec(args)
    base.central_flags = ["--no-guests"] * args.no_guests
    if args.file is None:
        matrix = local_traffic(args.edges, group_size(args, args.edges), args.seed)
    else:
        whole = read_matrix(args)
        matrix = busiest(whole, args.edges)
        if not matrix.total:
            raise ValueError(f"{args.file}: no flow goes from one switch to another")
        progress(
            f"taking {len(matrix.names)} of {len(whole.names):,} switches,"
            f" which exchange {matrix.total / whole.total:.1%} of the traffic"
        )
    duration = args.flows / args.rate
    drawn = draw_flows(
        matrix, args.flows, duration=duration, hosts_per_switch=HOSTS_PER_SWITCH, seed=args.seed
    )
    script = make_script(*drawn, args.edges, args.flows)
    groups = group(matrix, group_size(args, len(matrix.names)), seed=args.seed).groups
    # Flows come at random, so their peak is above --rate, which is their average here.
    replay = Replay(script, groups, base=base, rules=args.rules, rate=4 * args.rate, window=_WINDOW)
    report = play(replay, MODES)
    report["inter_group_share"] = evaluate(matrix, report["groups"]).inter_group_share
    if args.json:
        print_json(report)
    else:
        print_report(report, detailed=False)
    return verdict(report)
