"""Settles who gets the frames for a MAC address that ports on several edges hold.

Usually the host has moved, and the edge that heard it last wins. That edge sends a `Claim` to the peers whose
filters match, and central sends an `Evict` to a holder anywhere else. But the holder does not always yield:

- A locked port refuses one that has only learned its address, and that edge stops learning it.
- A port that declares the address shares it with one that has only learned it.
- So do two ports that use it in different VLANs, or that keep taking it from each other.

Edges that share an address say so to all of the tenant's edges, again every few seconds, and each of those
then sends its frames to all of them. This needs no central, and lapses when one holder is left.
"""

from collections import Counter
from collections.abc import Callable, Collection

from ...wire.links.messages import Standing
from ..outbox import Outbox
from ..signals import Claim, Shares
from .lfib import LocalFib, Ruling
from .ports import HostKey

REPEAT, LEASE = 5.0, 30.0
OWNERS_TURN = 1.0  # to confirm that an address is still locked
MAX_SHARED = MAX_BARRED = 256  # addresses of each tenant


class Conflicts:
    """`rules_changed` is called with the tenant."""

    def __init__(
        self,
        address: int,
        lfib: LocalFib,
        outbox: Outbox,
        edges_of: Callable[[int], Collection[int]],
        rules_changed: Callable[[int], None],
    ) -> None:
        self.sharers: dict[HostKey, dict[int, float]] = {}  # the other edges, each with the end of its lease
        self._address = address
        self._lfib = lfib
        self._outbox = outbox
        self._edges_of = edges_of
        self._rules_changed = rules_changed
        self._shared: Counter[int] = Counter()
        self._told: dict[HostKey, tuple[float, list[int]]] = {}  # when this edge last said so, and to whom
        # By tenant and address: the edge that is locked to it, and when that was last asked.
        self._barred: dict[int, dict[bytes, tuple[int, float | None]]] = {}

    def claim(self, host: HostKey, edges: Collection[int]) -> None:
        claim = Claim(*host, self._lfib.hosts[host].heard, self._lfib.standing(host))
        self._outbox.signal(claim, edges)

    def claimed(self, host: HostKey, rival: int, standing: Standing, heard: bool, now: float) -> None:
        """`rival` is 0 where central is of a release that does not name it."""
        entry = self._lfib.hosts.get(host)
        if entry is None:
            if standing.locked and host[1] in self._barred.get(host[0], ()):
                self._bar(host, rival)
            return
        ruling, barred = self._lfib.ruling(host, standing), standing.bars(self._lfib.standing(host))
        if ruling is Ruling.REFUSE or not (heard or barred):
            if entry.heard or ruling is Ruling.REFUSE:
                self.claim(host, (rival,))
        elif (
            rival and not barred and (ruling is Ruling.SHARE or self._goes_on_sharing(host, rival, standing))
        ):
            if self.add_sharer(host, rival, now):
                self._tell(host, now, rival)
        else:
            self._lfib.evict(host)
            self._rules_changed(host[0])
            if barred:
                self._bar(host, rival)

    def shared(self, sender: int, shares: Shares, now: float) -> None:
        host = shares.tenant, shares.mac
        if shares.standing is None:
            self.drop_sharer(host, sender)
        elif host in self._lfib.hosts and self._lfib.standing(host).bars(shares.standing):
            self.claim(host, (sender,))
        elif sender in self._edges_of(shares.tenant):
            for edge in {sender, shares.rival or sender} - {self._address}:
                self.add_sharer(host, edge, now)

    def is_barred(self, host: HostKey, now: float) -> bool:
        """Call for a port that would learn the address. The bar stands for as long as its owner answers."""
        barred = self._barred.get(host[0], {})
        if host[1] not in barred:
            return False
        owner, asked = barred[host[1]]
        if asked is not None and now - asked > OWNERS_TURN:
            del barred[host[1]]
            return False
        if asked is None:
            barred[host[1]] = owner, now
            self._outbox.signal(Claim(*host, False, Standing(learned=True)), (owner,))
        return True

    def add_sharer(self, host: HostKey, edge: int, now: float) -> bool:
        if host not in self.sharers:
            if self._shared[host[0]] >= MAX_SHARED:
                return False
            self._shared[host[0]] += 1
        if edge not in self.sharers.setdefault(host, {}):
            self._rules_changed(host[0])
        self.sharers[host][edge] = now + LEASE
        return True

    def drop_sharer(self, host: HostKey, edge: int) -> None:
        if self.sharers.get(host, {}).pop(edge, None) is not None:
            self._rules_changed(host[0])
            if not self.sharers[host]:
                del self.sharers[host]
                self._shared -= Counter(host[:1])

    def settle(self, now: float) -> None:
        """Tells the tenant's edges of each address that this one has begun, or ceased, to share."""
        if not self.sharers and not self._told:
            return
        held = {host for host in self.sharers if host in self._lfib.hosts}
        for host in sorted(self._told.keys() - held):
            self._outbox.signal(Shares(*host), self._told.pop(host)[1])
        for host in sorted(held - self._told.keys()):
            self._tell(host, now, min(self.sharers[host]))  # this word may overtake that edge's own

    def tick(self, now: float) -> None:
        for host, leases in list(self.sharers.items()):
            for edge in [edge for edge, until in leases.items() if until < now]:
                self.drop_sharer(host, edge)
        self.settle(now)
        for host in [host for host, (told, _) in self._told.items() if now - told >= REPEAT]:
            self._tell(host, now)
        if self._barred:
            tenants = self._lfib.tenants()
            self._barred = {
                tenant: macs for tenant, macs in self._barred.items() if macs and tenant in tenants
            }

    def _goes_on_sharing(self, host: HostKey, rival: int, standing: Standing) -> bool:
        is_its_equal = self._lfib.hosts[host].heard and self._lfib.standing(host).learned == standing.learned
        return is_its_equal and rival in self.sharers.get(host, ())

    def _tell(self, host: HostKey, now: float, rival: int | None = None) -> None:
        edges = sorted({*self._edges_of(host[0]), *self.sharers[host]})
        self._told[host] = now, edges
        self._outbox.signal(Shares(*host, self._lfib.standing(host), rival), edges)

    def _bar(self, host: HostKey, owner: int) -> None:
        barred = self._barred.setdefault(host[0], {})
        barred[host[1]] = owner, None
        if len(barred) > MAX_BARRED:
            del barred[next(iter(barred))]
