"""Holds the routers' plans that central has sent, and routes with those that this edge has a part in."""

from collections.abc import Collection, Iterator, Mapping

from ...wire.links import messages as m
from ...wire.links.facts import Needed
from ...wire.links.routers import RouterPlan, RouterPlans
from ...wire.notifier import Notifier
from ..hosts.lfib import LocalFib
from ..hosts.ports import Port, Routing
from ..part import Common, Part
from ..pipeline.rules import Rule
from . import rules
from .topology import Topology


class Routers(Part):
    def __init__(self, common: Common, lfib: LocalFib) -> None:
        super().__init__(common)
        self.by_number: dict[int, Topology] = {}  # those in use
        self.by_tenant: dict[int, Topology] = {}
        self.changed: Notifier[[float]] = Notifier()
        self._lfib = lfib
        self._held: dict[str, Topology] = {}  # the latest last, which wins while a network changes routers
        self._unusable: dict[str, str] = {}
        self._tenants: set[int] = set()  # that have ports here
        self._has_declared_ports = False

    def held(self) -> tuple[RouterPlan, ...]:
        return tuple(one.plan for one in self._held.values())

    def reach(self, tenant: int) -> tuple[int, ...]:
        """The networks whose addresses mean the same as they do on this one."""
        return tuple(sorted(self.by_tenant[tenant].inside)) if tenant in self.by_tenant else (tenant,)

    def set_ports(self, ports: Collection[Port], now: float) -> None:
        self._tenants, self._has_declared_ports = (
            {one.tenant for one in ports},
            any(one.served for one in ports),
        )
        self._choose(now)

    def configure(self, message: m.Message, now: float) -> None:
        if isinstance(message, RouterPlans):
            for plan in message.plans:
                self._take(plan)
            self._choose(now)
        elif isinstance(message, Needed):
            needed = set(message.routers)
            self._held = {name: one for name, one in self._held.items() if name in needed}
            self._unusable = {name: cause for name, cause in self._unusable.items() if name in needed}
            self._choose(now)

    def rules(self) -> Iterator[Rule]:
        if self.by_number or self._has_declared_ports:
            yield from rules.RESERVED_RULES
        if not self.by_number:
            return
        yield from rules.fixed_rules()
        for router in self.by_number.values():
            yield from rules.router_rules(router)
        for tenant in self._tenants & self.by_tenant.keys():
            yield from rules.network_rules(self.by_tenant[tenant], tenant)
        for key, entry in self._lfib.hosts.items():
            for address in (*entry.ips, *self._lfib.aliases(key)) if key[0] in self.by_tenant else ():
                yield rules.delivery_rule((key[0], address), key[1])

    def warnings(self) -> Iterator[str]:
        yield from (f"router {name!r} cannot be used: {cause}" for name, cause in self._unusable.items())
        for router in self.by_number.values():
            if router.external and not router.team:
                flag = f"--external {router.external.name}=BRIDGE"
                yield f"router {router.name!r} has no way out: no edge that it may use has {flag}"

    def status(self) -> Mapping[str, object]:
        return {"routers": sorted(one.name for one in self.by_number.values())}

    def _take(self, plan: RouterPlan) -> None:
        old = self._held.pop(name := plan.router.name, None)
        self._unusable.pop(name, None)
        try:
            self._held[name] = old if old and old.plan == plan else Topology(plan, self._limits.tenant_mtu)
        except (ValueError, IndexError) as error:
            self._unusable[name] = str(error)

    def _choose(self, now: float) -> None:
        used = {
            one.number: one
            for one in self._held.values()
            if self._address in one.plan.gateways or not self._tenants.isdisjoint(one.inside)
        }
        if used == self.by_number:
            return
        self.by_number, self.by_tenant = used, {tenant: one for one in used.values() for tenant in one.inside}
        teams = (one.team for one in used.values() if one.team and self._address in one.team.gateways)
        next_hops = {
            (hop.network.tenant, hop.mac): hop.via.packed
            for one in used.values()
            for hop in one.hops
            if hop.via and not hop.network.external
        }
        self._lfib.set_routing(
            Routing(frozenset(self.by_tenant), frozenset(one.network for one in teams), next_hops)
        )
        self._switch.mark_rules_stale()
        self.changed.notify(now)
