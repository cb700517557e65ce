"""Takes the fabric from one subnet to the next without losing a packet.

wake    the driver powers the new switches
check   the edges probe every link, each its share
use     the edges get the subnet, and reroute lazily
drain   every edge reports that no flow-set is left outside it
sleep   the driver powers the rest down
"""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from msgspec.structs import replace

from ...flowsets import (
    DEFAULT_POLICY,
    EdgeLoad,
    Fabric,
    Faults,
    FlowSetPolicy,
    Link,
    PowerModel,
    Subnet,
    SubnetPlanner,
    SubnetPolicy,
)
from ...wire.links.messages import FabricPlan, FabricReport

CHECK_PATIENCE = 3.0  # after which a silent edge's share of the checks goes to the others
STUCK_PATIENCE = 10.0  # the same for one that reports, and gets no further
_MEASURE_EVERY = 0.5
LINGER = 1.0  # for the switches' caches and queues to empty


@dataclass(frozen=True)
class FabricConfig:
    fabric: Fabric
    network: str
    subnet: SubnetPolicy = field(default_factory=SubnetPolicy)
    flow_sets: FlowSetPolicy = DEFAULT_POLICY
    model: PowerModel = field(default_factory=PowerModel)
    hook: tuple[str, ...] = ()  # with none, routes follow the subnet but nothing is powered down


class Order(NamedTuple):
    on: bool
    switches: frozenset[str]


def locate(fabric: Fabric, reports: Mapping[str, FabricReport]) -> Faults:
    """The fewest links that explain the dead routes, and lie on none that has answered."""
    broken = [set(fabric.path_links(edge, *path)) for edge, report in reports.items() for path in report.dead]
    sound = {
        link
        for edge, report in reports.items()
        for path in report.alive
        for link in fabric.path_links(edge, *path)
    }
    # What has answered may have failed since, so a path that is all sound is explained by any of its links.
    suspects = [links - sound or links for links in broken]
    found: set[Link] = set()
    while suspects:
        votes = Counter(link for links in suspects for link in links)
        culprit = max(votes, key=lambda link: (votes[link], link[0] not in fabric.edges, link))
        found.add(culprit)
        suspects = [links for links in suspects if culprit not in links]
    return Faults(frozenset(found))


