"""The budgets' rules and meters, and the agent's own check of each frame that has passed them."""

from collections.abc import Iterable, Mapping

from ...wire.budgets import Buckets
from ...wire.layout import Context, Flag, Reason
from ...wire.openflow.messages import Meter
from ..hosts.lfib import LocalFib
from ..part import Common, Part
from ..pipeline.rules import Rule
from . import rules

# These are no host's frames, or have been counted on their way to central.
_FREE = frozenset(
    {
        Reason.SIGNAL,
        Reason.NEW_FLOW_SET,
        Reason.REQUESTED,
        Reason.LEADER,
        Reason.ANSWERED,
        Reason.ROUTE,
        Reason.RESOLVE,
    }
)


class Intake(Part):
    def __init__(self, common: Common, lfib: LocalFib) -> None:
        super().__init__(common)
        self._lfib = lfib
        self._buckets = Buckets()

    def admits(self, context: Context, data: bytes, now: float) -> bool:
        if context.reason in _FREE:
            return True
        if not (self._switch.userspace or self._is_within_budget(context, now)):
            self._counts["over_budget"] += 1
            return False
        self._counts["packets"] += 1
        if self._config.assignment is None or len(data) < 14:
            return False
        # A port may have gone, or changed hands, while its frame was on the way here.
        port = self._lfib.ports.get(context.in_port)
        if port is not None and port.tenant == context.tenant:
            return True
        if context.has(Flag.ROUTED):
            return (
                context.tenant in self._lfib.routing.tenants or context.tenant in self._lfib.routing.external
            )
        return context.reason == Reason.BOUNCE or (
            context.reason == Reason.NEIGHBOR and context.has(Flag.TUNNELED)
        )

    def rules(self) -> Iterable[Rule]:
        yield from rules.limit_rules(self._lfib.ports_by_reached_tenant(), self._limits)
        for tenant in self._with_guests():
            yield from rules.request_rules(tenant)

    def meters(self) -> Mapping[int, Meter]:
        found = rules.meters(self._lfib.ports_by_reached_tenant(), self._limits, self._switch.userspace)
        for tenant in self._with_guests():
            found |= rules.request_meters(tenant, self._limits)
        return found

    def status(self) -> Mapping[str, object]:
        return {"limits": self._limits._asdict()}

    def counters(self) -> Mapping[str, int]:
        return {key: self._counts[key] for key in ("packets", "oversized", "over_budget")}

    def _with_guests(self) -> Iterable[int]:
        """The tenants whose misses bring guests on demand: all, or none."""
        return self._lfib.ports_by_reached_tenant() if self._config.settings.has_guests else ()

    def _is_within_budget(self, context: Context, now: float) -> bool:
        """For the kernel datapath, which meters an offloaded frame once and then passes on its segments."""
        if context.has(Flag.NEIGHBOR):
            return True
        take, limits = self._buckets.take, self._limits
        return (
            context.has(Flag.TUNNELED) or take((context.tenant, context.in_port), limits.port_misses, now)
        ) and take(context.tenant, limits.tenant_misses, now)
