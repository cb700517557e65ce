"""One edge's flow-sets: AggreFlow's Algorithms 1 to 3, and rerouting around failures.

Routes share the edge's uplinks, so "least loaded" means the least loaded uplink, and then the least
loaded route behind it. An edge knows only its own traffic; central evens out what edges add up to.

With tables by destination, central sees each flow-set's whole path. So the edge leaves it to central to fill
new routes, and takes its advice on where the flow-sets of a closing route should go.
"""

import math
import random
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import chain
from operator import attrgetter
from typing import TypeVar

from .classes import classify
from .destinations import destinations, first_bits, other_half, taker
from .fabric import Fabric
from .subnet import Routes, Subnet
from .tables import CORE, POD, Cause, Change, FlowSet, FlowSetPolicy, Move, RouteTable

# A silent flow-set weighs this share of the mean, or all of them would pile onto one route.
_LEAST_WEIGHT = 0.1
# Shares of a link above which a flow-set is split: while the edge has fewer than K/2, and after that.
_LARGE, _TOO_LARGE = 0.125, 0.9
_RATE = attrgetter("rate")

Choice = TypeVar("Choice")


class Scheduler:
    """Each event returns the changes that it made; `tables` is always the whole wanted state."""

    def __init__(
        self,
        fabric: Fabric,
        edge: str,
        subnet: Subnet,
        now: float,
        policy: FlowSetPolicy | None = None,
        seed: int = 0,
    ) -> None:
        self.policy = policy or FlowSetPolicy()
        self.subnet = subnet
        self.tables: dict[str, RouteTable] = {}
        self.first_bits = first_bits(fabric, self.policy)
        self._blocks = destinations(fabric, self.policy.count) if self.policy.by_destination else None
        self._waiting = False  # whether any flow-set may be due
        self._fabric, self._edge, self._pod = fabric, edge, fabric.pod_of(edge)
        self._plane_of = fabric.plane_of
        self._random = random.Random(f"{seed} {edge}")
        self._place = self._pod.edges.index(edge) / len(self._pod.edges)
        self._detours: dict[str, str] = {}
        self._failed: dict[str | None, set[str]] = {}
        self._read_at = now
        self._mean_rate = 1.0
        self._route_load: dict[str, float] = {}
        self._uplink_load = [0.0] * fabric.planes
        self._no_load = dict.fromkeys(fabric.routes_to(edge), 0.0)
        self._weighed = False
        self._rebuild(now)

    def table_for(self, egress: str) -> str:
        """Its block's, or POD or CORE; or a detour table, if a failure hides it from some routes."""
        if detour := self._detours.get(egress):
            return detour
        if self._blocks:
            return self._blocks.table_of[egress]
        return POD if self._fabric.pod_of(egress) is self._pod else CORE

    def default_route(self, table_name: str) -> str | None:
        """For the packets of flow-sets that have yet to be made."""
        routes = self.tables[table_name].routes
        return self._staggered(routes[self._staggered(list(routes))[0]])[0] if routes else None

    def flow_sets(self) -> Iterator[FlowSet]:
        return chain.from_iterable(table.flow_sets.values() for table in self.tables.values())

    @property
    def drained(self) -> bool:
        """No flow-set is left on a route outside the subnet, so the rest may be powered down."""
        return all(flow_set.route in self.tables[flow_set.table].usable for flow_set in self.flow_sets())

    def packet(self, table_name: str, index: int, now: float) -> list[Change]:
        """Algorithms 1 and 2: a packet that is hashed to this bucket is about to leave.

        Afterwards the flow-set is in its table, unless no route is left.
        """
        if table_name not in self.tables or not 0 <= index < self.policy.count:
            raise ValueError(f"{self._edge} has no flow-set {index} in a table {table_name!r}")
        table = self.tables[table_name]
        index = taker(index, table.flow_sets, self.first_bits)
        if flow_set := table.flow_sets.get(index):
            changes = self._reroute_lazily(table, [flow_set], now)
            flow_set.last_used, flow_set.quiet = now, False
            return changes
        if not table.routes:
            return []
        self._weigh()
        # The paper starts at rate 0, which sends all that are made between two readings the same way.
        flow_set = FlowSet(table_name, index, self._least_loaded(table), self._mean_rate, last_used=now)
        table.flow_sets[index] = flow_set
        self._add(flow_set.route, self._weight(flow_set))
        return [Change(table_name, index, flow_set.route, Cause.CREATED)]

    def observe(self, sent: Mapping[tuple[str, int], int], now: float, span: float = 0.0) -> list[Change]:
        """Takes the bytes since the last reading, by table and index. Idle sets expire, large ones split.

        `span` is the time in which they were sent, if the counters' lag has changed.
        """
        if min(sent.values(), default=0) < 0:
            raise ValueError("byte counts must be zero or more")
        elapsed = now - self._read_at
        if elapsed <= 0:
            return []
        self._read_at, self._weighed = now, False
        gain = -math.expm1(-elapsed / self.policy.smoothing) if self.policy.smoothing else 1.0
        changes, span = [], span or elapsed
        flow_sets = list(self.flow_sets())
        for flow_set in flow_sets:
            count = sent.get((flow_set.table, flow_set.index), 0)
            flow_set.rate += (8 * count / span - flow_set.rate) * (gain if flow_set.measured else 1.0)
            flow_set.quiet = not count
            if count:
                flow_set.counter += count
                flow_set.last_used, flow_set.measured = now, True
            elif now - flow_set.last_used >= self.policy.idle_timeout and not self._stays(flow_set, sent):
                del self.tables[flow_set.table].flow_sets[flow_set.index]
                changes.append(Change(flow_set.table, flow_set.index, None, Cause.EXPIRED))
        if self._blocks:
            changes += self._split_large(flow_sets, len(flow_sets) - len(changes))
        return changes

    def adopt(self, subnet: Subnet, now: float) -> list[Change]:
        """Only flow-sets on failed routes move now. The others wait for `packet` or `reroute`."""
        self.subnet = subnet
        return self._rebuild(now)

    def reroute(self, now: float) -> list[Change]:
        """Algorithm 3 for each waiting flow-set that is quiet, or has been waited for long enough."""
        changes: list[Change] = []
        if not self._waiting:
            return changes
        self._waiting = False
        for table in self.tables.values():
            waiting = [flow_set for flow_set in table.flow_sets.values() if flow_set.due is not None]
            if waiting:
                self._waiting = True
                changes += self._reroute_lazily(table, sorted(waiting, key=_RATE, reverse=True), now)
        return changes

    def fail(self, paths: Iterable[tuple[str | None, str]], now: float) -> list[Change]:
        """This edge found routes dead, each towards an egress edge or all. They stay so until `restore`."""
        for egress, route in paths:
            self._failed.setdefault(egress, set()).add(route)
        return self._rebuild(now)

    def restore(self, paths: Iterable[tuple[str | None, str]], now: float) -> list[Change]:
        for egress, route in paths:
            if still_failed := self._failed.pop(egress, set()) - {route}:
                self._failed[egress] = still_failed
        return self._rebuild(now)

    def apply(self, moves: Iterable[Move]) -> list[Change]:
        """Carries out those of central's adaptive moves that events have not overtaken.

        A flow-set on a closing route still waits for its pause.
        """
        changes = []
        for move in moves:
            table = self.tables.get(move.table)
            flow_set = table.flow_sets.get(move.flow_set) if table else None
            if not (table and flow_set and flow_set.route == move.old != move.new):
                continue
            if move.new not in table.usable:
                continue
            if flow_set.due is not None and move.old not in table.usable:
                flow_set.bound_for = move.new
            else:
                flow_set.route, flow_set.due, flow_set.bound_for, self._weighed = move.new, None, None, False
                changes.append(Change(move.table, move.flow_set, move.new, Cause.ADAPTIVE))
        return changes

    def _stays(self, flow_set: FlowSet, sent: Mapping[tuple[str, int], int]) -> bool:
        """An idle half does while its table is busy, or one large connection would be split for ever."""
        held = self.tables[flow_set.table].flow_sets
        return bool(flow_set.index >> self.first_bits) and any(
            sent.get((flow_set.table, one)) for one in held
        )

    def _split_large(self, flow_sets: list[FlowSet], count: int) -> list[Change]:
        link = min(self._fabric.edge_capacity, self._fabric.core_capacity)
        few = self.policy.count // 2
        most = few + max(few, len(self.tables))
        least, changes = link * (_LARGE if count < few else _TOO_LARGE), []
        for large in sorted([one for one in flow_sets if one.rate > least], key=_RATE, reverse=True):
            if count >= (most if large.rate > link * _TOO_LARGE else few):
                break
            table = self.tables[large.table]
            index = other_half(large.index, table.flow_sets, self.first_bits)
            if index >= self.policy.count or large.quiet or large.route not in table.usable:
                continue
            # Connections stay on their route, and so in order, unless it cannot hold them all.
            crowded = large.rate > link * _TOO_LARGE
            large.rate, large.measured, self._weighed = large.rate / 2, False, False
            table.flow_sets[index] = half = replace(large, index=index, counter=0)
            if crowded:
                self._move(table, half)
            changes.append(Change(half.table, index, half.route, Cause.SPLIT))
            count += 1
        return changes

    def _rebuild(self, now: float) -> list[Change]:
        fabric, subnet = self._fabric, self.subnet
        kinds, detours = classify(fabric, self._edge, self._blocks, subnet.faults, self._failed)
        changes = []
        tables = {}
        for name, (towards, broken) in kinds.items():
            table = self.tables.get(name)
            if table is None:
                table = self._copy(name, self.tables.get(self._former_table(name, detours)))
                changes += [Change(name, i, f.route, Cause.FAILURE) for i, f in table.flow_sets.items()]
            if self._blocks:
                routes = subnet.between(fabric, self._edge, towards)
            else:
                routes = Routes.of(subnet.routes_up(fabric, self._edge)[towards])
            self._reopen(table, routes.without(broken) if broken else routes, now)
            table.broken = broken
            tables[name] = table
        for name in sorted(self.tables.keys() - tables.keys()):
            changes += [Change(name, index, None, Cause.EXPIRED) for index in self.tables[name].flow_sets]
        self.tables, self._detours, self._weighed = tables, detours, False
        changes += self._evacuate()
        return list({(change.table, change.flow_set): change for change in changes}.values())

    def _former_table(self, name: str, detours: Mapping[str, str]) -> str:
        return next((self.table_for(egress) for egress, table in detours.items() if table == name), name)

    @staticmethod
    def _copy(name: str, parent: RouteTable | None) -> RouteTable:
        """A detour table starts as a copy, so that connections on sound routes stay where they are."""
        if parent is None:
            return RouteTable()
        copies = {
            index: replace(one, table=name, rate=0.0, counter=0, measured=False)
            for index, one in parent.flow_sets.items()
        }
        return replace(parent, flow_sets=copies)

    def _reopen(self, table: RouteTable, routes: Routes, now: float) -> None:
        after = routes.names
        if not self._blocks:
            if after == table.usable:
                return
            unsettled = any(flow_set.due is not None for flow_set in table.flow_sets.values())
            table.opened = (after - table.usable) | (table.opened & after if unsettled else frozenset())
        table.routes, table.usable = routes
        for flow_set in table.flow_sets.values():
            if not table.opened and flow_set.route in after:
                flow_set.due = flow_set.bound_for = None
            elif flow_set.due is None:
                flow_set.due, self._waiting = now + self.policy.patience, True

    def _evacuate(self) -> list[Change]:
        changes = []
        for name, table in self.tables.items():
            if not table.broken:
                continue
            stranded = [flow_set for flow_set in table.flow_sets.values() if flow_set.route in table.broken]
            for flow_set in sorted(stranded, key=_RATE, reverse=True):
                if table.routes:
                    flow_set.due = None
                    self._move(table, flow_set)
                    changes.append(Change(name, flow_set.index, flow_set.route, Cause.FAILURE))
                else:
                    del table.flow_sets[flow_set.index]
                    self._weighed = False
                    changes.append(Change(name, flow_set.index, None, Cause.FAILURE))
        return changes

    def _reroute_lazily(self, table: RouteTable, flow_sets: list[FlowSet], now: float) -> list[Change]:
        ready = [f for f in flow_sets if f.due is not None and (f.quiet or now >= f.due)]
        if not ready or not table.routes:
            return []
        probability = len(table.opened) / len(table.usable)
        overloaded = self._overload_test(table) if table.opened else lambda route: False
        changes = []
        for flow_set in ready:
            flow_set.due, old = None, flow_set.route
            if old not in table.usable or (self._random.random() < probability and overloaded(old)):
                self._move(table, flow_set)
                if flow_set.route != old:
                    changes.append(Change(flow_set.table, flow_set.index, flow_set.route, Cause.LAZY))
        return changes

    def _overload_test(self, table: RouteTable) -> Callable[[str], bool]:
        """Whether a route is above the average: by its uplink if there is a new uplink to fill."""
        self._weigh()
        if any(table.opened.issuperset(routes) for routes in table.routes.values()):
            uplink_mean = sum(self._uplink_load) / len(table.routes)
            return lambda route: self._uplink_load[self._plane_of[route]] > uplink_mean
        route_mean = sum(map(self._route_load.__getitem__, table.usable)) / len(table.usable)
        return lambda route: self._route_load[route] > route_mean

    def _move(self, table: RouteTable, flow_set: FlowSet) -> None:
        advised, flow_set.bound_for = flow_set.bound_for, None
        if advised is not None and advised in table.usable:
            flow_set.route, self._weighed = advised, False
            return
        self._weigh()
        weight = self._weight(flow_set)
        self._add(flow_set.route, -weight)
        flow_set.route = self._least_loaded(table, table.opened)
        self._add(flow_set.route, weight)

    def _least_loaded(self, table: RouteTable, preferred: frozenset[str] = frozenset()) -> str:
        plane = min(self._staggered(list(table.routes)), key=self._uplink_load.__getitem__)
        routes = self._staggered(table.routes[plane])
        if not preferred.isdisjoint(routes):
            routes = sorted(routes, key=preferred.__contains__, reverse=True)
        return min(routes, key=self._route_load.__getitem__)

    def _staggered(self, choices: list[Choice]) -> list[Choice]:
        """The edges of a pod share its core links, so each breaks ties from a start of its own."""
        start = int(self._place * len(choices))
        return choices[start:] + choices[:start]

    def _weight(self, flow_set: FlowSet) -> int:
        """Whole, so that a route whose flow-sets have left ties exactly with an unused one."""
        return math.ceil(max(flow_set.rate, _LEAST_WEIGHT * self._mean_rate))

    def _add(self, route: str, weight: float) -> None:
        self._route_load[route] += weight
        self._uplink_load[self._plane_of[route]] += weight

    def _weigh(self) -> None:
        if self._weighed:
            return
        flow_sets = list(self.flow_sets())
        self._mean_rate = max(1.0, sum(map(_RATE, flow_sets)) / max(1, len(flow_sets)))
        self._route_load = self._no_load.copy()
        self._uplink_load = [0.0] * self._fabric.planes
        for flow_set in flow_sets:
            self._add(flow_set.route, self._weight(flow_set))
        self._weighed = True
