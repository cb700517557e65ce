"""Holds the security groups and members that central has sent, and applies them to the local ports.

A port that has a group which this edge lacks gets no clause at all, and so passes nothing: that group might
be the one with an `out` rule. A remote group's members that it lacks are nobody.
"""

import ipaddress
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import NamedTuple, TypeVar

import mmh3

from ...wire.layout import ROUTER_ZONES
from ...wire.links import messages as m
from ...wire.links.facts import Needed
from ...wire.links.networks import Ip
from ...wire.links.security_groups import ROW_BITS, GroupRules, Members, SecurityGroup, SecurityRule, row_of
from ..networks.bindings import Bindings
from ..part import Common, Part, Zone
from ..pipeline.rules import Rule
from ..routing.routers import Routers
from . import rules

K = TypeVar("K", bound=Hashable)


class _Filtered(NamedTuple):
    name: str  # of the declared port
    tenant: int
    groups: tuple[str, ...]
    is_served: bool


class Opening(NamedTuple):
    """A connection, as one of its ends sees it."""

    outward: bool
    far: Ip
    protocol: int
    port: int


class Firewall(Part):
    def __init__(self, common: Common, bindings: Bindings, routers: Routers) -> None:
        super().__init__(common)
        self._bindings = bindings
        self._routers = routers
        self._ports: dict[int, _Filtered] = {}  # by number
        self._denied = 0
        self._groups: dict[str, SecurityGroup] = {}
        self._members: dict[tuple[str, int], dict[bytes, int]] = {}  # rows, by group and tenant

    def follow_bindings(self) -> None:
        ports = {
            plug.number: _Filtered(
                one.port.name, one.network.tenant, one.port.security_groups, one.network.dhcp
            )
            for plug, (one, *_) in self._bindings.bound()
            if plug.number and one.port.security_groups
        }
        if ports != self._ports:
            self._ports, self._denied = ports, self._denied if ports else 0
            self._switch.mark_rules_stale()

    def configure(self, message: m.Message, now: float) -> None:
        match message:
            case GroupRules(group):
                self._groups[group.name] = group
            case Members(group, tenant, rows, complete):
                held = {} if complete else self._members.get((group, tenant), {})
                held |= {row: int.from_bytes(bits) for row, bits in rows.items() if len(row) in (4, 16)}
                for row in [row for row, bits in rows.items() if not any(bits)]:
                    held.pop(row, None)
                self._members[group, tenant] = held
            case Needed():
                self._groups = {name: self._groups[name] for name in message.groups if name in self._groups}
                self._members = {key: self._members[key] for key in message.members if key in self._members}
            case _:
                return
        if self._ports:
            self._switch.mark_rules_stale()

    def held(self) -> tuple[tuple[GroupRules, ...], tuple[Members, ...]]:
        members = (
            Members(*key, {row: bits.to_bytes(2**ROW_BITS // 8) for row, bits in rows.items()}, complete=True)
            for key, rows in self._members.items()
        )
        return tuple(map(GroupRules, self._groups.values())), tuple(members)

    def rules(self) -> Iterator[Rule]:
        if not self._ports:
            return
        yield from rules.fixed_rules()
        groups = {number: self._groups_of(number) for number in self._ports}
        clauses: defaultdict[tuple[str, str], list[SecurityRule]] = defaultdict(list)  # by group and remote
        for group in {one.name: one for its in groups.values() for one in its or ()}.values():
            for one in group.rules:
                clauses[group.name, one.remote_group].append(one)
        tried = {
            number: dict.fromkeys(
                (group.name, one.remote_group) for group in its or () for one in group.rules
            )
            for number, its in groups.items()
        }
        reach = {number: self._routers.reach(port.tenant) for number, port in self._ports.items()}
        clause_numbers = _numbered(clauses)
        member_numbers = _numbered((remote, reach[n]) for n in tried for _, remote in tried[n] if remote)
        for key, number in clause_numbers.items():
            yield from rules.clause_rules(number, tuple(clauses[key]))
        for (remote, tenants), number in member_numbers.items():
            yield from rules.member_rules(number, self._rows(remote, tenants))
        for number, its in groups.items():
            steps = [
                (clause_numbers[key], member_numbers.get((key[1], reach[number]), 0)) for key in tried[number]
            ]
            steps += [(rules.OPEN, 0)] * (its is not None and _is_open(its))
            yield from rules.port_rules(number, tuple(steps), self._ports[number].is_served)

    def zones(self) -> Mapping[int, Zone]:
        limit = self._limits.port_connections
        return {
            number: Zone(f"port {one.name!r}", limit)
            for number, one in self._ports.items()
            if number < ROUTER_ZONES
        }

    def count_denied(self, packets: int) -> None:
        """From the switch's counter, which starts anew with its rule."""
        self._counts["denied"] += packets - self._denied if packets >= self._denied else packets
        self._denied = packets

    def judge(self, number: int, opening: Opening) -> dict[str, object] | None:
        """What the rules say, for `explain`, or None for a port that has no groups."""
        if number not in self._ports:
            return None
        port, groups, direction = (
            self._ports[number],
            self._groups_of(number),
            "out" if opening.outward else "in",
        )
        tried = [
            {
                "group": group.name,
                "number": place,
                "rule": str(one),
                "miss": self._miss(one, port.tenant, opening),
            }
            for group in groups or ()
            for place, one in enumerate(group.rules, 1)
            if one.direction == direction
        ]
        is_open = groups is not None and opening.outward and _is_open(groups)
        allowed = is_open or any(one["miss"] is None for one in tried)
        facts = {
            "port": port.name,
            "groups": port.groups,
            "direction": direction,
            "trouble": self._trouble(number),
        }
        return facts | {"allowed": allowed, "rules": tried}

    def warnings(self) -> Iterator[str]:
        for number, port in self._ports.items():
            if trouble := self._trouble(number):
                yield f"port {port.name!r} passes nothing: {trouble}"
        for number, zone in self.zones().items():
            yield from zone.warnings(self._switch.connections.get(number, 0), "--port-connections")

    def status(self) -> Mapping[str, object]:
        return {"security_groups": {port.name: port.groups for port in self._ports.values()}}

    def counters(self) -> Mapping[str, int]:
        return {"denied": self._counts["denied"]}

    def _trouble(self, number: int) -> str | None:
        if number >= ROUTER_ZONES:
            return f"security groups need an OpenFlow port number under {ROUTER_ZONES}"
        lacking = [name for name in self._ports[number].groups if name not in self._groups]
        return f"this edge lacks the rules of security group {lacking[0]!r}" if lacking else None

    def _groups_of(self, number: int) -> list[SecurityGroup] | None:
        return None if self._trouble(number) else [self._groups[name] for name in self._ports[number].groups]

    def _rows(self, group: str, tenants: Iterable[int]) -> dict[bytes, int]:
        rows: defaultdict[bytes, int] = defaultdict(int)
        for tenant in tenants:
            for row, bits in self._members.get((group, tenant), {}).items():
                rows[row] |= bits
        return rows

    def _miss(self, one: SecurityRule, tenant: int, opening: Opening) -> str | None:
        if one.protocols() and opening.protocol not in one.protocols():
            return "another protocol"
        if opening.port not in one.ports():
            return "another port"
        if one.remote_group:
            row, bit = row_of(opening.far.packed)
            is_member = self._rows(one.remote, self._routers.reach(tenant)).get(row, 0) & bit
            return None if is_member else f"{opening.far} is no member"
        return (
            f"{opening.far} is outside it"
            if one.remote and opening.far not in ipaddress.ip_network(one.remote)
            else None
        )


def _is_open(groups: Iterable[SecurityGroup]) -> bool:
    return all(one.direction == "in" for group in groups for one in group.rules)


def _numbered(keys: Iterable[K]) -> dict[K, int]:
    """Distinct, never 0, and nearly always the same whatever the other keys are, so that few rules change."""
    found: dict[int, K] = {}
    for text, key in sorted((repr(key), key) for key in set(keys)):
        number = mmh3.mmh3_32_uintdigest(text.encode()) // 2 + 1
        while number in found:
            number += 1
        found[number] = key
    return {key: number for number, key in found.items()}
