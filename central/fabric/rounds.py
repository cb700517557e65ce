"""Turns the edges' reports into the switches that should be on, and the flow-sets that should move."""

import math
from collections.abc import Mapping

from ...flowsets import FlowSet, Move, rebalance
from ...wire.links.messages import FabricPlan, FabricReport
from .power import FabricConfig

ROUND = 1.0
REBALANCE = 4.0  # seconds between runs of the LP, for the agents of the first release


class Rounds:
    """Making one loads numpy, and running it may take long, so both belong in a thread."""

    def __init__(self, config: FabricConfig) -> None:
        from ...flowsets.steering import Steering

        self._fabric = config.fabric
        self._steering = Steering(config.fabric, config.subnet, config.flow_sets.count)
        self._rebalanced_at = -math.inf

    def run(
        self, plan: FabricPlan, reports: Mapping[str, FabricReport], now: float
    ) -> tuple[frozenset[str], dict[str, list[Move]]]:
        rates = self._steering.matrix({edge: report.rates for edge, report in reports.items()})
        switches = self._steering.plan(rates, now)
        if plan.subnet is None:
            return switches, {}
        # An edge that is behind still loads the links, but may be on routes that it is about to leave.
        held = {edge: list(filter(self._is_sound, report.flow_sets)) for edge, report in reports.items()}
        current = {edge: report for edge, report in reports.items() if report.epoch == plan.epoch}
        moves = self._steering.reroute(plan.usable() or plan.subnet, held, rates)
        if not all(report.steered for report in current.values()) and now - self._rebalanced_at >= REBALANCE:
            self._rebalanced_at = now
            moves |= rebalance(self._fabric, plan.subnet, held)
        return switches, {edge: its for edge, its in moves.items() if edge in current}

    def _is_sound(self, flow_set: FlowSet) -> bool:
        routes = self._fabric.plane_of
        return (
            flow_set.route in routes
            and (flow_set.bound_for or flow_set.route) in routes
            and 0 <= flow_set.rate <= 1e18
        )
