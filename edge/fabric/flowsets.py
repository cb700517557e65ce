"""This edge's flow-sets: AggreFlow's scheduler, fed by the switch's counters and by probes of the routes.

The edge makes and reroutes flow-sets by itself, from the subnet that central last sent.
"""

from collections.abc import Callable, Mapping

from msgspec.structs import replace

from ...flowsets import CORE, POD, Scheduler, Subnet
from ...wire.fabric import RouteAddresses
from ...wire.layout import Flag
from ...wire.links import messages as m
from ...wire.openflow.actions import CONTROLLER
from ...wire.timers import Timers
from .. import signals
from ..outbox import Frame, Inject, Outbox
from .route_probes import ROUND, Path, RouteProbes

INDEX_BITS = 8  # of a flow-set's number in the switch; the bits above them number its table
READING = 0.6  # seconds between readings of the counters, which the switch updates twice a second
_WATCHED = 8  # the busiest egress edges, whose routes are probed in every round
_TRIED = 64  # paths a round, of those that have yet to answer
_PROBE_HEAD = signals.encode(signals.Probe())[:14] + b"\xf5"


class FlowSets:
    """One for each description of the fabric. `rules_changed` is called when they do."""

    def __init__(
        self,
        name: str,
        plan: m.FabricPlan,
        outbox: Outbox,
        timers: Timers,
        rules_changed: Callable[[], None],
        now: float,
    ) -> None:
        self.plan = plan
        self.addresses = RouteAddresses(plan.fabric, plan.network)
        self.scheduler = Scheduler(plan.fabric, name, plan.subnet or Subnet(frozenset()), now, plan.policy)
        self.probes = RouteProbes()
        self._closed = False
        self._name = name
        self._outbox = outbox
        self._timers = timers
        self._rules_changed = rules_changed
        self._tables = [POD, CORE]
        self._totals: dict[int, int] = {}
        self._peer_totals: dict[int, int] = {}
        self.rates: dict[str, float] = {}
        self._read_at = now
        self._targets: dict[int, tuple[str, str | None]] = {}
        self._paths: dict[str, list[Path]] = {}  # in use, by egress edge
        self._untried: set[Path] = set()
        self._rounds = 0
        self.follow(plan, now)
        timers.at(now, self._probe)

    def fits(self, plan: m.FabricPlan) -> bool:
        """Whether a plan describes the same fabric, and so can be followed."""
        own = self.plan
        return (own.fabric, own.network, own.policy) == (plan.fabric, plan.network, plan.policy)

    def close(self) -> None:
        self._closed = True

    def describe(self) -> dict[str, object]:
        flow_sets = [
            {
                "table": one.table,
                "index": one.index,
                "route": one.route,
                "rate": round(one.rate),
                "bytes": one.counter,
            }
            for one in self.scheduler.flow_sets()
        ]
        return {
            "epoch": self.plan.epoch,
            "rates": {egress: round(rate) for egress, rate in self.rates.items()},
            "flow_sets": flow_sets,
            "dead_routes": [{"egress": egress, "route": route} for egress, route in sorted(self.probes.dead)],
        }

    def plan_in_use(self) -> m.FabricPlan:
        return replace(self.plan, subnet=self.scheduler.subnet, trial=None)

    def table_number(self, table: str) -> int:
        if table not in self._tables:
            self._tables.append(table)
        return self._tables.index(table)

    def follow(self, plan: m.FabricPlan, now: float) -> None:
        """A plan with no subnet, from a central that has just started, leaves the one in use alone."""
        self.plan = plan
        if plan.subnet is not None:
            self.scheduler.adopt(plan.subnet, now)
        peers = [name for name in plan.addresses if name != self._name]
        self._paths = {egress: self._paths_in(self.scheduler.subnet, egress) for egress in peers}
        wanted = {path for paths in self._paths.values() for path in paths}
        wanted.update(path for egress in peers if plan.trial for path in self._paths_in(plan.trial, egress))
        self.probes.forget((self.probes.alive | self._untried) - wanted)
        self._untried = wanted - self.probes.alive - self.probes.dead
        self._rules_changed()
        self._report()

    def create(self, number: int, now: float) -> None:
        """A packet has left by its table's default route, for want of a flow-set."""
        table, index = divmod(number, 1 << INDEX_BITS)
        known = table < len(self._tables) and self._tables[table] in self.scheduler.tables
        if (
            known
            and index < self.plan.policy.count
            and self.scheduler.packet(self._tables[table], index, now)
        ):
            self._rules_changed()

    def read(self, by_flow_set: Mapping[int, int], by_peer: Mapping[int, int], now: float) -> None:
        """Takes the byte counters of the rules."""
        if now <= self._read_at:
            return
        sent = _since(self._totals, by_flow_set)
        indexes = range(self.plan.policy.count)
        counts = {
            table: [sent.get(self.table_number(table) << INDEX_BITS | index, 0) for index in indexes]
            for table in self.scheduler.tables
        }
        sent = _since(self._peer_totals, by_peer)
        rates = {
            name: 8 * sent.get(address, 0) / (now - self._read_at)
            for name, address in self.plan.addresses.items()
        }
        self.rates = {name: (rate + self.rates.get(name, rate)) / 2 for name, rate in rates.items()}
        self.rates = {name: rate for name, rate in self.rates.items() if rate > 1}
        self._totals, self._peer_totals, self._read_at = dict(by_flow_set), dict(by_peer), now
        if self.scheduler.observe(counts, now) + self.scheduler.reroute(now):
            self._rules_changed()
        self._report()

    def move(self, moves: m.Moves) -> None:
        if self.scheduler.apply(moves.moves):
            self._rules_changed()

    def reflected(self, frame: bytes, now: float) -> None:
        target = self._targets.get(int.from_bytes(frame[15:19])) if frame[14:15] == _PROBE_HEAD[14:] else None
        if target is None:
            return
        egress, route = target
        if self.probes.answered(egress, route) and route is not None:
            self.scheduler.restore([route], now, egress)
            self._rules_changed()
            self._report()
        if (egress, route) in self._untried and route is not None:
            self._untried.remove((egress, route))
            if not self._untried:
                self._report()

    def _paths_in(self, subnet: Subnet, egress: str) -> list[Path]:
        return [(egress, route) for route in subnet.routes(self.plan.fabric, self._name, egress)]

    def _probe(self, now: float) -> None:
        if self._closed:
            return
        self._rounds += 1
        peers, dead = list(self._paths), self.probes.dead
        watched = sorted(self.rates.keys() & self._paths.keys(), key=self.rates.__getitem__)[-_WATCHED:]
        # The others take turns, and briskly while central needs evidence of which link has failed.
        pace = 1 if dead else 10
        if peers and self._rounds % pace == 0:
            watched.append(peers[self._rounds // pace % len(peers)])
        paths = {path for egress in watched for path in self._paths[egress]}
        untried = sorted(self._untried)
        paths.update(untried[self._rounds % (len(untried) // _TRIED + 1) * _TRIED :][:_TRIED])
        died, paths = self.probes.round(paths | (dead if self._rounds % 4 == 0 else set()))
        for egress, route in died:
            self._untried.discard((egress, route))
            self.scheduler.fail([route], now, egress)
        if died:
            self._rules_changed()
            self._report()
        for egress in sorted({egress for egress, _ in paths} & self.plan.addresses.keys()):
            self._send(self.plan.addresses[egress], egress, None)
        for egress, route in sorted(paths):
            self._send(self.addresses.address(route, egress), egress, route)
        self._timers.at(now + ROUND, self._probe)

    def _send(self, address: int, egress: str, route: str | None) -> None:
        self._targets[address] = egress, route
        frame = Frame(_PROBE_HEAD + address.to_bytes(4), 0, CONTROLLER)
        self._outbox.injects.append(Inject(frame, peers=(address,), flags=Flag.DIRECT.bit))

    def _report(self) -> None:
        report = m.FabricReport(
            self.plan.epoch,
            not self._untried,
            self.scheduler.drained,
            self.rates,
            tuple(self.scheduler.flow_sets()),
            tuple(sorted(self.probes.dead)),
            tuple(sorted(self.probes.alive)) if self.probes.dead else (),
        )
        self._outbox.central.append(report)


def _since(before: Mapping[int, int], now: Mapping[int, int]) -> dict[int, int]:
    """A counter that has fallen belongs to a rule that was written anew."""
    return {
        key: total - before.get(key, 0) if total >= before.get(key, 0) else total
        for key, total in now.items()
    }
