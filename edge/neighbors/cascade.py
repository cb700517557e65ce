"""The search for the owner of an address that an ARP or ND request asks for.

A request is only ever steered; its owner answers. Where the L-FIB or a filter names the owner, that is asked
alone. If none does, or the owner stays silent, all the tenant's other edges are asked at once. So a stale
binding or a false positive costs a moment, and never the answer. No edge is asked twice, unless the switch
may have been without its newest filter.

Where many of those edges are outside the group, central saves them the work: it sends the request to the
edge that its C-LIB names. It cannot see the answer, so it says whom it has tried, and the last step is taken
here.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

from ...wire.budgets import Quota
from ...wire.layout import Reason
from ...wire.timers import Timers
from ..outbox import Frame, Outbox

RETRY_AFTER = 0.25  # a request that comes sooner is a second question, not a repeat of an unanswered one
REMEMBER = 3.0
MAX_SEARCHES = 16_384

_Question = tuple[int, bytes, bytes]  # the tenant, who asks, and for which address


class Scope(NamedTuple):
    """Where the target of a request may be."""

    local: bool  # the L-FIB has it
    matching: frozenset[int]  # the peers whose filters have it
    steered: bool  # the switch has already sent it to those
    group: frozenset[int]  # the group's other edges that have the tenant
    tenant: frozenset[int]  # all other edges that have the tenant
    unsure: frozenset[int] = frozenset()  # those of `matching` that the switch may have missed after all
    few: int = 0  # so many edges outside the group are asked without central


class Cascade:
    def __init__(self, outbox: Outbox, timers: Timers) -> None:
        self._outbox = outbox
        self._timers = timers
        self._unanswered: dict[_Question, float] = {}
        self._room = Quota(MAX_SEARCHES)

    def solicit(self, frame: Frame, target: bytes, scope: Scope, wait: float, now: float) -> None:
        key = frame.tenant, frame.data[6:12], target
        since = self._unanswered.get(key)
        if (since is None and not self._room.take(frame.tenant)) or (
            since is not None and now - since >= RETRY_AFTER
        ):
            self.flood(frame, scope)
            return
        self._unanswered.setdefault(key, now)
        self._take_steps(key, self._steps(frame, scope, wait), now)

    def steered(self, frame: Frame, target: bytes, scope: Scope, tried: int, wait: float, now: float) -> None:
        """Central has sent the request to one edge."""

        def steps() -> Iterator[float]:
            yield wait
            self._outbox.tunnel(frame, sorted(scope.tenant - scope.group - scope.matching - {tried}))

        if (key := (frame.tenant, frame.data[6:12], target)) in self._unanswered:
            self._take_steps(key, steps(), now)

    def flood(self, frame: Frame, scope: Scope) -> None:
        self._outbox.tunnel(frame, sorted(scope.tenant - scope.matching if scope.steered else scope.tenant))

    def answered(self, tenant: int, asker: bytes, target: bytes) -> None:
        if self._unanswered.pop((tenant, asker, target), None) is not None:
            self._room.add(tenant, -1)

    def tick(self, wait: float, now: float) -> None:
        """Forgets old questions, but none whose search may still be under way."""
        lifetime = max(REMEMBER, 4 * wait)
        for key in list(
            itertools.takewhile(lambda key: now - self._unanswered[key] >= lifetime, self._unanswered)
        ):
            self.answered(*key)

    def _take_steps(self, key: _Question, steps: Iterator[float], now: float) -> None:
        started = self._unanswered[key]

        def step(now: float) -> None:
            if self._unanswered.get(key) == started and (pause := next(steps, None)) is not None:
                self._timers.at(now + pause, step)

        step(now)

    def _steps(self, frame: Frame, scope: Scope, wait: float) -> Iterator[float]:
        """Yields how long to wait before the search widens. Local ports have had the request."""
        if scope.local or scope.matching:
            if not scope.steered:
                self._outbox.tunnel(frame, sorted(scope.matching))
            yield wait
        near, far = scope.group - scope.matching | scope.unsure, scope.tenant - scope.group - scope.matching
        if len(far) > scope.few:
            self._outbox.ask_central(frame, Reason.RESOLVE)
            far = frozenset()
        self._outbox.tunnel(frame, sorted(near) + sorted(far))
