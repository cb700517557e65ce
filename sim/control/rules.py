"""The exact rules of every switch, as the times at which they idle out.

The agent's `Cache` decides once for each route and G-FIB. What follows from its answer is applied here to
all routes of a step at once, in the order of the pipeline: correction, cached lookup, central's rule, miss.
"""

from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...bloom import GroupFib
from ...edge.forwarding.cache import Cache
from ...traffic.flows import Floats
from ...wire.links.messages import Settings
from .routes import Numbers, Routes, Step
from .traffic import host_mac

PRELOAD_LIFE = 10  # seconds, of a rule that central preloads among per-flow rules


class Outcome(NamedTuple):
    """By route of a step."""

    requests: Floats
    looked_up: Floats  # new flows that the agent counted towards the right peer
    strays: NDArray[np.int64]  # copies sent to a wrong peer


class Rules:
    def __init__(self, routes: Routes, settings: Settings, gfib_of: Callable[[int], GroupFib[int]]) -> None:
        """The peers of a G-FIB are numbers of switches."""
        self._routes, self._gfib_of = routes, gfib_of
        self._timeout, self._by_host = settings.idle_timeout, settings.rules == "host"
        self._central, self._lookup, self._correction = np.full((3, len(routes)), -np.inf)
        self._corrected_out = np.zeros(len(routes), np.bool_)
        self._undecided = np.full(len(routes), settings.mode == "lazy")
        self._found = np.zeros(len(routes), np.bool_)  # the owner gets a copy
        self._held = np.zeros(len(routes), np.bool_)  # its filter matches, if only after another's
        self._wrong = np.zeros(len(routes), np.int16)
        self._peers = np.zeros(len(routes), np.int64)  # a hash of them

    def forward(self, step: Step) -> Outcome:
        at, until = step.routes, step.last + self._timeout
        self._decide(at[self._undecided[at]])
        found, wrong = self._found[at], self._wrong[at]
        ruled, cached = self._central[at] > step.first, self._lookup[at] > step.first
        corrected = self._correction[at] > step.first

        to_peers = ~corrected & (cached | (~ruled & (found | (wrong > 0))))
        bounced = to_peers & (wrong > 0)
        self._corrected_out[at[bounced]] = ~self._held[at[bounced]]
        corrected |= bounced
        self._correction[at[corrected]] = until[corrected]
        by_central = np.where(corrected, self._corrected_out[at], ~to_peers)
        asks = by_central & (bounced | ~ruled)
        counted = to_peers & ~cached & found
        if not self._by_host:
            return Outcome(asks * step.flows, counted * np.where(bounced, 1, step.flows), bounced * wrong)
        # A correction takes over from the lookup rule after the first packet.
        self._lookup[at[to_peers]] = np.where(bounced, step.first + self._timeout, until)[to_peers]
        self._central[at[by_central]] = until[by_central]
        return Outcome(asks * 1.0, counted * 1.0, bounced * wrong)

    def is_unruled(self, step: Step) -> NDArray[np.bool_]:
        """By route: whether central has no rule for its first flow."""
        return np.asarray(self._central[step.routes] <= step.first)

    def guests_changed(self, pairs: Numbers) -> None:
        """The first switch of each of these pairs has gained, or lost, the filter of the second."""
        at = np.isin(self._routes.pair, pairs)
        self._undecided[at] = True
        self._lookup[at] = self._correction[at] = -np.inf

    def regrouped(self, edge: int, leaving: Collection[int], now: float) -> None:
        """The edge has a new G-FIB, and central has preloaded rules for the peers that left it."""
        span = self._routes.of_edge(edge)
        at = np.arange(span.start, span.stop)
        life = self._timeout if self._by_host else min(self._timeout, PRELOAD_LIFE)
        self._central[at[np.isin(self._routes.owner[at], list(leaving))]] = now + life
        self._undecided[at] = True
        at = at[np.maximum(self._lookup[at], self._correction[at]) > now]
        before = self._peers[at]
        self._decide(at)
        held, out = self._held[at], self._corrected_out[at]
        unmatched = ~held & (self._wrong[at] == 0)
        self._lookup[at[(self._peers[at] != before) & (self._lookup[at] > now)]] = now + self._timeout
        self._lookup[at[unmatched]] = -np.inf
        self._correction[at[unmatched | (~out & ~held)]] = -np.inf
        came_in = at[out & held & (self._correction[at] > now)]
        self._correction[came_in], self._corrected_out[came_in] = now + self._timeout, False

    def _decide(self, at: Numbers) -> None:
        if not len(at):
            return
        routes, cache = self._routes, Cache()
        hosts, last_edge = routes.host[at], -1
        columns = routes.edge[at], routes.owner[at], routes.sites.tenant[hosts], hosts
        answers = []
        for edge, owner, tenant, host in zip(*(column.tolist() for column in columns), strict=True):
            if edge != last_edge:
                cache, gfib, last_edge = Cache(), self._gfib_of(edge), edge
            peers = cache.miss(gfib, (tenant, host_mac(host)), b"")
            found = owner in peers
            answers.append((found, found or owner in gfib.in_turn, len(peers) - found, hash(peers)))
        self._found[at], self._held[at], self._wrong[at], self._peers[at] = np.array(answers, np.int64).T
        self._undecided[at] = False
