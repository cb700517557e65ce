"""Gives each edge the records of the ports that it has an interface for, and the facts that go with them.

The ports that an edge creates, as for containers, are not kept by calls that might be lost half-way. Each
`Bind` lists them all, and `plan` makes the catalog agree: it adds those that are lacking, and deletes those
that the edge no longer lists.
"""

from collections import defaultdict
from dataclasses import dataclass, field

from msgspec.structs import replace

from ...wire.links import messages as m
from ...wire.links.networks import ANY_EDGE, Bind, Binding, Bindings, Grant, Network, Port, Request, Want
from ...wire.notifier import Notifier
from ..hosts.clib import Clib
from ..part import Common, Part
from .access import allows, bare
from .catalog import Catalog, Change, Rows, id_of
from .draft import Draft
from .entries import read_entry
from .facts import FactLedger, Plans

_GRANTS_PER_MESSAGE = 500


@dataclass
class _Link:
    """What one edge has asked for on its present link, and has been told."""

    bind: Bind
    planned: Bind | None = None  # the latest whose own ports are in the catalog
    refusals: dict[str, str] = field(default_factory=dict)  # of those, by id
    told: dict[str, Grant] = field(default_factory=dict)
    watched: set[str] = field(default_factory=set)
    told_serial: int | None = None


