"""Adaptive rerouting over whole paths.

A route's *peak*, for a flow-set, is the load that the fullest of its four links would have with the flow-set
on it. A flow-set that crosses a hot link moves to the route with the lowest peak, if that is worth a message.
One on a closing route goes there in any case. Of the routes with room to spare the leftmost wins, since it is
the last to close.

Many flow-sets are weighed at once. Of those that want the same link only the best moves, and the others are
weighed again.
"""

from typing import NamedTuple

import numpy as np

from .grid import Barriers, Bools, Floats, Ints
from .loads import LinkLoads

_AMPLE = 0.5  # of the load at which a link is hot: lower peaks count as equal
_TILT = 0.02  # of a link: peaks that differ by less are told apart by the routes' places
_SLIGHT = 0.3  # of the largest flow-set on a link: moving a smaller one is not worth a message
_SWAMPED = 1.4  # a load far past a link's capacity
_TRIAGE = 0.03  # the share of the traffic on swamped links at which the merely hot ones are left alone
_PASSES = 16


class Offer(NamedTuple):
    """For some flow-sets, the best route of each."""

    route: Ints
    peak: Floats  # with any toll; infinite if there is no route


class Rerouter:
    """Its moves change `loads`."""

    def __init__(self, loads: LinkLoads, limit: float, threshold: float) -> None:
        """A link is hot above `limit`, and a move must lower a flow-set's peak by `threshold`."""
        self._loads, self._limit, self._threshold = loads, limit, threshold

    def barred(self, barriers: Barriers) -> Bools:
        """Whether each flow-set's route crosses a barrier."""
        loads = self._loads
        links = loads.links(loads.all, loads.route)
        edge_links, core_links = barriers
        closed = edge_links.take(links[0]) + edge_links.take(links[3])
        closed += np.where(loads.crosses, core_links.take(links[1]) + core_links.take(links[2]), 0)
        return closed > 0

    def evacuate(self, waiting: Ints, barriers: Barriers, ceilings: Floats | None = None) -> Ints:
        """Finds these flow-sets other routes, largest first. The edges place any that are left.

        `ceilings` has the highest peak that each flow-set takes. Returns those that have no such route.
        """
        loads = self._loads
        waiting = waiting[np.argsort(-loads.rate[waiting], kind="stable")]
        refused = waiting[:0]
        for _ in range(2 * _PASSES):
            if not len(waiting):
                break
            offer = self.offer(waiting, barriers)
            possible = np.isfinite(offer.peak) if ceilings is None else offer.peak <= ceilings[waiting]
            refused = np.concatenate([refused, waiting[~possible]])
            waiting, routes = waiting[possible], offer.route[possible]
            taken = self.first_on_each_link(waiting, routes)
            loads.move(waiting[taken], routes[taken])
            waiting = waiting[~taken]
        return refused

    def cool(self, barriers: Barriers) -> None:
        """Where swamped links cannot be cooled, what room there is stays free for their flow-sets."""
        loads = self._loads
        self._cool(barriers, _SWAMPED, rest=0)
        if loads.rate[loads.peaks(loads.all) > _SWAMPED].sum() <= _TRIAGE * loads.rate.sum():
            self._cool(barriers, self._limit, rest=0.5)

    def above(self, level: float, among: Ints) -> Ints:
        """The flow-sets that cross a link with more than this load, and are large enough to matter to it."""
        loads = self._loads
        which = among[loads.peaks(among) > level]
        rate = loads.rate[which]
        matters = np.zeros(len(which), dtype=np.bool_)
        for layer, links, crossed in loads.crossings(which, loads.route[which]):
            largest = np.zeros(layer.size, dtype=np.float32)
            np.maximum.at(largest, links[crossed], rate[crossed])
            matters |= crossed & (layer.take(links) > level) & (rate >= _SLIGHT * largest[links])
        return which[matters]

    def worthwhile(self, which: Ints, offer: Offer, rest: float) -> Ints:
        """The places of the offers that leave at most the share `rest` of the excess, best first."""
        loads = self._loads
        present, rate = loads.peaks(which), loads.rate[which]
        # A flow-set that is hot by itself can do no better than links of its own.
        alone = np.maximum(rate, loads.core_rate[which]) + self._threshold
        goal = np.maximum(self._limit + rest * (present - self._limit), alone)
        good = np.flatnonzero(offer.peak <= np.minimum(goal, present - self._threshold))
        return good[np.argsort((offer.peak - present - rate)[good], kind="stable")]

    def offer(self, which: Ints, barriers: Barriers) -> Offer:
        loads, grid = self._loads, self._loads.grid
        rows, own = np.arange(len(which)), loads.route[which] // grid.width
        position, least = self._best_cores(which, barriers.core_links)
        peak = least + loads.core_rate[which, None]
        ends = (loads.up, loads.source, loads.rate), (loads.down, loads.main_target, loads.main_part)
        for layer, edges, rates in ends:
            load = (layer + barriers.edge_links).take(edges[which], 0) + rates[which, None]
            load[rows, own] -= rates[which]
            np.maximum(peak, load, out=peak)
        tilt = np.linspace(0, _TILT, grid.planes, dtype=np.float32)
        plane = (np.maximum(peak, _AMPLE * self._limit) + tilt).argmin(axis=1)
        return Offer(plane * grid.width + position[rows, plane], peak[rows, plane])

    def _best_cores(self, which: Ints, barriers: Floats) -> tuple[Ints, Floats]:
        """By flow-set and plane: the position of the core whose fuller link carries least, and that load."""
        loads, grid = self._loads, self._loads.grid
        pods = loads.source_pod[which] * grid.pods + loads.target_pod[which]
        pairs, pair = np.unique(pods, return_inverse=True)
        here, there = divmod(pairs, grid.pods)
        fuller = (loads.core_up.reshape(barriers.shape) + barriers).take(here, 0)
        np.maximum(fuller, (loads.core_down.reshape(barriers.shape) + barriers).take(there, 0), out=fuller)
        fuller[here == there] = 0
        # Pairs of pods break near ties differently, or all would want the one emptiest core.
        turn = ((here + there)[:, None] + np.arange(grid.width)) % grid.width * (here != there)[:, None]
        position = (fuller + (turn * _TILT / grid.width).astype(np.float32)[:, None]).argmin(axis=2)
        least = np.take_along_axis(fuller, position[..., None], 2)[..., 0]
        return position.take(pair, 0), least.take(pair, 0)

    def _cool(self, barriers: Barriers, level: float, rest: float) -> None:
        loads = self._loads
        which = loads.all
        for _ in range(_PASSES):
            if not len(which := self.above(level, which)):
                return
            offer = self.offer(which, barriers)
            best = self.worthwhile(which, offer, rest)
            which, routes = which[best], offer.route[best]
            taken = self.first_on_each_link(which, loads.route[which], self._limit)
            taken[taken] = self.first_on_each_link(which[taken], routes[taken])
            loads.move(which[taken], routes[taken])
            which = which[~taken]

    def first_on_each_link(self, which: Ints, routes: Ints, level: float = -np.inf) -> Bools:
        """Only links with a load above the level count."""
        order = np.arange(len(which))
        first = np.ones(len(which), dtype=np.bool_)
        for layer, links, crossed in self._loads.crossings(which, routes):
            contended = crossed & (layer.take(links) > level)
            earliest = np.full(layer.size, len(which))
            np.minimum.at(earliest, links[contended], order[contended])
            first &= ~contended | (earliest[links] == order)
        return first
