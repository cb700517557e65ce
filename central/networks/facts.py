"""Works out which routers, security groups and members each edge needs, and what it has yet to be told.

An edge needs a router if it has a port on one of its networks, declared or not, or is one of its gateways. It
needs its ports' groups, and of each group that their rules name the members that can reach the port: those on
its network, and on the others of its router. Elsewhere the same addresses may be anybody's.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import mmh3
from msgspec.structs import replace

from ...wire.links import messages as m
from ...wire.links.facts import Needed
from ...wire.links.networks import Binding
from ...wire.links.routers import MAX_GATEWAYS, Router, RouterPlan, RouterPlans
from ...wire.links.security_groups import ROW_BITS, GroupRules, Members, SecurityGroup
from ..directory import Directory
from .access import allows, bare
from .catalog import Catalog, Rows

_ROWS_PER_MESSAGE, _PLANS_PER_MESSAGE = 100_000, 100


@dataclass
class _Told:
    """On the edge's present link."""

    plans: dict[str, RouterPlan] = field(default_factory=dict)
    groups: dict[str, SecurityGroup] = field(default_factory=dict)
    members: dict[tuple[str, str], int] = field(default_factory=dict)  # the tenant, by group and network
    has_more: bool = True  # it may hold others


class Plans:
    """Routers' plans for one state of the catalog's routers and of the edges' bridges, made on demand."""

    def __init__(self, catalog: Catalog, edges: Directory) -> None:
        self._catalog = catalog
        self._edges = edges
        self._plans: dict[tuple[str, bool], RouterPlan] = {}
        bridged = [one for one in edges.values() if one.externals] if catalog.routers else []
        self.gateways = {name: self._choose(router, bridged) for name, router in catalog.routers.items()}
        self.served: defaultdict[int, list[str]] = defaultdict(list)  # routers, by gateway
        for name, gateways in self.gateways.items():
            for edge in gateways:
                self.served[edge].append(name)
        self._floating: defaultdict[str, dict[str, str]] = defaultdict(dict)
        for one in catalog.floating_ips.values():
            if one.port:
                self._floating[catalog.router_of[catalog.ports[one.port].network]][one.ip] = one.port_ip

    def of(self, name: str, edge: int) -> RouterPlan:
        if (key := (name, edge in self.gateways[name])) not in self._plans:
            router = self._catalog.routers[name]
            networks = (
                bare(self._catalog.networks[one]) for one in (*router.networks, router.external) if one
            )
            floating = self._floating[name] if key[1] else {}
            self._plans[key] = RouterPlan(
                replace(router, gateways=tuple(map(self._edges.name, self.gateways[name]))),
                tuple(networks),
                self.gateways[name],
                floating,
            )
        return self._plans[key]

    def _choose(self, router: Router, bridged: list[m.Identity]) -> tuple[int, ...]:
        """By a hash, so that routers spread over the gateways, and a new gateway takes only its share."""
        able = {
            one.name: one.address
            for one in bridged
            if router.external in one.externals
            and allows(self._catalog.networks[router.external].edges, one.name)
        }
        order = router.gateways or sorted(able, key=lambda name: mmh3.hash(f"{router.name} {name}"))
        return tuple(able[name] for name in order if name in able)[:MAX_GATEWAYS]


class FactLedger:
    def __init__(self) -> None:
        self._told: defaultdict[int, _Told] = defaultdict(_Told)
        self._watchers: defaultdict[tuple[str, str], set[int]] = defaultdict(set)  # by group and network

    def forget(self, edge: int) -> None:
        self._watch(edge, {})
        del self._told[edge]

    def doubt_members(self) -> None:
        """The catalog is another one, so nobody knows which rows differ."""
        for edge, told in self._told.items():
            told.has_more |= bool(told.members)
            self._watch(edge, {})

    def updates(self, changed: Rows) -> Iterator[tuple[int, m.Message]]:
        for key, rows in changed.items():
            for edge in sorted(self._watchers.get(key, ())):
                for message in _members(key[0], self._told[edge].members[key], rows, complete=False):
                    yield edge, message

    def news(
        self, edge: int, bindings: Iterable[Binding], tenants: Iterable[int], catalog: Catalog, plans: Plans
    ) -> list[m.Message]:
        """Members come before the rules that name them."""
        told, routers = self._told[edge], set(plans.served.get(edge, ()))
        routers.update(filter(None, map(catalog.router_of_tenant.get, tenants)))
        groups: dict[str, SecurityGroup] = {}
        members: dict[tuple[str, str], int] = {}
        for network, names in {(one.port.network, one.port.security_groups) for one in bindings}:
            if network not in catalog.networks:
                continue  # its edge is about to hear of that
            routers.update([catalog.router_of[network]] if network in catalog.router_of else ())
            reach = (
                catalog.routers[catalog.router_of[network]].networks
                if network in catalog.router_of
                else (network,)
            )
            for group in filter(None, map(catalog.security_groups.get, names)):
                groups[group.name] = group
                for remote in {rule.remote_group for rule in group.rules} - {""}:
                    members |= {(remote, one): catalog.networks[one].tenant for one in reach}
        wanted = {name: plans.of(name, edge) for name in sorted(routers)}
        news: list[m.Message] = []
        for key, tenant in sorted(members.items() - told.members.items()):
            news += _members(key[0], tenant, catalog.rows.get(key, {}), complete=True)
        fresh = tuple(plan for name, plan in wanted.items() if plan != told.plans.get(name))
        news += [
            RouterPlans(fresh[first:][:_PLANS_PER_MESSAGE])
            for first in range(0, len(fresh), _PLANS_PER_MESSAGE)
        ]
        news += [GroupRules(groups[name]) for name in sorted(groups) if groups[name] != told.groups.get(name)]
        told.has_more |= bool(
            told.plans.keys() - wanted.keys()
            or told.groups.keys() - groups.keys()
            or told.members.items() - members.items()
        )
        told.plans, told.groups = wanted, groups
        self._watch(edge, members)
        return news

    def surplus(self, edge: int) -> list[Needed]:
        """Call after `news`, if that has had all of the edge's bindings."""
        told = self._told[edge]
        has_more, told.has_more = told.has_more, False
        if not has_more:
            return []
        members = tuple(sorted((group, tenant) for (group, _), tenant in told.members.items()))
        return [Needed(tuple(told.plans), tuple(sorted(told.groups)), members)]

    def _watch(self, edge: int, members: dict[tuple[str, str], int]) -> None:
        told = self._told[edge]
        for key in told.members.keys() ^ members.keys():
            self._watchers[key] ^= {edge}
            if not self._watchers[key]:
                del self._watchers[key]
        told.members = members


def _members(group: str, tenant: int, rows: dict[bytes, int], complete: bool) -> Iterator[Members]:
    packed = [(row, bits.to_bytes(2**ROW_BITS // 8)) for row, bits in rows.items()]
    for first in range(0, len(packed) or 1, _ROWS_PER_MESSAGE):
        yield Members(group, tenant, dict(packed[first : first + _ROWS_PER_MESSAGE]), complete and not first)
