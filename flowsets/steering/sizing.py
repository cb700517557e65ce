"""The switches that the total load needs, pod by pod and plane by plane.

Each edge's traffic with other pods is poured into the planes from the left. So a pod gets as many aggregation
switches as its own busiest edge needs, and a plane as many cores as the pod that uses it most. A plane is of
use to an edge only if it is also on at the far end, so the pods that it talks to most get it too.
"""

from typing import NamedTuple

import numpy as np

from .grid import Floats, Grid

_NOTHING = 1e-4  # of a link: less may be an error of rounding


class Needs(NamedTuple):
    """In switches, and not yet rounded up."""

    aggregation: Floats  # by pod
    cores: Floats  # by plane


def needs(grid: Grid, rates: Floats, redundancy: int, growth: float) -> tuple[Needs, Needs]:
    """The present needs, and the coming ones.

    `rates` is by ingress and egress edge, as shares of what an edge's link may carry. The coming needs also
    cover each pod's average edge, grown by the share `growth`. A pod or an edge that is above the average may
    be so by chance, and is not taken to grow from there.
    """
    pods, per_pod = grid.pods, grid.per_pod
    peers = np.stack(
        [rates.reshape(-1, pods, per_pod).sum(axis=2), rates.reshape(pods, per_pod, -1).sum(axis=1).T]
    )
    present = _needs(grid, peers.copy(), redundancy)
    if not growth:
        return present, present
    usual = peers.reshape(2, pods, per_pod, pods).mean(axis=2)
    totals = usual.sum(axis=2, keepdims=True)
    usual *= (1 + growth) * np.minimum(totals.mean() / np.maximum(totals, 1e-9), 1)
    return present, Needs(*map(np.maximum, present, _needs(grid, usual.repeat(per_pod, axis=1), redundancy)))


def _needs(grid: Grid, peers: Floats, redundancy: int) -> Needs:
    """`peers` is the load by direction, edge and far pod. It is overwritten."""
    pods, per_pod = grid.pods, grid.per_pod
    aggregation = peers.sum(axis=2).reshape(2, pods, per_pod).max(axis=(0, 2))
    if not grid.fabric.cores:
        return Needs(aggregation, np.zeros(0, dtype=np.float32))
    edges = np.arange(grid.edges)
    peers[:, edges, edges // per_pod] = 0
    poured = _pour(grid, peers.sum(axis=2).reshape(2, pods, per_pod), redundancy)
    beyond = poured[::-1].cumsum(axis=0)[::-1]  # what each plane and those to its right carry
    for plane in reversed(range(grid.planes)):
        on = (aggregation > plane + _NOTHING) | (plane < redundancy)
        on |= beyond[plane].max(axis=(0, 2)) > _NOTHING
        wanted = beyond[plane].reshape(2, -1) - _NOTHING
        while not on.all() and (short := peers @ on.astype(np.float32) < wanted).any():
            on[np.where(on, -1, peers[short].sum(axis=0)).argmax()] = True
        if plane >= redundancy:
            aggregation[on] = np.maximum(aggregation[on], plane + _NOTHING)
    cores = poured.sum(axis=3).max(axis=(1, 2)) * np.float32(grid.core_scale)
    return Needs(aggregation, cores - np.float32(_NOTHING))


def _pour(grid: Grid, left: Floats, redundancy: int) -> Floats:
    """By plane, direction, pod and edge. The cores that redundancy keeps on are filled first."""
    poured = np.zeros((grid.planes, *left.shape), dtype=np.float32)
    for planes, cores in ((min(redundancy, grid.planes), 1), (grid.planes, grid.width)):
        for plane in poured[:planes]:
            room = np.maximum(cores / grid.core_scale - plane.sum(axis=2, keepdims=True), 0)
            taken = np.minimum(left, 1 - plane)
            taken *= np.minimum(room / np.maximum(taken.sum(axis=2, keepdims=True), 1e-9), 1)
            plane += taken
            left = left - taken
    return poured
