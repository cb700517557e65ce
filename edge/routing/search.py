"""Finds the host of a routed frame that no filter has, and that central lacks or is not there to look up.

The sender's edge holds the frame, and asks all edges of that network `WhoHas` the address, again and again at
growing intervals. Each that lacks it sends ARP or ND to its own ports, unless they are all locked, and learns
from the answer. So a host that has never spoken is found by a later question. If none is, the router tells
the sender that the host is unreachable.
"""

import ipaddress
from dataclasses import dataclass, field

from ...wire import frames
from ...wire.addresses import ROUTER_MAC
from ...wire.budgets import Buckets, Quota
from ...wire.layout import Context, Flag, Reason, Table
from ...wire.links import messages as m
from ...wire.openflow.actions import CONTROLLER
from ..forwarding.cache import Cache
from ..forwarding.delivery import Delivery
from ..forwarding.flood_lists import FloodLists
from ..headless.requests import Requests
from ..headless.way_round import COPIES_PER_SECOND, LINGER, MAX_HELD_BYTES
from ..hosts.lfib import LocalFib
from ..hosts.ports import HostKey
from ..outbox import Frame, Inject
from ..part import Common, Part
from ..signals import Has, Signal, WhoHas
from .messages import request_frame
from .responder import Responder
from .routers import Routers

ATTEMPTS, FIRST_PAUSE = 7, 0.02  # each waits twice as long as the one before: 2.5 s in all
MAX_SEARCHES = 1024
REQUESTS_PER_SECOND, REQUESTS_PER_ADDRESS = 500, 2  # of ARP and ND to a tenant's local ports


@dataclass(slots=True)
class _Search:
    held: list[Frame] = field(default_factory=list)
    owner: int | None = None


class Search(Part):
    def __init__(
        self,
        common: Common,
        routers: Routers,
        responder: Responder,
        requests: Requests,
        lfib: LocalFib,
        cache: Cache,
        delivery: Delivery,
        floods: FloodLists,
    ) -> None:
        super().__init__(common)
        self._routers = routers
        self._responder = responder
        self._requests = requests
        self._lfib = lfib
        self._cache = cache
        self._delivery = delivery
        self._floods = floods
        self._searches: dict[HostKey, _Search] = {}
        self._room, self._held_bytes = Quota(MAX_SEARCHES), Quota(MAX_HELD_BYTES)
        self._budgets = Buckets()
        requests.unanswered.listen(self._unanswered)

    def configure(self, message: m.Message, now: float) -> None:
        if isinstance(message, m.Flood) and self._lfib.routing.covers(message.tenant, message.frame):
            self._take(Frame(message.frame, message.tenant, CONTROLLER), 0, now)

    def signal(self, sender: int, signal: Signal, now: float) -> None:
        if isinstance(signal, WhoHas):
            self._ask_ports((signal.tenant, signal.mac), now)
        elif isinstance(signal, Has) and signal.here and sender in self._floods.edges_of(signal.tenant):
            search = self._searches.get(host := (signal.tenant, signal.mac))
            if search is not None and search.owner is None:
                if self._requests.headless:
                    self._cache.correct(host, sender, located=True)
                self._close(host, search, sender, now)

    def _unanswered(self, context: Context, data: bytes, now: float) -> None:
        if context.reason == Reason.ROUTE and self._lfib.routing.covers(context.tenant, data):
            self._take(Frame(data, context.tenant, CONTROLLER), context.origin, now)

    def _take(self, frame: Frame, not_at: int, now: float) -> None:
        host = frame.tenant, frames.routed_to(frame.data)
        search = self._searches.get(host)
        if self._lfib.find(host):
            self._delivery.deliver(frame)
        elif search is not None and search.owner not in (None, not_at, self._address):
            self._outbox.tunnel(frame, (search.owner,))
        elif search is not None or self._room.take(frame.tenant):
            if is_new := search is None or search.owner is not None:
                self._searches[host] = _Search()
            if self._held_bytes.take(frame.tenant, len(frame.data)):
                self._searches[host].held.append(frame)
            if is_new:
                self._counts["searches"] += 1
                self._ask(host, self._searches[host], 0, now)

    def _ask(self, host: HostKey, search: _Search, attempt: int, now: float) -> None:
        if search.owner is not None:
            return
        if (is_local := self._lfib.find(host) is not None) or attempt == ATTEMPTS:
            self._close(host, search, self._address if is_local else None, now)
            return
        edges = self._floods.edges_of(host[0])
        if self._budgets.take(host[0], COPIES_PER_SECOND, now, len(edges)):
            self._outbox.signal(WhoHas(*host), sorted(edges))
        self._ask_ports(host, now)
        pause = FIRST_PAUSE * 2**attempt
        self._timers.at(now + pause, lambda later: self._ask(host, search, attempt + 1, later))

    def _ask_ports(self, host: HostKey, now: float) -> None:
        tenant, address = host[0], self._lfib.routing.next_hops.get(host, host[1])
        router, numbers = self._routers.by_tenant.get(tenant), self._lfib.ports_by_tenant().get(tenant, ())
        if router is None or len(address) not in (4, 16) or self._lfib.find(host):
            return
        if all(self._lfib.ports[number].lock for number in numbers):
            return
        source, take = router.address_towards(ipaddress.ip_address(address), tenant), self._budgets.take
        if source and take(host, REQUESTS_PER_ADDRESS, now) and take((tenant,), REQUESTS_PER_SECOND, now):
            frame = Frame(request_frame(ROUTER_MAC, source.packed, address), tenant, CONTROLLER)
            self._outbox.injects.append(Inject(frame, Table.FLOOD_LOCAL, flags=Flag.FINAL.bit))

    def _close(self, host: HostKey, search: _Search, owner: int | None, now: float) -> None:
        held, search.held, search.owner = search.held, [], owner
        for frame in held:
            self._held_bytes.add(frame.tenant, -len(frame.data))
            if owner == self._address:
                self._delivery.deliver(frame)
            elif owner is not None:
                self._outbox.tunnel(frame, (owner,))
            elif router := self._routers.by_tenant.get(frame.tenant):
                self._responder.unreachable(router, frame, now)

        def forget(_: float) -> None:
            if self._searches.get(host) is search:
                del self._searches[host]
                self._room.add(host[0], -1)

        if owner is None:
            forget(now)
        else:
            self._timers.at(now + LINGER, forget)
