"""Gives each edge a group, and has the edges told whenever the groups or the outages change."""

from collections.abc import Iterable, Mapping

from ...wire.links import messages as m
from ..failover.wheel import Wheel
from ..hosts.clib import Clib
from ..part import Common, Part
from .config_pusher import ConfigPusher
from .groups import Groups

# A push is followed by a rest of a few times its cost, so that a crowd of edges costs one, not one each.
_REST_PER_MESSAGE, _REST_PER_EDGE = 3e-4, 3e-4


class Assigner(Part):
    def __init__(
        self, common: Common, clib: Clib, groups: Groups, wheel: Wheel, pusher: ConfigPusher, limit: int
    ) -> None:
        super().__init__(common)
        self.limit = limit
        self.agreed: Mapping[str, int] = {}  # the limits of the edges that have bargained theirs down
        self.regroupings = 0
        self._clib = clib
        self._groups = groups
        self._wheel = wheel
        self._pusher = pusher
        self._stale = False
        self._quiet_until = 0.0
        self._alarm_set = False

    def mark_stale(self) -> None:
        """The memberships in force may no longer follow from the groups and the edges."""
        self._stale = True

    def limit_of(self, name: str) -> int:
        """The most edges that this one's group may have."""
        identity = self._edges.by_name.get(name)
        return min(self.agreed.get(name, self.limit), identity.capacity + 1 if identity else self.limit)

    def agree(self, limits: Mapping[str, int], now: float) -> None:
        for name in sorted(limits.keys() | self.agreed.keys()):
            if (limit := limits.get(name, self.limit)) != self.agreed.get(name, self.limit):
                self._events.note(f"{name} and central agree on a group of at most {limit}", now)
        self.agreed = dict(limits)

    def place(self, identity: m.Identity) -> None:
        """Call once the edge has reported its tenants."""
        by_name, replicas = self._edges.by_name, self._clib.replicas
        tenants = set(replicas[identity.address].advert.tenants)

        def shared_tenants(name: str) -> int:
            replica = replicas.get(by_name[name].address) if name in by_name else None
            return len(tenants.intersection(replica.advert.tenants)) if replica else 0

        moved = self._groups.place(identity.name, self.limit_of, shared_tenants)
        if moved or identity.address not in self._groups.memberships:
            self._groups_changed()

    def regroup(
        self, groups: Iterable[Iterable[str]], guests: Mapping[str, Iterable[str]], now: float
    ) -> None:
        self._groups.replace(groups, guests)
        for identity in self._edges.values():  # one may have joined while the plan was being made
            if identity.address in self._clib.replicas:
                self.place(identity)
        self.regroupings += 1
        self._groups_changed()
        self._events.note(f"regrouped into {len(self._groups.members)} groups", now)

    def mirror(self, groups: Iterable[Iterable[str]], guests: Mapping[str, Iterable[str]]) -> None:
        """Follows a cluster's leader."""
        self._groups.replace((), {})  # or the old order of succession would be kept
        self._groups.replace(groups, guests)
        self.mark_stale()

    def demote(self, edge: int) -> None:
        self._groups.demote(self._edges.name(edge))
        self._groups_changed()

    def registered(self, identity: m.Identity, old: m.Identity | None) -> None:
        self.mark_stale()

    def forgotten(self, identity: m.Identity, keep_place: bool) -> None:
        if not keep_place:
            self._groups.remove(identity.name)
        self._changes.mark_unsaved(groups=True)
        self._put_in_force()

    def from_agent(self, edge: int, message: m.Message) -> None:
        if isinstance(message, m.Report) and message.since is None:
            self.place(self._edges[edge])

    def settle(self, now: float) -> None:
        if not (self._stale or self._pusher.is_due):
            return
        if now < self._quiet_until:
            if not self._alarm_set:
                self._alarm_set = True
                self._timers.at(self._quiet_until, lambda _: None)
            return
        self._alarm_set = False
        self._quiet_until = now
        if self._stale:
            self._put_in_force()
            self._quiet_until += len(self._edges) * _REST_PER_EDGE
        first = len(self._outbox.agents)
        self._pusher.push(now)
        self._quiet_until += (len(self._outbox.agents) - first) * _REST_PER_MESSAGE

    def _put_in_force(self) -> None:
        self._stale = False
        replicas = self._clib.replicas
        self._groups.put_in_force(
            {name: one for name, one in self._edges.by_name.items() if one.address in replicas}
        )
        self._pusher.regrouped(self._wheel.outages())

    def _groups_changed(self) -> None:
        self.mark_stale()
        self._changes.mark_unsaved(groups=True)
