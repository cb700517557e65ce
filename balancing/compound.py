"""Moves of several switches that help only together. Gains are falls in the default policy's imbalance."""

from collections import deque
from collections.abc import Iterator
from itertools import chain, product

from .ledger import Ledger

Compound = tuple[float, list[tuple[int, int]]]  # the gain, then each switch with its target

# The search is cut to this many of the busiest and idlest controllers, and of each one's switches.
_CONTROLLERS = 6
_SWITCHES = 12


def best_compound_move(ledger: Ledger) -> Compound:
    ranked = sorted(range(len(ledger.names)), key=ledger.level)
    busiest, idlest = ranked[-_CONTROLLERS:], ranked[:_CONTROLLERS]
    return max(chain(_exchanges(ledger, busiest, idlest), _relays(ledger, busiest)), default=(0.0, []))


def _gain(ledger: Ledger, controller: int, added: float) -> float:
    return -added * (2 * ledger.load[controller] + added) / ledger.share[controller]


def _exchanges(ledger: Ledger, busiest: list[int], idlest: list[int]) -> Iterator[Compound]:
    """A heavy switch for one lighter one, or for several."""
    weight, share = ledger.weight, ledger.share
    heavy = {c: ledger.heaviest_first(c) for c in {*busiest, *idlest}}
    for busy, idle in product(busiest, idlest):
        ideal = (ledger.level(busy) - ledger.level(idle)) / (1 / share[busy] + 1 / share[idle])
        if ideal <= 0:
            continue
        outward = [switch for switch in heavy[busy][:_SWITCHES] if idle in ledger.options[switch]]
        inward = [switch for switch in heavy[idle][: 4 * _SWITCHES] if busy in ledger.options[switch]]
        for first in outward:
            change = _making_up(weight[first] - ideal, inward, weight)
            for returned in [change, *([second] for second in inward[:_SWITCHES])]:
                net = weight[first] - sum(weight[second] for second in returned)
                moves = [(first, idle), *((second, busy) for second in returned)]
                yield _gain(ledger, busy, -net) + _gain(ledger, idle, net), moves


def _making_up(amount: float, switches: list[int], weight: list[float]) -> list[int]:
    chosen = []
    for switch in switches:
        if 0 < weight[switch] <= amount * (1 + 1e-9):
            chosen.append(switch)
            amount -= weight[switch]
    return chosen


def _relays(ledger: Ledger, busiest: list[int]) -> Iterator[Compound]:
    """Breadth first from a busy controller: each on the way takes a switch and passes on a similar one."""
    budget = 10 * _CONTROLLERS  # controllers searched from, so that a large problem stays quick
    for start in reversed(busiest):
        reached = {start}
        queue: deque[tuple[int, float, Compound]] = deque([(start, 0.0, (0.0, []))])
        while queue and budget:
            budget -= 1
            controller, taken, (gain, moves) = queue.popleft()
            similar = sorted(ledger.members[controller], key=lambda s: (abs(ledger.weight[s] - taken), s))
            one_of_a_kind: dict[int, int] = {}
            for switch in similar:
                if ledger.weight[switch]:
                    one_of_a_kind.setdefault(ledger.kind[switch], switch)
            for switch in list(one_of_a_kind.values())[:_SWITCHES]:
                weight = ledger.weight[switch]
                so_far = gain + _gain(ledger, controller, taken - weight)
                for target in ledger.options[switch]:
                    if target not in reached:
                        reached.add(target)
                        longer = [*moves, (switch, target)]
                        queue.append((target, weight, (so_far, longer)))
                        yield so_far + _gain(ledger, target, weight), longer
