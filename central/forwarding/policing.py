"""Central's own check of the budgets, which catches what an edge's meters cannot.

The kernel datapath meters an offloaded frame once, and then sends each of its segments as a request. And a
tenant on many edges can keep within its budget on each, and still take all of a controller's time. Central
passes over such requests, and has the bridge drop the next ones for a moment.

Three buckets for each request would cost as much as its answer. So requests are first only tallied, and a
tenant pays for none while it has made few in this second.
"""

from collections import Counter, defaultdict

from ...wire.budgets import BURST, Buckets
from ...wire.layout import CENTRALS_TABLES, TENANT, THROTTLE, Context, Flag, Reason
from ...wire.links.messages import Identity
from ...wire.openflow import messages as openflow
from ...wire.openflow.fields import IN_PORT
from ...wire.openflow.messages import Command

EDGES_WORTH = 8  # a tenant's budget at one controller, in its budgets on one edge
_SLACK = 1.25  # so that what a meter has passed, passes here too
_FEW = 0.125  # of the budgets of one edge


class Policer:
    def __init__(self) -> None:
        self._budgets = Buckets()
        self._throttles = Buckets(BURST)
        self._second = 0
        self._tally: Counter[int] = Counter()  # by tenant
        self._tallies: defaultdict[int, Counter[int]] = defaultdict(Counter)  # the same for each edge

    def are_few(self, edge: Identity, tenants: list[int], now: float) -> bool:
        """Tallies requests by their tenants. If this is false, `check` them all."""
        if int(now) != self._second:
            self._second = int(now)
            self._tally.clear()
            self._tallies.clear()
        here, everywhere = self._tallies[edge.address], self._tally
        here.update(tenants)
        everywhere.update(tenants)
        return (
            max(map(here.__getitem__, tenants)) <= _FEW * min(edge.port_misses, edge.tenant_misses)
            and max(map(everywhere.__getitem__, tenants)) <= _FEW * edge.tenant_misses
        )

    def check(self, edge: Identity, context: Context, count: int, now: float) -> bytes | None:
        """None if this many requests may be answered, and otherwise what to send to the bridge."""
        take, tenant = self._budgets.take, context.tenant
        if not tenant:
            return None
        if context.reason == Reason.ROUTE and not context.has(Flag.NEIGHBOR):
            if not take((edge.address, tenant, context.in_port), _SLACK * edge.port_misses, now, count):
                return self._throttle(edge.address, IN_PORT(context.in_port) + TENANT(tenant), now)
            if not take((edge.address, tenant), _SLACK * edge.tenant_misses, now, count):
                return self._throttle(edge.address, TENANT(tenant), now)
        if not take(tenant, EDGES_WORTH * edge.tenant_misses, now, count):
            return self._throttle(edge.address, TENANT(tenant), now)
        return None

    def _throttle(self, edge: int, match: bytes, now: float) -> bytes:
        """It lasts until the budget is whole again."""
        if not self._throttles.take((edge, match), 1 / BURST, now):
            return b""
        return b"".join(
            openflow.flow_mod(Command.ADD, table, match, THROTTLE, hard=BURST)
            for table in sorted(CENTRALS_TABLES)
        )
