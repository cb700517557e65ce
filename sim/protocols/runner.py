"""Runs the agents' and central's own code through seeded faults, and checks that all views converge.

It then has central hang, and checks that no first packet is lost or doubled.

python -m lazyctrl.sim.protocols --seeds 1000
python -m lazyctrl.sim.protocols --first 17 --seeds 1 --story
"""

import argparse
import logging
import statistics
import time
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from .outage import misdelivery
from .truth import disagreement
from .world import World

PATIENCE = 45.0  # simulated seconds; the longest lease in the protocols is 30
_EVENTS = 16
_LOOK_TICKS = 4
_STEADY_LOOKS = 3


class Outcome(NamedTuple):
    seed: int
    problem: str | None
    seconds: float  # simulated, from the end of the last fault until all views agreed and stayed so
    writes: int
    happened: Counter[str]
    story: list[str]


def simulate(seed: int, events: int = _EVENTS) -> Outcome:
    world = World(seed)
    network, rng, tick = world.network, world.rng, world.settings.keepalive
    network.run(3 * tick)
    network.latency = rng.choice((0.002, 0.02, 0.1)) * tick / 0.15
    network.hiccup = rng.choice((0, 2, 6)) * tick
    network.loss = rng.choice((0, 0.05, 0.3))
    for _ in range(events):
        world.disturb()
        if rng.random() < 0.2:
            world.chatter()
        network.run(rng.choice((0.02, 0.5, 3)) * tick * rng.expovariate(1))
    network.run(max(world.calm_at - network.now, 0))
    network.latency, network.hiccup, network.loss = 0.002, 0, 0
    healed, steady, problem = network.now, 0, None
    while steady < _STEADY_LOOKS and (steady or network.now - healed < PATIENCE):
        world.chatter()
        network.run(_LOOK_TICKS * tick)
        problem = disagreement(world)
        steady = 0 if problem else steady + 1
    seconds = network.now - healed - max(steady - 1, 0) * _LOOK_TICKS * tick
    problem = problem or misdelivery(world)
    world.end()
    return Outcome(seed, problem, seconds, network.writes, world.happened, world.story)


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m lazyctrl.sim.protocols", description="Check that the control protocols converge."
    )
    parser.add_argument("--seeds", type=int, default=100, metavar="N", help="how many to run (100)")
    parser.add_argument("--first", type=int, default=0, metavar="SEED", help="the first of them (0)")
    parser.add_argument("--events", type=int, default=_EVENTS, metavar="N", help=f"in each ({_EVENTS})")
    parser.add_argument("--story", action="store_true", help="print what happened in a seed that failed")
    args = parser.parse_args(argv)
    if args.seeds < 1:
        parser.error("--seeds must be at least 1")
    logging.getLogger("lazyctrl").addHandler(logging.NullHandler())
    started, times, happened = time.process_time(), [], Counter[str]()
    for seed in range(args.first, args.first + args.seeds):
        try:
            outcome = simulate(seed, args.events)
        except Exception as error:
            error.add_note(f"in seed {seed}")
            raise
        happened += outcome.happened
        if outcome.problem is None:
            times.append(outcome.seconds)
        else:
            print(
                *outcome.story if args.story else (), f"seed {seed}: {outcome.problem}", sep="\n", flush=True
            )
    print(", ".join(f"{count} {event.replace('_', ' ')}" for event, count in happened.most_common()))
    print(f"{len(times)} of {args.seeds} seeds converged, in {time.process_time() - started:.0f} s of CPU")
    if times:
        print(
            f"simulated seconds after healing: median {statistics.median(times):.1f}, most {max(times):.1f}"
        )
    return int(len(times) < args.seeds)
