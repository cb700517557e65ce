"""Goes through every state that a handoff can reach.

python -m lazyctrl.sim.handoff
"""

import argparse
import time
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from .world import Budgets, State, Violation, World

SCENARIOS = {  # each with its number of controllers
    "markers": (2, Budgets(packets=2, lost_markers=2, repeats=1)),
    "there and back": (2, Budgets(migrations=2, packets=2, lost_markers=1)),
    "timeouts": (2, Budgets(lost_markers=1, timeouts=2, splits=1)),
    "a crash": (2, Budgets(lost_markers=1, timeouts=1, crashes=1, restarts=1)),
    "a pause": (2, Budgets(timeouts=1, rescues=1, splits=1)),
    "a crash among three": (3, Budgets(crashes=1, timeouts=1)),
    "a pause among three": (3, Budgets(rescues=1, splits=1)),
}


class Outcome(NamedTuple):
    states: int
    problem: str | None
    story: list[object]  # a shortest way to it


def search(world: World) -> Outcome:
    start = world.start()
    ways: dict[State, tuple[State, object] | None] = {start: None}
    queue = deque([start])
    while queue:
        state, is_at_rest = queue.popleft(), True
        try:
            world.check(state)
            for what, following in world.steps(state):
                if following not in ways:
                    ways[following] = state, what
                    queue.append(following)
                is_at_rest &= following == state or following.left != state.left
            if is_at_rest:
                world.check_at_rest(state)
        except Violation as violation:
            story = []
            while (way := ways[state]) is not None:
                state = way[0]
                story.append(way[1])
            return Outcome(len(ways), str(violation), story[::-1])
    return Outcome(len(ways), None, [])


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m lazyctrl.sim.handoff", description="Check the handoff.")
    parser.add_argument(
        "names", nargs="*", metavar="SCENARIO", help=f"of: {', '.join(SCENARIOS)} (default: all)"
    )
    args = parser.parse_args(argv)
    if unknown := set(args.names) - SCENARIOS.keys():
        parser.error(f"there is no scenario {min(unknown)!r}")
    failed = False
    for name in args.names or SCENARIOS:
        started, outcome = time.process_time(), search(World(*SCENARIOS[name]))
        seconds = time.process_time() - started
        print(
            *outcome.story,
            f"{name}: {outcome.problem or 'no fault'} in {outcome.states:,} states ({seconds:.0f} s)",
            sep="\n",
            flush=True,
        )
        failed |= outcome.problem is not None
    return int(failed)