class Binder(Part):
    """It has a catalog while this controller leads, once that has been loaded."""

    def __init__(self, common: Common, clib: Clib) -> None:
        super().__init__(common)
        self.catalog: Catalog | None = None
        self.needs_plan: Notifier[[]] = Notifier()
        self._is_blank = True  # nothing has ever been declared
        self._links: dict[int, _Link] = {}
        self._watchers: defaultdict[str, set[int]] = defaultdict(set)  # by lower-case id
        self._unplanned: set[int] = set()
        self._untold: set[int] = set()
        self._clib = clib
        self._facts = FactLedger()
        self._plans: Plans | None = None
        clib.tenants_changed.listen(self._tenants_changed)

    @property
    def has_unplanned(self) -> bool:
        return bool(self._unplanned)

    def set_catalog(self, catalog: Catalog | None, is_blank: bool = False) -> None:
        self.catalog, self._is_blank, self._plans = catalog, is_blank, None
        self._facts.doubt_members()
        for edge in self._links:
            self._review(edge)

    def plans(self, catalog: Catalog) -> Plans:
        self._plans = self._plans or Plans(catalog, self._edges)
        return self._plans

    def changed(self, change: Change, rows: Rows) -> None:
        """The catalog has just taken this in."""
        self._is_blank &= not len(change)
        self._outbox.agents += self._facts.updates(rows)
        moves_floating = self.catalog and any(port.name in self.catalog.floating_of for port in change.ports)
        if reroutes := moves_floating or change.touches("network", "router", "floating_ip"):
            self._plans = None
        if reroutes or change.touches("security_group") or len(change) > len(self._watchers):
            self._untold.update(self._links)
        else:
            for name in (*(port.name for port in change.ports), *change.gone_ports):
                self._untold.update(*(self._watchers.get(one, ()) for one in (name.lower(), id_of(name))))
        if (
            change.networks or change.security_groups or change.gone_ports
        ):  # what was refused may be possible now
            for edge in [edge for edge, link in self._links.items() if link.refusals]:
                self._review(edge)

    def is_wanted(self, port: Port) -> bool:
        """Whether the edge that has created it would do so again."""
        owner = self._edges.by_name.get(port.owner)
        return owner is not None and owner.address in self._links

    def plan(self, draft: Draft) -> dict[int, tuple[Bind, dict[str, str]]]:
        """Pass the result to `planned` once the draft is stored."""
        edges, self._unplanned = sorted(self._unplanned), set()
        return {edge: (self._links[edge].bind, self._plan_edge(edge, draft)) for edge in edges}

    def planned(self, plans: dict[int, tuple[Bind, dict[str, str]]]) -> None:
        for edge, (bind, refusals) in plans.items():
            if (link := self._links.get(edge)) is not None and link.bind is bind:
                link.planned, link.refusals = bind, refusals
                self._untold.add(edge)

    def registered(self, identity: m.Identity, old: m.Identity | None) -> None:
        if identity.externals != (old.externals if old else ()):
            self._gateways_changed()

    def forgotten(self, identity: m.Identity, keep_place: bool) -> None:
        if identity.externals:
            self._gateways_changed()
        self.disconnected(identity.address)

    def connected(self, hello: m.Hello, now: float) -> None:
        self.disconnected(hello.identity.address)

    def disconnected(self, edge: int) -> None:
        if edge in self._links:
            self._watch(edge, self._links.pop(edge), set())
        self._facts.forget(edge)
        self._unplanned.discard(edge)
        self._untold.discard(edge)

    def from_agent(self, edge: int, message: m.Message) -> None:
        if isinstance(message, Bind):
            link = self._links.setdefault(edge, _Link(message))
            link.bind = message
            self._watch(edge, link, {self._name(edge, want).lower() for want in message.wants})
            self._review(edge)

    def settle(self, now: float) -> None:
        if self._untold and self.catalog is not None:
            edges, self._untold = sorted(self._untold), set()
            for edge in edges:
                self._tell(edge, self._links[edge], self.catalog)

    def _gateways_changed(self) -> None:
        self._plans = None
        self._untold.update(self._links)

    def _tenants_changed(self, edge: int, tenants: set[int]) -> None:
        if (
            self.catalog is not None
            and edge in self._links
            and tenants & self.catalog.router_of_tenant.keys()
        ):
            self._untold.add(edge)

    def _review(self, edge: int) -> None:
        """Only an edge that has, or wants, ports of its own waits for the store."""
        link = self._links[edge]
        if self.catalog is None:
            return
        if self.catalog.owned.get(self._edges.name(edge)) or any(want.request for want in link.bind.wants):
            self._unplanned.add(edge)
            self.needs_plan.notify()
        else:
            link.planned, link.refusals = link.bind, {}
        self._untold.add(edge)

    def _watch(self, edge: int, link: _Link, keys: set[str]) -> None:
        for key in link.watched - keys:
            self._watchers[key].discard(edge)
            if not self._watchers[key]:
                del self._watchers[key]
        for key in keys:
            self._watchers[key].add(edge)
        link.watched = keys

    def _name(self, edge: int, want: Want) -> str:
        return f"{self._edges.name(edge)}/{want.id}" if want.request else want.id

    def _plan_edge(self, edge: int, draft: Draft) -> dict[str, str]:
        catalog, owner, refusals = draft.catalog, self._edges.name(edge), {}
        wants = {self._name(edge, want): want for want in self._links[edge].bind.wants if want.request}
        kept = {name for name in wants if _fulfils(catalog.ports.get(name), owner, wants[name].request)}
        draft.delete("port", sorted(catalog.owned.get(owner, set()) - kept))
        for name, want in wants.items():
            if name in kept or (request := want.request) is None:
                continue
            given = {"name": want.id, "network": request.network, "hostname": request.hostname}
            addresses = {
                "mac": request.mac or None,
                "ips": request.ips,
                "security_groups": request.security_groups,
            }
            try:
                entry = read_entry("port", given | {k: v for k, v in addresses.items() if v is not None})
                if (network := catalog.networks.get(request.network)) and not allows(network.edges, owner):
                    raise ValueError(_barred(network, owner))
                if name in catalog.ports and catalog.ports[name].owner != owner:
                    raise ValueError(f"there is another port named {name!r}")
                draft.put("port", [entry | {"name": name, "owner": owner}])
            except ValueError as error:
                refusals[want.id] = str(error).removeprefix(f"port {name!r}: ")
        return refusals

    def _tell(self, edge: int, link: _Link, catalog: Catalog) -> None:
        is_planned, before = link.planned is link.bind, link.told
        link.told = {want.id: before[want.id] for want in link.bind.wants if want.id in before}
        news = []
        for want in link.bind.wants:
            if is_planned or not want.request:
                grant = self._grant(edge, want, link.refusals.get(want.id), catalog)
                if grant != link.told.get(want.id):
                    link.told[want.id] = grant
                    news.append((want.id, grant))
        bindings = (grant.binding for grant in link.told.values() if grant.binding)
        tenants = self._clib.replicas[edge].advert.tenants if edge in self._clib.replicas else ()
        facts = self._facts.news(edge, bindings, tenants, catalog, self.plans(catalog))
        self._outbox.agents += [(edge, one) for one in facts]
        serial = link.planned.serial if link.planned else 0
        if news or serial != link.told_serial:
            link.told_serial = serial
            for first in range(0, len(news) or 1, _GRANTS_PER_MESSAGE):
                self._outbox.agents.append((edge, Bindings(serial, dict(news[first:][:_GRANTS_PER_MESSAGE]))))
        if is_planned and not self._is_blank:
            self._outbox.agents += [(edge, one) for one in self._facts.surplus(edge)]

    def _grant(self, edge: int, want: Want, refusal: str | None, catalog: Catalog) -> Grant:
        name, port = self._edges.name(edge), catalog.find(self._name(edge, want))
        if refusal or port is None:
            refusal = refusal or f"no port is declared with the name or id {want.id!r}"
            return Grant(want.since, refusal=refusal, keep=self._is_blank)
        network = catalog.networks[port.network]
        if not allows(network.edges, name):
            return Grant(want.since, refusal=_barred(network, name))
        if not allows(port.edges, name) or port.owner not in ("", name):
            return Grant(want.since, refusal=f"port {port.name!r} is not for the edge {name}")
        return Grant(want.since, Binding(replace(port, edges=ANY_EDGE), bare(network)))


def _barred(network: Network, edge: str) -> str:
    return f"network {network.name!r} does not allow the edge {edge}"


def _fulfils(port: Port | None, owner: str, request: Request | None) -> bool:
    if port is None or request is None or (port.owner, port.network) != (owner, request.network):
        return False
    if set(request.security_groups) != set(port.security_groups):
        return False
    return request.mac in ("", port.mac) and request.ips in (None, port.ips)
