"""The LazyCtrl paper's synthetic traces (its Table 2), at any scale."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..flows import Floats, Flows
from ..placement import Placement, Site
from ..trace import Trace
from .draw import DAY, draw_flows

if TYPE_CHECKING:
    from ...grouping import Matrix


class Profile(NamedTuple):
    flows: int
    centrality: float
    # This share of the flows (the paper's p) is drawn from this share of the pairs (its q).
    hot_flows: float
    hot_pairs: float


PROFILES = {
    "syn-a": Profile(2_720_000_000, 0.85, 0.9, 0.1),
    "syn-b": Profile(3_806_000_000, 0.72, 0.7, 0.2),
    "syn-c": Profile(5_071_000_000, 0.61, 0.7, 0.3),
}
GROUPS = 5
SMALLEST_SCALE, LARGEST_SCALE = 0.005, 30.0
# The pairs that talk are ten times the real trace's 11,602, as the switches and hosts are ten times its own.
_SWITCHES, _HOSTS, _PAIRS = 2713, 65_090, 116_020
# The mean distance between the switches of a near pair, as a share of the ring.
_REACH = 0.003
_ATTEMPTS = 3


def synthetic(
    name: str,
    scale: float = 1.0,
    count: int | None = None,
    *,
    duration: float = DAY,
    curve: Sequence[float] = (1,),
    seed: int = 0,
) -> tuple[Trace, Placement]:
    """Syn-A, Syn-B or Syn-C, with `scale` times the paper's switches, hosts and (by default) flows.

    Switches lie on a hidden ring, and a pair of hosts is either near on it or anywhere. Just enough pairs
    are far, cold ones first, for five arcs of the ring to have the profile's centrality.
    """
    if name not in PROFILES:
        raise ValueError(f"{name!r} is not one of {', '.join(PROFILES)}")
    if not SMALLEST_SCALE <= scale <= LARGEST_SCALE:
        raise ValueError(f"the scale must be from {SMALLEST_SCALE} to {LARGEST_SCALE:g}")
    profile = PROFILES[name]
    switches, hosts, pairs = (round(size * scale) for size in (_SWITCHES, _HOSTS, _PAIRS))
    random = np.random.default_rng([seed, 1])

    weights = np.full(pairs, (1 - profile.hot_flows) / pairs)
    hot = round(pairs * profile.hot_pairs)
    weights[-hot:] += profile.hot_flows / hot
    # A flow between groups counts against both, so a share x of such flows gives (1 - x) / (1 + x).
    crossing = (1 - profile.centrality) / (1 + profile.centrality)
    ends = _ring_pairs(switches, weights, crossing, random)

    # Host h is on switch h mod `switches`, and the switches' numbers say nothing of their places.
    numbers = random.permutation(switches)
    src, dst = (
        (numbers[end] + switches * random.integers((hosts - 1 - numbers[end]) // switches + 1)).astype(
            np.int32
        )
        for end in ends
    )
    sites = {f"h{host + 1}": Site(f"s{host % switches + 1}") for host in range(hosts)}
    talking = Trace(name, "generated", lambda *_: [Flows(None, src, dst, weights)], endpoints=sites)
    count = round(profile.flows * scale) if count is None else count
    return draw_flows(talking, count, duration=duration, curve=curve, placement=Placement(sites), seed=seed)


def _ring_pairs(
    switches: int, weights: Floats, crossing: float, random: np.random.Generator
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    def crosses(other: NDArray[np.int64]) -> Floats:
        arc = -(-switches // GROUPS)
        return np.where(one // arc != other // arc, weights, 0.0)

    count = len(weights)
    one = random.permutation(count) % switches
    step = random.geometric(1 / max(switches * _REACH, 1), count) * random.choice([-1, 1], count)
    near = (one + step) % switches
    # On a small ring even neighbours cross too often, so some pairs turn the other way.
    turned = (np.cumsum(crosses(near)) > crossing / 2) & (crosses(near) > 0)
    near[turned] = (one - step)[turned] % switches
    far = (one + random.integers(1, switches, count)) % switches
    reached = crosses(near).sum() + np.cumsum(crosses(far) - crosses(near))
    return one, np.where(np.arange(count) <= np.abs(reached - crossing).argmin(), far, near)


def average_centrality(matrix: "Matrix", groups: int = GROUPS) -> float | None:
    """The mean centrality of `groups` even groups, as grouping finds them; None with too little traffic."""
    from ...grouping import centrality, group

    if len(matrix.names) < 2 * groups or not matrix.total:
        return None
    limit = -(-len(matrix.names) // groups)
    attempts = []
    for seed in range(_ATTEMPTS):
        found = sorted(map(list, group(matrix, limit, seed=seed).groups), key=len, reverse=True)
        # The switches of any extra groups fill up the others, at a cost that another seed may avoid.
        spare = [switch for members in found[groups:] for switch in members]
        for members in found[:groups]:
            while spare and len(members) < limit:
                members.append(spare.pop())
        attempts.append(float(np.mean(centrality(matrix, found[:groups]))))
        if len(found) <= groups:
            break
    return max(attempts)
