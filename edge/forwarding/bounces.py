"""Corrects false positives, so that each frame still arrives once.

A switch that has no host for a frame sends it back. The sender then asks the other peers whose filters
match. If one has the host, it has also had its copy; if none has, the frame goes to central. Either way an
exact rule keeps later frames from going astray.

Guests on demand come while frames are under way, so nobody could tell whether one has had its copy. They are
therefore tried in turn, after all others: a guest gets a frame alone or not at all, and is sent one that has
bounced.
"""

from collections import Counter
from dataclasses import dataclass, field

from ...bloom import address_key
from ...wire import frames
from ...wire.budgets import Quota
from ...wire.timers import Timers
from ..group.filters import Filters
from ..hosts.ports import HostKey
from ..outbox import Frame, Outbox
from ..signals import WhoHas
from .cache import OUTSIDE, Cache, CacheKey

ASK_AGAIN = 0.2
ATTEMPTS = 4
LINGER = 1.0  # how long the outcome serves bounces that were still under way
MAX_INQUIRIES = 1024
MAX_HELD_BYTES = 4 << 20
MAX_TALLIES = 1024  # for each inquiry


@dataclass(slots=True)
class _Inquiry:
    tried: frozenset[int]  # the edges that may all have had a copy of one frame
    undecided: set[int]
    exact: bool  # the frames went to one edge alone, by an exact rule
    owner: int | None = None
    held: list[tuple[Frame, int]] = field(default_factory=list)
    tallies: dict[int, Counter[int]] = field(default_factory=dict)

    def is_first_copy(self, frame: Frame, bouncer: int) -> bool:
        """Several peers may bounce one frame, and a host may send the same bytes twice."""
        tally = self.tallies.setdefault(hash(frame.data), Counter())
        if len(self.tallies) > MAX_TALLIES:
            del self.tallies[next(iter(self.tallies))]
        most = max(tally.values(), default=0)
        tally[bouncer] += 1
        return tally[bouncer] > most


class Bounces:
    def __init__(self, filters: Filters, cache: Cache, outbox: Outbox, timers: Timers) -> None:
        self.count = 0
        self._filters = filters
        self._cache = cache
        self._outbox = outbox
        self._timers = timers
        self._inquiries: dict[HostKey, _Inquiry] = {}
        self._room = Quota(MAX_INQUIRIES)
        self._held_bytes = Quota(MAX_HELD_BYTES)

    def bounced(self, frame: Frame, bouncer: int, now: float) -> None:
        self.count += 1
        host = frame.tenant, frames.routed_to(frame.data)
        inquiry = self._inquiries.get(host)
        if inquiry is None or self._bounces_again(host, inquiry, bouncer, now):
            if inquiry is None and not self._room.take(frame.tenant):
                self._outbox.ask_central(frame, not_at=bouncer)
                return
            inquiry = self._open(host, bouncer, now)
        if inquiry.is_first_copy(frame, bouncer):
            if inquiry.owner is not None:
                self._resend(inquiry, frame, bouncer, now)
            elif self._held_bytes.take(frame.tenant, len(frame.data)):
                inquiry.held.append((frame, bouncer))
        self._rule_out(host, inquiry, bouncer, now)

    def answered(self, host: HostKey, peer: int, here: bool, now: float) -> None:
        inquiry = self._inquiries.get(host)
        if inquiry is not None and inquiry.owner is None:
            if here and peer in inquiry.undecided:  # any other has had no copy
                self._close(host, inquiry, peer, now)
            elif not here:
                self._rule_out(host, inquiry, peer, now)
        elif here and host in self._cache.corrections:
            self._cache.correct(host, peer)
        elif not here and self._cache.corrections.get(host) == peer:
            self._cache.drop(CacheKey(*host, None))

    def recheck(self, peers: list[int]) -> None:
        """These peers' hosts have changed, so a correction that one of their filters matches is in doubt."""
        for host in self._cache.corrections:
            matching = self._filters.gfib.lookup(address_key(*host))
            self._outbox.signal(WhoHas(*host), [peer for peer in peers if peer in matching])

    def _bounces_again(self, host: HostKey, inquiry: _Inquiry, bouncer: int, now: float) -> bool:
        """Whether the frame went there after the inquiry, as to a new host whose rule was not in yet."""
        if inquiry.owner is None or bouncer in inquiry.tried:
            return inquiry.owner == bouncer
        key = address_key(*host)
        return bouncer in self._filters.gfib.lookup(key) or not self._filters.matched_lately(
            bouncer, key, now
        )

    def _open(self, host: HostKey, bouncer: int, now: float) -> _Inquiry:
        others = set(self._filters.gfib.lookup(address_key(*host))) - {bouncer}
        exact = self._cache.corrections.get(host) == bouncer
        inquiry = self._inquiries[host] = _Inquiry(frozenset({*others, bouncer}), others, exact)

        def ask(now: float, attempts: int = ATTEMPTS) -> None:
            if inquiry.owner is None and attempts:
                self._outbox.signal(WhoHas(*host), sorted(inquiry.undecided))
                self._timers.at(now + ASK_AGAIN, lambda later: ask(later, attempts - 1))
            elif inquiry.owner is None:
                self._close(host, inquiry, OUTSIDE, now)

        ask(now)
        return inquiry

    def _rule_out(self, host: HostKey, inquiry: _Inquiry, peer: int, now: float) -> None:
        inquiry.undecided.discard(peer)
        if inquiry.owner is None and not inquiry.undecided:
            self._close(host, inquiry, OUTSIDE, now)

    def _close(self, host: HostKey, inquiry: _Inquiry, owner: int, now: float) -> None:
        inquiry.owner = owner
        if self._filters.gfib.lookup(address_key(*host)):
            self._cache.correct(host, owner)
        for frame, bouncer in inquiry.held:
            self._held_bytes.add(frame.tenant, -len(frame.data))
            self._resend(inquiry, frame, bouncer, now)
        inquiry.held.clear()

        def forget(_: float) -> None:
            if self._inquiries.get(host) is inquiry:
                del self._inquiries[host]
                self._room.add(host[0], -1)

        self._timers.at(now + LINGER, forget)

    def _resend(self, inquiry: _Inquiry, frame: Frame, bouncer: int, now: float) -> None:
        if not inquiry.owner:
            self._outbox.ask_central(frame, not_at=bouncer)
        elif (
            inquiry.exact
            or not self._filters.on_demand.isdisjoint((bouncer, inquiry.owner))
            or not self._filters.matched_lately(
                bouncer, address_key(frame.tenant, frames.routed_to(frame.data)), now
            )
        ):
            self._outbox.tunnel(frame, (inquiry.owner,))