class Power:
    """`plan` is what the edges should be told. Carry out each order of `step`, and then call `done`.

    The subnet is the one that `steer` was last given. While a link has failed, or an agent of the first
    release is there, it also has the planner's, whose planes are on in every pod and which knows of spares.
    """

    def __init__(self, config: FabricConfig, now: float) -> None:
        self.config = config
        self.plan = FabricPlan(int(now * 1000), config.fabric, config.network, config.flow_sets)
        self.powered: frozenset[str] = frozenset()  # for certain
        self._doubtful = frozenset(config.fabric.turning_points)  # may be on or off
        self._planner = SubnetPlanner(config.fabric, config.subnet)
        self._steered: frozenset[str] | None = None
        self._plain: set[str] = set()  # the edges whose tables are not by destination
        self._late: set[str] = set()  # those that have not done their share of this trial
        self._since = self._trial_since = now
        self._measured_at = -math.inf
        self._drained_at: float | None = None

    def steer(self, switches: frozenset[str]) -> None:
        self._steered = switches

    def fitting(self, reports: Mapping[str, FabricReport], dead: Collection[str]) -> dict[str, FabricReport]:
        """An edge may still be on the fabric that central had before a restart."""
        fabric = self.config.fabric
        return {
            edge: report
            for edge, report in reports.items()
            if edge not in dead
            and all(
                egress in fabric.edges and fabric.has_route(edge, egress, route)
                for egress, route in (*report.dead, *report.alive)
            )
        }

    def step(
        self,
        addresses: Mapping[str, int],
        reports: Mapping[str, FabricReport],
        dead: Collection[str],
        now: float,
    ) -> Order | None:
        """`addresses` has the fabric's edges that are known, and `dead` those whose switches are down."""
        fabric = self.config.fabric
        reports = self.fitting(reports, dead)
        self._plain = (self._plain - reports.keys()) | {
            edge for edge, one in reports.items() if not one.steered
        }
        absent = frozenset((*self._plain, *self._late, *dead)).intersection(addresses)
        self._revise(now, addresses=dict(addresses), absent=absent)
        wanted = self._wanted(reports, now)
        if not wanted.switches <= self.powered:
            return Order(True, wanted.switches - self.powered)
        # An edge whose agent is silent may still forward, so it holds every power-down back.
        current = {edge: reports.get(edge) for edge in addresses if edge not in dead}
        current = {
            edge: one if one and one.epoch == self.plan.epoch else None for edge, one in current.items()
        }
        in_use = self.plan.usable()
        if wanted != in_use:
            is_new = in_use is None or not wanted.switches <= in_use.switches
            if is_new and (self.plan.trial is None or self.plan.trial.switches != wanted.switches):
                self._revise(now, trial=wanted)
                self._trial_since = now
            elif not is_new or self._is_checked(current, now):
                offer = self.plan.offering(wanted)
                self._revise(now, subnet=offer.subnet, partial=offer.partial, trial=None)
            return None
        self._revise(now, trial=None)
        self._late = {edge for edge in self._late if not current.get(edge)}
        # A dead route stays powered, so that probes can find it mended.
        watched = {
            name
            for edge, report in reports.items()
            for path in report.dead
            for name in fabric.path(edge, *path)
        }
        spare = (self.powered | self._doubtful) - wanted.switches - watched
        if not spare or not all(report and report.drained for report in current.values()):
            self._drained_at = None
        elif self._drained_at is None:
            self._drained_at = now
        elif now - self._drained_at >= LINGER:
            return Order(False, spare)
        return None

    def done(self, order: Order, worked: bool) -> None:
        self.powered = self.powered | order.switches if order.on and worked else self.powered - order.switches
        self._doubtful = self._doubtful - order.switches if worked else self._doubtful | order.switches

    def describe(self) -> dict[str, object]:
        fabric, plan, model = self.config.fabric, self.plan, self.config.model
        in_use = plan.usable() or Subnet(frozenset())
        states = dict.fromkeys(fabric.turning_points, "off") | dict.fromkeys(
            self.powered | self._doubtful, "draining"
        )
        states |= dict.fromkeys(plan.trial.switches if plan.trial else (), "waking")
        states |= dict.fromkeys((*fabric.edges, *in_use.switches), "on")
        layers = dict.fromkeys(fabric.edges, "edge") | dict.fromkeys(fabric.core_switches, "core")

        def state(link: Link) -> str:
            ends = {states[end] for end in link}
            return (
                "failed"
                if link in in_use.faults.links
                else next(one for one in ("off", "draining", "waking", "on") if one in ends)
            )

        return {
            "switches": [
                {"name": name, "layer": layers.get(name, "aggregation"), "state": states[name]}
                for name in fabric.switches
            ],
            "links": [{"lower": link[0], "upper": link[1], "state": state(link)} for link in fabric.links],
            "watts": round(model.watts(fabric, Subnet(self.powered | self._doubtful)), 1),
            "full_watts": round(model.watts(fabric, Subnet.whole(fabric)), 1),
            "driven": bool(self.config.hook),
            "epoch": plan.epoch,
        }

    def _revise(self, now: float, **changes: object) -> None:
        if any(getattr(self.plan, key) != value for key, value in changes.items()):
            self.plan = replace(self.plan, epoch=self.plan.epoch + 1, **changes)
            self._since, self._drained_at = now, None

    def _wanted(self, reports: Mapping[str, FabricReport], now: float) -> Subnet:
        loads = {}
        if now - self._measured_at >= _MEASURE_EVERY:
            loads, self._measured_at = self._loads(reports), now
        uniform = self._planner.update(loads, now, locate(self.config.fabric, reports))
        if self._steered is None:
            return uniform
        if uniform.faults or self._plain:
            return Subnet(uniform.switches | self._steered, uniform.faults)
        return Subnet(self._steered)

    def _is_checked(self, current: Mapping[str, FabricReport | None], now: float) -> bool:
        """An agent of the first release probes every route, which takes too long in a large fabric."""
        unchecked = {edge for edge, report in current.items() if not (report and report.checked)}
        awaited = unchecked - self.plan.absent
        self._late.update(
            edge
            for edge in awaited
            if now - self._since > (STUCK_PATIENCE if current[edge] else CHECK_PATIENCE)
        )
        return not awaited and (unchecked.isdisjoint(self._plain) or now - self._trial_since > CHECK_PATIENCE)

    def _loads(self, reports: Mapping[str, FabricReport]) -> dict[str, EdgeLoad]:
        fabric = self.config.fabric
        sums: dict[str, defaultdict[str, float]] = {edge: defaultdict(float) for edge in fabric.edges}
        for edge, report in reports.items():
            for egress in report.rates.keys() & sums.keys():
                scope = "pod" if fabric.pod_of(edge) is fabric.pod_of(egress) else "core"
                sums[edge][f"{scope}_out"] += report.rates[egress]
                sums[egress][f"{scope}_in"] += report.rates[egress]
        return {edge: EdgeLoad(**rates) for edge, rates in sums.items()}
