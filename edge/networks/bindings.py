"""Turns interfaces that name a declared port into ports, from the records that central gives this edge.

The agent keeps each record with its interface, in Open vSwitch's database. So it needs central to bind a
port, and never to go on serving one. See wire/links/networks.py for the messages.
"""

import contextlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import msgspec

from ...wire.links import messages as m
from ...wire.links import networks as n
from ..hosts.ports import Plug, Port
from ..part import Common, Part
from .addressing import Addressing


class Bound(NamedTuple):
    binding: n.Binding
    addressing: Addressing
    text: str  # the binding, as it is kept


@dataclass(slots=True)
class _Wanted:
    since: int
    request: n.Request | None
    bound: Bound | None = None
    refusal: str = ""


class Bindings(Part):
    def __init__(self, common: Common) -> None:
        super().__init__(common)
        self._plugs: tuple[Plug, ...] = ()
        self._wanted: dict[str, _Wanted] = {}  # by id
        self._serial = 1
        self._carried_out = 0  # the latest serial, by central's word
        self._is_due = False
        self._has_changed = False

    @property
    def is_in_step(self) -> bool:
        """Whether central has carried out all that this edge has asked for."""
        return self._carried_out == self._serial

    def set_plugs(self, plugs: Iterable[Plug]) -> None:
        self._plugs, old, new = tuple(plugs), self._wanted, {}
        for plug in self._plugs:
            known = old.get(plug.id)
            if plug.id not in new:
                is_known = known is not None and known.request == plug.request
                new[plug.id] = known if known and is_known else self._new(plug, recall=known is None)
        self._wanted = new
        if old.keys() != new.keys() or any(one.since > self._serial for one in new.values()):
            self._serial, self._is_due = self._serial + 1, True

    def take_change(self) -> bool:
        """Whether `ports` may differ since the last call, by central's doing."""
        changed, self._has_changed = self._has_changed, False
        return changed

    def ports(self) -> Iterator[Port]:
        for plug, (binding, addressing, _) in self.bound():
            ips = tuple(one.ip.packed for one in addressing.addresses)
            network, lock = binding.network, ips if binding.port.locked else None
            if plug.number:
                roles = network.dhcp, bool(binding.port.security_groups)
                yield Port(plug.name, plug.number, network.tenant, addressing.mac, lock, ips, *roles)

    def bound(self) -> Iterator[tuple[Plug, Bound]]:
        return ((plug, bound) for plug in self._plugs if (bound := self._wanted[plug.id].bound))

    def kept(self) -> dict[str, str]:
        """What to keep with each interface, by its name."""
        return {plug.name: bound.text for plug, bound in self.bound()}

    def outcome(self, interface: str) -> Bound | None:
        """None while it is not known. Raises ValueError with central's refusal."""
        wanted = next((self._wanted[plug.id] for plug in self._plugs if plug.name == interface), None)
        if wanted is not None and wanted.refusal:
            raise ValueError(wanted.refusal)
        return wanted.bound if wanted else None

    def configure(self, message: m.Message, now: float) -> None:
        if isinstance(message, m.Welcome):
            self._is_due, self._carried_out = True, 0
        elif isinstance(message, n.Bindings):
            self._carried_out = message.serial
            for name, grant in message.grants.items():
                if (wanted := self._wanted.get(name)) and wanted.since == grant.since:
                    self._take(name, wanted, grant)

    def settle(self, now: float) -> None:
        if self._is_due:
            self._is_due = False
            wants = (n.Want(name, one.since, _pinned(one)) for name, one in self._wanted.items())
            self._outbox.central.append(n.Bind(self._serial, tuple(wants)))

    def warnings(self) -> Iterator[str]:
        for plug in self._plugs:
            wanted = self._wanted[plug.id]
            if wanted.refusal:
                yield f"port {plug.name!r} carries nothing: {wanted.refusal}"
            elif wanted.bound and plug.mac not in (None, wanted.bound.addressing.mac):
                declared = wanted.bound.binding.port
                yield f"the guest on port {plug.name!r} must have {declared.mac}, as {declared.name!r} has"

    def status(self) -> Mapping[str, object]:
        bound = {plug.name: one.binding.port.name for plug, one in self.bound()}
        return {"declared": {plug.name: bound.get(plug.name) for plug in self._plugs}}

    def _new(self, plug: Plug, recall: bool) -> _Wanted:
        wanted = _Wanted(self._serial + 1, plug.request)
        with contextlib.suppress(ValueError, RecursionError):  # central will send it again
            if recall and plug.kept:
                name, binding = msgspec.json.decode(plug.kept, type=tuple[str, n.Binding])
                wanted.bound = self._bound(name, binding) if name == plug.id else None
        return wanted

    def _bound(self, name: str, binding: n.Binding) -> Bound:
        text = msgspec.json.encode((name, binding)).decode()
        return Bound(binding, Addressing.of(binding, self._limits.tenant_mtu), text)

    def _take(self, name: str, wanted: _Wanted, grant: n.Grant) -> None:
        if grant.keep and wanted.bound is not None:
            return
        before, wanted.bound, wanted.refusal = wanted.bound, None, grant.refusal
        try:
            wanted.bound = self._bound(name, grant.binding) if grant.binding else None
        except ValueError as error:
            wanted.refusal = f"its record cannot be used: {error}"
        if wanted.bound != before:
            self._has_changed = True
            self._switch.mark_rules_stale()  # a record is kept once its rules are in force


def _pinned(wanted: _Wanted) -> n.Request | None:
    """A central that has lost the port, as by a restore, must give it the addresses that its guest has."""
    if wanted.request is None or wanted.bound is None:
        return wanted.request
    port = wanted.bound.binding.port
    return msgspec.structs.replace(wanted.request, mac=port.mac, ips=port.ips)
