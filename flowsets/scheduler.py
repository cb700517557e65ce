"""One edge's flow-sets: AggreFlow's Algorithms 1 to 3, and rerouting around failures.

Routes share the edge's uplinks, so "least loaded" means the least loaded uplink, and then the least
loaded route behind it. An edge knows only its own traffic; central evens out what edges add up to.
"""

import math
import random
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from operator import attrgetter
from typing import TypeVar

from .fabric import Fabric
from .subnet import Subnet
from .tables import CORE, POD, Cause, Change, FlowSet, FlowSetPolicy, Move, RouteTable

# A silent flow-set weighs this share of the mean, or all of them would pile onto one route.
_LEAST_WEIGHT = 0.1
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
        """POD or CORE, or a table of their own for edges that a failure hides from some routes."""
        return self._detours.get(egress) or self._scope(egress)

    def flow_sets(self) -> Iterator[FlowSet]:
        return chain.from_iterable(table.flow_sets.values() for table in self.tables.values())

    @property
    def drained(self) -> bool:
        """No flow-set is left on a route outside the subnet, so the rest may be powered down."""
        return all(flow_set.route in self.tables[flow_set.table].usable for flow_set in self.flow_sets())

    def packet(self, table_name: str, index: int, now: float) -> list[Change]:
        """Algorithms 1 and 2: a packet of this flow-set is about to leave.

        Afterwards the flow-set is in its table, unless no route is left.
        """
        if table_name not in self.tables or not 0 <= index < self.policy.count:
            raise ValueError(f"{self._edge} has no flow-set {index} in a table {table_name!r}")
        table = self.tables[table_name]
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

    def observe(self, sent: Mapping[str, Sequence[int]], now: float) -> list[Change]:
        """Takes each table's K byte counts since the last reading, and expires idle flow-sets."""
        for name, counts in sent.items():
            if len(counts) != self.policy.count or min(counts) < 0:
                raise ValueError(f"table {name!r} needs {self.policy.count} byte counts of zero or more")
        elapsed = now - self._read_at
        if elapsed <= 0:
            return []
        self._read_at, self._weighed = now, False
        gain = -math.expm1(-elapsed / self.policy.smoothing) if self.policy.smoothing else 1.0
        changes = []
        for name, table in self.tables.items():
            if name not in sent:
                continue
            counts = sent[name]
            for index, flow_set in list(table.flow_sets.items()):
                count = counts[index]
                flow_set.rate += (8 * count / elapsed - flow_set.rate) * (gain if flow_set.counter else 1.0)
                flow_set.quiet = not count
                if count:
                    flow_set.counter += count
                    flow_set.last_used = now
                elif now - flow_set.last_used >= self.policy.idle_timeout:
                    del table.flow_sets[index]
                    changes.append(Change(name, index, None, Cause.EXPIRED))
        return changes

    def adopt(self, subnet: Subnet, now: float) -> list[Change]:
        """Only flow-sets on failed routes move now. The others wait for `packet` or `reroute`."""
        self.subnet = subnet
        return self._rebuild(now)

    def reroute(self, now: float) -> list[Change]:
        """Algorithm 3 for each waiting flow-set that is quiet, or has been waited for long enough."""
        changes = []
        for table in self.tables.values():
            waiting = [flow_set for flow_set in table.flow_sets.values() if flow_set.due is not None]
            waiting.sort(key=_RATE, reverse=True)
            changes += self._reroute_lazily(table, waiting, now)
        return changes

    def fail(self, routes: Iterable[str], now: float, egress: str | None = None) -> list[Change]:
        """This edge found routes dead, towards one egress edge or all. They stay so until `restore`."""
        if egress is not None:
            self._fabric.pod_of(egress)
        self._failed.setdefault(egress, set()).update(routes)
        return self._rebuild(now)

    def restore(self, routes: Iterable[str], now: float, egress: str | None = None) -> list[Change]:
        if still_failed := self._failed.pop(egress, set()).difference(routes):
            self._failed[egress] = still_failed
        return self._rebuild(now)

    def apply(self, moves: Iterable[Move]) -> list[Change]:
        """Carries out those of central's adaptive moves that events have not overtaken."""
        changes = []
        for move in moves:
            table = self.tables.get(move.table)
            flow_set = table.flow_sets.get(move.flow_set) if table else None
            if not (table and flow_set and flow_set.route == move.old != move.new):
                continue
            if move.new in table.routes.get(self._plane_of.get(move.new, -1), ()):
                flow_set.route, flow_set.due, self._weighed = move.new, None, False
                changes.append(Change(move.table, move.flow_set, move.new, Cause.ADAPTIVE))
        return changes

    def _scope(self, egress: str) -> str:
        return POD if self._fabric.pod_of(egress) is self._pod else CORE

    def _classify(self) -> tuple[dict[str, tuple[str, frozenset[str]]], dict[str, str]]:
        """Each table's scope and broken routes, and the egress edges that need a detour table."""
        fabric, faults = self._fabric, self.subnet.faults
        own = fabric.cut_off(self._edge, faults).union(self._failed.get(None, ()))
        tables = {scope: (scope, own) for scope in ((POD, CORE) if fabric.cores else (POD,))}
        names = {kind: name for name, kind in tables.items()}
        detours = {}
        for egress in fabric.edges if faults or self._failed else ():
            lost = fabric.cut_off(egress, faults).union(self._failed.get(egress, ()))
            if lost and (extra := lost.intersection(fabric.routes(self._edge, egress)) - own):
                kind = self._scope(egress), own | extra
                detours[egress] = name = names.setdefault(kind, f"{kind[0]}:{egress}")
                tables[name] = kind
        return tables, detours

    def _rebuild(self, now: float) -> list[Change]:
        kinds, detours = self._classify()
        reached = self.subnet.routes_up(self._fabric, self._edge)
        changes = []
        tables = {}
        for name, (scope, broken) in kinds.items():
            table = self.tables.get(name)
            if table is None:
                table = self._split(name, self.tables.get(self._former_table(name, detours)))
                changes += [Change(name, i, f.route, Cause.FAILURE) for i, f in table.flow_sets.items()]
            routes = reached[scope]
            if broken:
                routes = {
                    plane: sound
                    for plane, behind in routes.items()
                    if (sound := [route for route in behind if route not in broken])
                }
            self._reopen(table, routes, now)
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
    def _split(name: str, parent: RouteTable | None) -> RouteTable:
        """A detour table starts as a copy, so that connections on sound routes stay where they are."""
        if parent is None:
            return RouteTable()
        copies = {i: replace(f, table=name, rate=0.0, counter=0) for i, f in parent.flow_sets.items()}
        return replace(parent, flow_sets=copies)

    def _reopen(self, table: RouteTable, routes: dict[int, list[str]], now: float) -> None:
        if routes == table.routes:
            return
        after = frozenset(chain.from_iterable(routes.values()))
        unsettled = any(flow_set.due is not None for flow_set in table.flow_sets.values())
        table.opened = (after - table.usable) | (table.opened & after if unsettled else frozenset())
        table.routes, table.usable = routes, after
        # The edges of a pod share its core links, so each breaks ties from a start of its own.
        table.order = {plane: self._staggered(routes[plane]) for plane in self._staggered(list(routes))}
        for flow_set in table.flow_sets.values():
            if flow_set.due is None and (table.opened or flow_set.route not in after):
                flow_set.due = now + self.policy.patience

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
        overloaded = self._overload_test(table)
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
        self._weigh()
        weight = self._weight(flow_set)
        self._add(flow_set.route, -weight)
        flow_set.route = self._least_loaded(table, table.opened)
        self._add(flow_set.route, weight)

    def _least_loaded(self, table: RouteTable, preferred: frozenset[str] = frozenset()) -> str:
        routes = table.order[min(table.order, key=self._uplink_load.__getitem__)]
        if not preferred.isdisjoint(routes):
            routes = sorted(routes, key=preferred.__contains__, reverse=True)
        return min(routes, key=self._route_load.__getitem__)

    def _staggered(self, choices: list[Choice]) -> list[Choice]:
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
