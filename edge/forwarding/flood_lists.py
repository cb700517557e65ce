"""Which edges have ports of each local tenant, and so need its broadcasts. Routers search the same lists.

Central lists them, and each peer's advert names its tenants. An edge that gains a tenant waits a moment for
central's list to have it. If that does not come, as when central is down, it sends a `Join` to all edges,
again every few seconds, and those that have the tenant answer. Such entries are leases, which central's list
replaces.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import lru_cache

from ...wire.addresses import dotted, unpack_addresses
from ...wire.layout import TENANT, to_peer
from ...wire.links import messages as m
from ...wire.notifier import Notifier
from ..group.filters import Filters
from ..group.peering import Peering
from ..hosts.lfib import LocalFib
from ..hosts.ports import Port
from ..part import Common, Part
from ..pipeline.rules import Rule, deliver, rule
from ..pipeline.tables import FloodLocal, FloodRemote
from ..signals import Join, Signal

CENTRALS_TURN = 0.1
REPEAT = 2.0
LEASE = 30.0
# Open vSwitch stops translating a frame's way at 64 kB of datapath actions. These are its copies' sizes.
_ACTIONS, _PER_PORT, _PER_EDGE_IN_USERSPACE, _PER_EDGE_IN_KERNEL = 64_000, 8, 84, 64
_MOST_PORTS, _FILTERED = 4000, 4


def most_edges(ports: int, userspace: bool) -> int:
    """How many edges a broadcast can be copied to, for a tenant with this many local ports."""
    return (_ACTIONS - _PER_PORT * ports) // (_PER_EDGE_IN_USERSPACE if userspace else _PER_EDGE_IN_KERNEL)


class FloodLists(Part):
    def __init__(self, common: Common, lfib: LocalFib, filters: Filters, peering: Peering) -> None:
        super().__init__(common)
        self.edges: dict[int, frozenset[int]] = {}  # the other ones, by tenant that is local or routed to
        self.listed: dict[int, frozenset[int]] = {}  # as central has given them
        self.changed: Notifier[[]] = Notifier()
        self._lfib = lfib
        self._filters = filters
        self._joined: dict[tuple[int, int], float] = {}  # the lease's end, by tenant and edge
        self._next_join: dict[int, float] = {}  # by local tenant
        peering.filters_changed.listen(lambda _: self._rebuild())
        lfib.rerouted.listen(self._rebuild)

    def edges_of(self, tenant: int) -> frozenset[int]:
        return self.edges.get(tenant, frozenset())

    def is_listed(self, tenant: int) -> bool:
        """Whether central names this edge among the tenant's."""
        return self._address in self.listed.get(tenant, ())

    def reported(self) -> None:
        """Central has been told of the local tenants, and will list any that come back anew."""
        self.listed = {tenant: edges for tenant, edges in self.listed.items() if tenant in self.edges}

    def set_ports(self, ports: Collection[Port], now: float) -> None:
        due = now + CENTRALS_TURN
        self._next_join = {tenant: self._next_join.get(tenant, due) for tenant in self._lfib.tenants()}
        self._timers.at(due, self.tick)
        self._rebuild()

    def configure(self, message: m.Message, now: float) -> None:
        if isinstance(message, m.Tenants):
            self.listed |= {tenant: unpack_addresses(edges) for tenant, edges in message.edges.items()}
            self._joined = {
                (tenant, edge): until
                for (tenant, edge), until in self._joined.items()
                if edge not in self.listed.get(tenant, ())
                or (tenant in self._next_join and not self.is_listed(tenant))
            }
            self._rebuild()

    def signal(self, sender: int, signal: Signal, now: float) -> None:
        if not (isinstance(signal, Join) and signal.tenant in self.edges and sender in self._config.roster):
            return
        if not signal.answer and signal.tenant in self._next_join:
            self._outbox.signal(Join(signal.tenant, answer=True), (sender,))
        is_new = (signal.tenant, sender) not in self._joined
        self._joined[signal.tenant, sender] = now + LEASE
        if is_new:
            self._rebuild()

    def tick(self, now: float) -> None:
        for tenant, due in self._next_join.items():
            if now >= due and not self.is_listed(tenant):
                self._next_join[tenant] = now + REPEAT
                self._outbox.signal(Join(tenant), sorted(self._config.roster - {self._address}))
        if any(until < now for until in self._joined.values()):
            self._joined = {key: until for key, until in self._joined.items() if until >= now}
            self._rebuild()

    def rules(self) -> Iterator[Rule]:
        for tenant, ports in self._ports():
            yield from _floods(tenant, ports, self.edges_of(tenant), self._switch.userspace)

    def warnings(self) -> Iterator[str]:
        for tenant, ports in self._ports():
            edges, reached = self.edges_of(tenant), _reached(ports)
            if len(reached) < len(ports):
                yield f"tenant {tenant}'s broadcast reaches only {len(reached):,} of its ports here"
            if len(edges) > (most := most_edges(_weight(reached), self._switch.userspace)):
                share = f"{most:,} of its {len(edges):,} other edges"
                yield f"tenant {tenant}'s broadcast from here reaches only {share}"

    def status(self) -> Mapping[str, object]:
        return {"tenants": {str(tenant): list(map(dotted, sorted(to))) for tenant, to in self.edges.items()}}

    def _ports(self) -> Iterator[tuple[int, tuple[Port, ...]]]:
        ports = self._lfib.ports
        return (
            (tenant, tuple([ports[one] for one in its]))
            for tenant, its in self._lfib.ports_by_tenant().items()
        )

    def _rebuild(self) -> None:
        tenants = *self._next_join, *sorted(self._lfib.routing.tenants)
        found = {tenant: set(self.listed.get(tenant, ())) for tenant in tenants}
        pairs = [(tenant, one.edge) for one in self._filters.adverts.values() for tenant in one.tenants]
        for tenant, edge in (*pairs, *self._joined):
            if tenant in found:
                found[tenant].add(edge)
        self.edges = {tenant: frozenset(edges - {self._address}) for tenant, edges in found.items()}
        self._switch.mark_rules_stale()
        self.changed.notify()


def _weight(ports: Sequence[Port]) -> int:
    """A copy that passes security groups takes the room of several."""
    return len(ports) + (_FILTERED - 1) * sum(port.filtered for port in ports)


def _reached(ports: Sequence[Port]) -> Sequence[Port]:
    return ports if _weight(ports) <= _MOST_PORTS else ports[: _MOST_PORTS // _FILTERED]


@lru_cache(maxsize=4096)
def _floods(tenant: int, ports: tuple[Port, ...], edges: frozenset[int], userspace: bool) -> list[Rule]:
    reached = sorted(edges)[: most_edges(_weight(_reached(ports)), userspace)]
    return [
        rule(FloodLocal.TENANT, TENANT(tenant), *map(deliver, _reached(ports))),
        rule(FloodRemote.TENANT, TENANT(tenant), *map(to_peer, reached)),
    ]
