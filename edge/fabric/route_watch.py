"""Chooses the routes that an edge probes, sends the probes, and keeps the evidence for central."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from ...flowsets import Scheduler, Subnet
from ...wire.fabric import RouteAddresses
from ...wire.layout import Flag
from ...wire.links import messages as m
from ...wire.openflow.actions import CONTROLLER
from .. import signals
from ..outbox import Frame, Inject, Outbox
from .link_checks import LinkChecks, Path
from .route_probes import MOST_WATCHED, ROUND, RouteProbes

_HEAD = signals.encode(signals.Probe())[:14] + b"\xf5"
_PODS_WATCHED = 8  # the busiest, of a table that leads to many
_WITNESSED = 8  # dead routes; more add little to what central can tell
_IDLE_ROUND = 0.1
_SILENCE = 30.0  # seconds for which an edge whose switch has not answered is left out of the checks


class RouteWatch:
    def __init__(self, name: str, plan: m.FabricPlan, outbox: Outbox, now: float) -> None:
        self.probes = RouteProbes(now)
        self.dead: tuple[Path, ...] = ()  # those of `probes.dead` whose witnesses have been heard
        self._name, self._fabric, self._outbox = name, plan.fabric, outbox
        self._addresses = RouteAddresses(plan.fabric, plan.network)
        self._silent: dict[str, float] = {}
        self.follow(plan, Subnet(frozenset()), now)

    @property
    def checked(self) -> bool:
        return not self.probes.untried and not self.probes.unheard

    @property
    def interval(self) -> float:
        return _IDLE_ROUND if self.probes.is_idle else ROUND

    def follow(self, plan: m.FabricPlan, in_use: Subnet, now: float) -> None:
        self._plan, self._in_use = plan, in_use
        self._names = {address: name for name, address in plan.addresses.items()}
        self._silent = {edge: since for edge, since in self._silent.items() if now - since < _SILENCE}
        targets = plan.addresses.keys() - self._silent.keys()
        self._current = LinkChecks(self._fabric, in_use, self._name, targets, plan.absent)
        self._trial = plan.trial and LinkChecks(self._fabric, plan.trial, self._name, targets, plan.absent)
        self._checks = (self._trial or self._current).paths()
        self._call_witnesses()

    def watch(self, scheduler: Scheduler, rates: Mapping[str, float]) -> None:
        """Call when the flow-sets have changed, or the rates to the egress edges."""
        busy: defaultdict[str, dict[str, list[str]]] = defaultdict(dict)  # by table and pod
        for egress in sorted(rates.keys() & self._plan.addresses.keys(), key=rates.__getitem__, reverse=True):
            pod = self._fabric.pod_of(egress).edges[0]
            busy[scheduler.table_for(egress)].setdefault(pod, []).append(egress)
        used = sorted({(one.table, one.route) for one in scheduler.flow_sets()})
        routes: list[tuple[str, Sequence[str]]] = [
            (route, edges) for table, route in used for edges in list(busy[table].values())[:_PODS_WATCHED]
        ]
        if sum(len(edges) for _, edges in routes) <= MOST_WATCHED:
            routes = [(route, [egress]) for route, edges in routes for egress in sorted(edges)]
        self.probes.watch(sorted(routes, key=lambda one: (min(one[1]), one[0])))

    def round(self, now: float) -> list[Path]:
        """Sends the probes that are due, and returns the routes that have just died."""
        probes, died, silent = self.probes.round(now)
        for egress, route in probes:
            address = self._addresses.address(route, egress) if route else self._plan.addresses.get(egress)
            if address is not None:
                frame = Frame(_HEAD + address.to_bytes(4), 0, CONTROLLER)
                self._outbox.injects.append(Inject(frame, peers=(address,), flags=Flag.DIRECT.bit))
        self._silent |= dict.fromkeys(silent, now)
        if silent or (self._silent and now - min(self._silent.values()) >= _SILENCE):
            self.follow(self._plan, self._in_use, now)
        elif died:
            self._call_witnesses()
        self._testify()
        return died

    def reflected(self, frame: bytes) -> Path | None:
        """Returns a dead route that has come back."""
        if frame[14:15] != _HEAD[14:]:
            return None
        address = int.from_bytes(frame[15:19])
        if address in self._names:
            self.probes.answered(self._names[address], None)
        elif (path := self._addresses.path(address)) and self.probes.answered(*path):
            self._call_witnesses()
            return path
        return None

    def _call_witnesses(self) -> None:
        # They lie in the subnet in use, whose links need no time to come up.
        dead = [path for path in sorted(self.probes.dead) if path[0] in self._plan.addresses][:_WITNESSED]
        self.probes.check(self._checks, {one for path in dead for one in self._current.witnesses(path)})
        self._testify()

    def _testify(self) -> None:
        probes = self.probes
        self.dead = tuple(sorted(probes.dead.intersection(self.dead) if probes.unheard else probes.dead))
