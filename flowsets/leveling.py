"""AggreFlow's Algorithm 4 on sets of parallel links: pick the uneven ones, solve the LP, round it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from .tables import FlowSet

# What the LP may choose among: flow-sets of each link, beyond those it takes to shed its excess, and
# links for each flow-set. Offering it all of them made it several times slower.
_SPARE_CHOICES = 1
_TARGETS = 2
_NEGLIGIBLE = 0.05  # of the threshold: a smaller flow-set is not worth a message


@dataclass
class Bundle:
    """Parallel links of one capacity, by position, and the flow-sets that may move among them."""

    loads: list[float]
    flow_sets: list[list[FlowSet]]
    threshold: float  # how far from the mean load a link may be
    moves: list[tuple[FlowSet, int]] = field(default_factory=list)  # the result: to which link

    @property
    def mean(self) -> float:
        return sum(self.loads) / len(self.loads)


@dataclass(slots=True)
class _Option:
    flow_set: FlowSet
    old: int
    targets: list[int]
    misfit: float  # how far the flow-set is from the size that its link should shed


def level(bundles: Sequence[Bundle]) -> None:
    """Fills in each bundle's moves, and updates its loads."""
    problems = [(bundle, options) for bundle in bundles if (options := _options(bundle))]
    if problems:
        shares = iter(_relax(problems))
        for bundle, options in problems:
            _round(bundle, [(option, [next(shares) for _ in option.targets]) for option in options])


def _options(bundle: Bundle) -> list[_Option]:
    """Lines 1 to 14, less the moves that rounding could never accept."""
    loads, mean = bundle.loads, bundle.mean
    ceiling = mean + bundle.threshold
    over = sum(load > ceiling for load in loads)
    below = sum(load < mean - bundle.threshold for load in loads)
    # Each link outside the band brings in a partner from the other end of the order.
    if not (count := max(over, below)):
        return []
    order = sorted(range(len(loads)), key=loads.__getitem__)
    takers = [link for link in order[:count] if loads[link] < mean]
    options = []
    for rank, old in enumerate(reversed(order[-count:])):
        excess = loads[old] - mean
        if excess <= 0 or not takers:
            break
        limit = min(ceiling, loads[old])
        room = limit - loads[takers[0]]
        fitting = [
            (abs(math.log(flow_set.rate) - math.log(excess)), number, flow_set)
            for number, flow_set in enumerate(bundle.flow_sets[old])
            if _NEGLIGIBLE * bundle.threshold < flow_set.rate < room
        ]
        spare = _SPARE_CHOICES
        for turn, (misfit, _, flow_set) in enumerate(sorted(fitting), rank):
            if excess <= 0 and (spare := spare - 1) < 0:
                break
            excess -= flow_set.rate
            # The fullest link starts with the emptiest, and its further flow-sets go round the others.
            partners = takers[turn % len(takers) :] + takers[: turn % len(takers)]
            targets = [new for new in partners if loads[new] + flow_set.rate < limit]
            options.append(_Option(flow_set, old, targets[:_TARGETS], misfit))
    return options


def _relax(problems: list[tuple[Bundle, list[_Option]]]) -> list[float]:
    """Line 15: the share of each flow-set that goes to each of its targets.

    The bundles are independent, but one call to the solver is far cheaper than one for each.
    Minimising the highest load alone leaves every other link free, and would move flow-sets for
    nothing. So load above the mean costs too, and so does a move, least for a flow-set of about the
    size that its link must shed, whose share then rounds well.
    """
    from scipy.optimize import linprog  # here, because an edge agent has no room for scipy
    from scipy.sparse import coo_array

    costs: list[float] = []
    limits: list[float] = []
    entries: list[float] = []  # row, column, value, row, ...
    share_columns = []
    for bundle, options in problems:
        mean = bundle.mean
        highest = len(costs)
        costs.append(1.0)
        row_of = {}
        for link in sorted({link for option in options for link in (option.old, *option.targets)}):
            row_of[link] = row = len(limits)
            limits.append(1 - bundle.loads[link] / mean)
            if bundle.loads[link] > mean:  # load - shed <= mean + excess, and excess <= highest
                entries += (row, len(costs), -1.0, row + 1, len(costs), 1.0, row + 1, highest, -1.0)
                limits.append(0.0)
                costs.append(1.0)
            else:
                limits[row] += bundle.threshold / mean / 2
        for option in options:
            size = option.flow_set.rate / mean
            whole, old = len(limits), row_of[option.old]
            limits.append(1.0)
            for rank, new in enumerate(option.targets):
                column = len(costs)
                share_columns.append(column)
                costs.append(size * (0.1 + 0.2 * option.misfit + 0.001 * rank))
                entries += (old, column, -size, row_of[new], column, size, whole, column, 1.0)

    rows, columns, values = entries[0::3], entries[1::3], entries[2::3]
    matrix = coo_array((values, (rows, columns)), shape=(len(limits), len(costs)))
    result = linprog(costs, A_ub=matrix, b_ub=limits, method="highs-ds", options={"presolve": False})
    if not result.success:  # moving nothing is always feasible, and always safe
        return [0.0] * len(share_columns)
    return list(result.x[share_columns].tolist())


def _round(bundle: Bundle, shares: list[tuple[_Option, list[float]]]) -> None:
    """Lines 16 to 24: largest shares first, and a flow-set is settled by staying or by moving."""
    loads, ceiling = bundle.loads, bundle.mean + bundle.threshold
    ranked = []
    for number, (option, moved) in enumerate(shares):
        if any(moved):
            ranked.append((1 - sum(moved), number, option.old))
            ranked += [(share, number, new) for share, new in zip(moved, option.targets, strict=True)]
    settled = set()
    for _, number, new in sorted(ranked, reverse=True):
        option = shares[number][0]
        rate = option.flow_set.rate
        if number in settled:
            continue
        if new == option.old:
            settled.add(number)
        elif loads[new] + rate < min(ceiling, loads[option.old]):
            loads[new] += rate
            loads[option.old] -= rate
            bundle.moves.append((option.flow_set, new))
            settled.add(number)
