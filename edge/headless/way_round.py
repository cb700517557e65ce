"""Does central's work for a headless edge, through the other edges of each tenant.

The edge holds a frame that nobody has a rule for, and asks all those edges `WhoHas` its destination. The
first that has the host gets the frame, and an exact rule until central is back. If none says so, the frame
goes to all of them marked as *sought*, by the group bits of both its addresses. Each switch delivers such a
frame if it knows the host, and else gives it to all of the tenant's ports, as this edge does too.

Nobody settles a move between groups either, so the edge claims its new hosts before all of those edges.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from ...wire.budgets import Buckets, Quota
from ...wire.layout import Context, Flag, Reason, Table
from ...wire.openflow.actions import load
from ...wire.openflow.fields import ETH_DST, ETH_SRC
from ..forwarding.cache import Cache, CacheKey
from ..forwarding.delivery import Delivery
from ..forwarding.flood_lists import FloodLists
from ..group.peering import Peering
from ..hosts.conflicts import Conflicts
from ..hosts.learner import Learner
from ..hosts.lfib import LocalFib
from ..hosts.ports import HostKey
from ..outbox import Frame, Inject
from ..part import Common, Part
from ..pipeline.rules import BOUNCED, MULTICAST, Rule, rule
from ..pipeline.tables import Arrive, Lfib
from ..signals import Claim, Has, Signal, WhoHas
from .requests import Requests

COPIES_PER_SECOND = 4000  # of questions, claims and sought frames, for each tenant
ATTEMPTS = 3  # a moment apart
LINGER = 1.0  # how long the outcome of a search serves later frames
UNNOTICED = 15.0  # how long central may have been away before an idle edge knows
MAX_SEARCHES = MAX_CLAIMS = 4096
MAX_HELD_BYTES = 4 << 20
_NOBODY = 0
_USUAL_BYTES = 1536  # a longer frame counts as several


@dataclass(slots=True)
class _Search:
    undecided: set[int]
    owner: int | None = None
    held: list[Frame] = field(default_factory=list)


class WayRound(Part):
    def __init__(
        self,
        common: Common,
        requests: Requests,
        lfib: LocalFib,
        learner: Learner,
        conflicts: Conflicts,
        cache: Cache,
        delivery: Delivery,
        peering: Peering,
        floods: FloodLists,
    ) -> None:
        super().__init__(common)
        self._requests = requests
        self._lfib = lfib
        self._conflicts = conflicts
        self._cache = cache
        self._delivery = delivery
        self._peering = peering
        self._floods = floods
        self._searches: dict[HostKey, _Search] = {}
        self._room, self._held_bytes = Quota(MAX_SEARCHES), Quota(MAX_HELD_BYTES)
        self._budgets = Buckets()
        self._arrivals: dict[HostKey, float | None] = {}  # hosts to claim, and the tick after they came
        self._arrival_room = Quota(MAX_CLAIMS)
        requests.unanswered.listen(self._take)
        requests.returned.listen(self._forget_located)
        learner.arrived.listen(self._arrived)

    def signal(self, sender: int, signal: Signal, now: float) -> None:
        if not isinstance(signal, Claim | Has):
            return
        host = signal.tenant, signal.mac
        if isinstance(signal, Claim):
            if host in self._cache.located and self._cache.corrections[host] != sender:
                self._cache.drop(CacheKey(*host, None))  # its old edge may be dead, and bounce nothing
        elif (search := self._searches.get(host)) and sender in search.undecided and not search.owner:
            search.undecided.remove(sender)
            if signal.here or (search.owner is None and not search.undecided):
                self._close(host, search, sender if signal.here else _NOBODY, now)

    def tick(self, now: float) -> None:
        for host, since in list(self._arrivals.items()):
            if since is None:
                self._arrivals[host] = now
            if (since is not None and now - since > UNNOTICED) or self._claim(host, now):
                del self._arrivals[host]
                self._arrival_room.add(host[0], -1)

    def rules(self) -> Iterator[Rule]:
        unmark = (load(address, 0, offset=40) for address in (ETH_DST, ETH_SRC))
        yield rule(Arrive.SOUGHT, BOUNCED + MULTICAST, *unmark, Flag.SOUGHT.raised(), Table.LFIB)
        yield rule(Lfib.SOUGHT, Flag.SOUGHT.match(), Table.FLOOD_LOCAL)

    def counters(self) -> Mapping[str, int]:
        return {key: self._counts[key] for key in ("searches", "sought_frames")}

    def _arrived(self, host: HostKey, now: float) -> None:
        if not self._claim(host, now) and (host in self._arrivals or self._arrival_room.take(host[0])):
            self._arrivals[host] = None

    def _claim(self, host: HostKey, now: float) -> bool:
        """Returns whether no claim is left to make."""
        edges = self._floods.edges_of(host[0])
        if host not in self._lfib.hosts:
            return True
        if claims := self._requests.headless and self._affords(host[0], len(edges), now):
            self._conflicts.claim(host, sorted(edges))
        return claims

    def _take(self, context: Context, data: bytes, now: float) -> None:
        if self._lfib.routing.covers(context.tenant, data):
            return  # edge/routing/search.py has it
        frame, host = Frame(data, context.tenant, context.in_port), (context.tenant, data[:6])
        held = [] if context.has(Flag.SENT) else [frame]
        if context.reason == Reason.RESOLVE:
            edges = self._floods.edges_of(frame.tenant) - self._peering.others
            self._outbox.tunnel(frame, sorted(edges) if self._affords(frame.tenant, len(edges), now) else ())
        elif host in self._lfib.hosts:
            for one in held:
                self._delivery.deliver(one)
        elif (search := self._search_for(host, context.origin, now)) is not None:
            for one in held:
                self._send(search, one, now)

    def _search_for(self, host: HostKey, not_at: int, now: float) -> _Search | None:
        if host in self._cache.located:
            if (owner := self._cache.corrections[host]) != not_at:
                return _Search(set(), owner)
            self._cache.drop(CacheKey(*host, None))
        search = self._searches.get(host)
        if search is not None and not (not_at and search.owner == not_at):
            return search
        edges = self._floods.edges_of(host[0]) - {not_at}
        if not self._affords(host[0], len(edges), now) or (search is None and not self._room.take(host[0])):
            return None
        self._counts["searches"] += 1
        search = self._searches[host] = _Search(set(edges))
        self._ask(host, search, ATTEMPTS, now)
        return search

    def _ask(self, host: HostKey, search: _Search, attempts: int, now: float) -> None:
        if search.owner is not None:
            return
        if not (attempts and search.undecided):
            self._close(host, search, _NOBODY, now)
            return
        if attempts == ATTEMPTS or self._affords(host[0], len(search.undecided), now):
            self._outbox.signal(WhoHas(*host), sorted(search.undecided))
        self._timers.at(
            now + self._config.settings.moment, lambda later: self._ask(host, search, attempts - 1, later)
        )

    def _close(self, host: HostKey, search: _Search, owner: int, now: float) -> None:
        search.owner = owner
        if owner and self._requests.headless:
            self._cache.correct(host, owner, located=True)
        for frame in search.held:
            self._held_bytes.add(frame.tenant, -len(frame.data))
            self._send(search, frame, now)
        search.held.clear()

        def forget(_: float) -> None:
            if self._searches.get(host) is search:
                del self._searches[host]
                self._room.add(host[0], -1)

        self._timers.at(now + LINGER, forget)

    def _send(self, search: _Search, frame: Frame, now: float) -> None:
        data, tenant, _ = frame
        if search.owner is None:
            if self._held_bytes.take(tenant, len(data)):
                search.held.append(frame)
        elif search.owner:
            self._outbox.tunnel(frame, (search.owner,))
        else:
            self._outbox.injects.append(Inject(frame, Table.FLOOD_LOCAL, flags=Flag.FINAL.bit))
            edges = self._floods.edges_of(tenant)
            if self._affords(tenant, len(edges) * max(len(data) / _USUAL_BYTES, 1), now):
                self._counts["sought_frames"] += 1
                marked = bytes((data[0] | 1, *data[1:6], data[6] | 1)) + data[7:]
                self._outbox.tunnel(frame._replace(data=marked), sorted(edges))

    def _affords(self, tenant: int, copies: float, now: float) -> bool:
        return self._budgets.take(tenant, COPIES_PER_SECOND, now, copies)

    def _forget_located(self) -> None:
        for host in sorted(self._cache.located):
            self._cache.drop(CacheKey(*host, None))
