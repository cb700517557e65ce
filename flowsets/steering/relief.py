"""Switches for the links that stay hot although the total load fits the subnet.

A flow-set that two rounds in a row leave on a hot link gets the nearest switches that would give it room: the
next core of a plane, or the next aggregation switch of its two pods. It keeps them for as long as it has no
room without them. Under a few very large flows some link is hot in any subnet, so there is a limit to how
many switches are woken in this way.
"""

import numpy as np

from ..levels import SubnetPolicy
from ..subnet import Subnet
from .grid import Counts, Grid, Ints
from .loads import LinkLoads
from .rerouting import Rerouter

LEAST_RELIEF = 6  # switches that may be woken in a small fabric: two routes
_TOLL = 0.01  # of a link, so that a switch that is on beats one that is off
_MOST_WEIGHED = 256

Key = tuple[int, str, int]  # a flow-set's edge, table and index


class Relief:
    def __init__(self, grid: Grid, policy: SubnetPolicy) -> None:
        self.wanted = grid.nothing()
        self._grid, self._limit = grid, 1 - policy.margin
        share = policy.relief * len(grid.fabric.turning_points)
        self._most = max(LEAST_RELIEF, share) if share else 0
        self._hot: set[Key] = set()

    def review(
        self, loads: LinkLoads, rerouter: Rerouter, subnet: Subnet, needed: Counts, on: Counts
    ) -> None:
        """Call after the round's moves. The totals ask for the switches `needed`, and `on` are in use."""
        grid = self._grid
        helped = self._still_helped(loads, rerouter, subnet, needed)
        hot = rerouter.above(self._limit, loads.all)
        hot = hot[np.argsort(-loads.peaks(hot), kind="stable")[:_MOST_WEIGHED]]
        keys = _keys(loads, hot)
        stuck, self._hot = hot[np.array([key in self._hot for key in keys], np.bool_)], set(keys)
        nearest = grid.switches(Counts(on.aggregation + 1, on.cores + 1))
        offer = rerouter.offer(stuck, grid.barriers(subnet, _TOLL, nearest))
        best = rerouter.worthwhile(stuck, offer, rest=0)
        # One flow-set from each hot link may be enough. The next rounds will tell.
        best = best[rerouter.first_on_each_link(stuck[best], loads.route[stuck[best]], self._limit)]

        which = np.concatenate([helped, stuck[best]])
        routes = np.concatenate([loads.route[helped], offer.route[best]])
        self.wanted = grid.nothing()
        for one, route in zip(which.tolist(), routes.tolist(), strict=True):
            plane, position = divmod(route, grid.width)
            wish = grid.nothing()
            wish.aggregation[[loads.source_pod[one], loads.target_pod[one]]] = plane + 1
            if loads.crosses[one]:
                wish.cores[plane] = position + 1
            if wish.beyond(needed) and (both := self.wanted.joined(wish)).beyond(needed) <= self._most:
                self.wanted = both

    def _still_helped(self, loads: LinkLoads, rerouter: Rerouter, subnet: Subnet, needed: Counts) -> Ints:
        """The flow-sets that would be on hot links if only the switches for the totals were on."""
        grid = self._grid
        without = grid.barriers(Subnet(grid.switches(needed), subnet.faults))
        which = np.flatnonzero(rerouter.barred(without) & ~rerouter.barred(grid.barriers(subnet)))
        which = which[np.argsort(-loads.rate[which], kind="stable")[:_MOST_WEIGHED]]
        routes = loads.route[which]
        # One that finds no room stays where it is, and so takes none from the others.
        helped = rerouter.evacuate(which, without, np.maximum(loads.peaks(loads.all), self._limit))
        loads.move(which, routes)
        return helped


def _keys(loads: LinkLoads, which: Ints) -> list[Key]:
    flow_sets = map(loads.flow_sets.__getitem__, which.tolist())
    return [
        (edge, one.table, one.index)
        for edge, one in zip(loads.source[which].tolist(), flow_sets, strict=True)
    ]
