"""AggreFlow's workload: two waves of ON/OFF flows between the pods of a fat-tree."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .sizes import FlowSizes

Ints = NDArray[np.int64]
Floats = NDArray[np.float64]

SLOTS = 124  # a slot is taken to be a second
WAVES = ((0, 40, 60), (60, 100, 124))  # flows start between the first two slots, and end between the last
MEAN_ON, MEAN_OFF = 5.0, 1.0
ON_SHARE = MEAN_ON / (MEAN_ON + MEAN_OFF)


@dataclass(frozen=True)
class Flows:
    """The flows of one wave, in order of arrival. Rates are shares of a link."""

    source: Ints  # edges, by number
    target: Ints
    source_pod: Ints
    target_pod: Ints
    digest: Ints  # stands for the hash of the five-tuple
    rate: Floats  # while ON


@dataclass(frozen=True)
class Slot:
    number: int
    flows: Flows
    arrived: int  # how many of the flows have started
    fresh: int  # the first that starts in this slot
    alive: NDArray[np.bool_]  # these two cover the flows that have started
    sending: Floats
    ingress: Floats  # the load from each edge
    egress: Floats


def slots(pods: int, per_edge: int, peak: float, sizes: FlowSizes | None, seed: int) -> Iterator[Slot]:
    """`peak` is the share of the hosts' links that the top of a wave fills."""
    rng = np.random.default_rng(seed)
    half = pods // 2
    edges = pods * half
    count = edges * per_edge
    # Exponential periods make a two-state Markov chain, which can be stepped exactly.
    memory = math.exp(-(1 / MEAN_ON + 1 / MEAN_OFF))
    stays_on, turns_on = ON_SHARE + (1 - ON_SHARE) * memory, ON_SHARE * (1 - memory)
    for first, top, last in WAVES:
        source = rng.permutation(count) % edges
        target = ((source // half + 1) * half + rng.integers(edges - half, size=count)) % edges
        weights = (
            rng.exponential(size=count)
            if sizes is None
            else np.interp(rng.random(count), sizes.shares, np.divide(sizes.sizes, sizes.sizes[-1]))
        )
        rate = _rates(weights, peak * half * edges / ON_SHARE)
        flows = Flows(source, target, source // half, target // half, rng.integers(2**32, size=count), rate)
        start = np.sort(rng.integers(first, top, size=count))
        end = rng.integers(top, last, size=count).astype(np.int16)
        on = rng.random(count) < ON_SHARE
        for number in range(first, last):
            fresh, arrived = np.searchsorted(start, [number, number + 1]).tolist()
            draw = rng.random(fresh, dtype=np.float32)
            on[:fresh] = (draw < turns_on) | (on[:fresh] & (draw < stays_on))
            alive = end[:arrived] > number
            sending = rate[:arrived] * (alive & on[:arrived])
            ingress, egress = (totals(ends, sending, edges) for ends in (source, target))
            yield Slot(number, flows, arrived, fresh, alive, sending, ingress, egress)


def totals(bins: Ints, weights: Floats, size: int) -> Floats:
    return np.bincount(bins[: len(weights)], weights, size).astype(np.float64, copy=False)


def _rates(weights: Floats, total: float) -> Floats:
    """Rates in proportion to the weights that add up to the total, but none faster than a host's link."""
    rates = weights
    for _ in range(50):
        if not rates.any():
            break
        rates = rates * (total / rates.sum())
        if rates.max() <= 1.001:
            break
        rates = np.minimum(rates, 1.0)
    return np.minimum(rates, 1.0)
