"""Follows central's plan for the fabric, for as long as there is one that has this edge in it."""

from collections.abc import Iterable, Mapping

from ...wire.layout import Context, Reason
from ...wire.links import messages as m
from ..part import Common, Part
from ..pipeline.rules import Rule
from .flowsets import FlowSets
from .rules import flow_set_rules


class FabricRouting(Part):
    reasons = Reason.NEW_FLOW_SET, Reason.SIGNAL  # a route's probe comes as a signal that cannot be read

    def __init__(self, common: Common) -> None:
        super().__init__(common)
        self.flow_sets: FlowSets | None = None

    def packet(self, context: Context, data: bytes, now: float) -> None:
        if self.flow_sets is not None and context.reason == Reason.NEW_FLOW_SET:
            self.flow_sets.create(context.origin, now)
        elif self.flow_sets is not None:
            self.flow_sets.reflected(data, now)

    def configure(self, message: m.Message, now: float) -> None:
        match message:
            case m.FabricPlan():
                self._follow(message, now)
            case m.Assignment() if not message.settings.fabric:
                self._leave()
            case m.Moves() if self.flow_sets is not None:
                self.flow_sets.move(message)

    def is_alert(self, now: float) -> bool:
        return self.flow_sets is not None

    def rules(self) -> Iterable[Rule]:
        if self.flow_sets is None:
            return ()
        return flow_set_rules(self.flow_sets, self._address, self._switch.tunnels.direct)

    def status(self) -> Mapping[str, object]:
        return {"fabric": self.flow_sets and self.flow_sets.describe()}

    def _follow(self, plan: m.FabricPlan, now: float) -> None:
        if self.flow_sets is not None and self.flow_sets.fits(plan):
            self.flow_sets.follow(plan, now)
            return
        self._leave()
        for name, address in plan.addresses.items():
            if address == self._address:
                changed = self._switch.mark_rules_stale
                self.flow_sets = FlowSets(name, plan, self._outbox, self._timers, changed, now)

    def _leave(self) -> None:
        if self.flow_sets is not None:
            self.flow_sets.close()
            self.flow_sets = None
            self._switch.mark_rules_stale()
