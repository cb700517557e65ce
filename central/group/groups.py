"""The groups in use: their members in order of succession, their rings, and each edge's guests."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import msgspec

from ...wire.links import messages as m
from ...wire.links.messages import Identity


class Membership(NamedTuple):
    """An edge's place, by tunnel addresses."""

    group: tuple[int, ...]
    ring: tuple[int, ...]  # the upstream neighbour, the downstream one, and any lone edges that it watches
    guests: tuple[int, ...]


class GroupsRecord(m.Record, frozen=True):
    groups: list[list[m.Name]] = msgspec.field(default_factory=list)
    guests: dict[m.Name, list[m.Name]] = msgspec.field(default_factory=dict)
    origin: str = ""  # a digest of the starting groups that these grew from

    def __post_init__(self) -> None:
        if sum(map(len, self.groups)) > len(set().union(*self.groups)):
            raise ValueError("an edge is listed twice")


class Groups:
    """Works on names, so that a plan may hold places for edges that have yet to connect."""

    def __init__(
        self, groups: Iterable[Iterable[str]] = (), guests: Mapping[str, Iterable[str]] | None = None
    ):
        self.members: list[list[str]] = []
        self.guests: dict[str, tuple[str, ...]] = {}
        self.memberships: Mapping[int, Membership] = {}  # those in force
        self._group_of: dict[str, list[str]] = {}
        self.replace(groups, guests or {})

    def replace(self, groups: Iterable[Iterable[str]], guests: Mapping[str, Iterable[str]]) -> None:
        """Members keep their order of succession as far as they can, so that few peer links change."""
        rank = {name: place for members in self.members for place, name in enumerate(members)}
        ordered = (sorted(members, key=lambda name: rank.get(name, len(rank))) for members in groups)
        self.members = [members for members in ordered if members]
        self.guests = {name: tuple(dict.fromkeys(held)) for name, held in guests.items() if held}
        self._group_of = {name: members for members in self.members for name in members}

    def place(self, name: str, limit_of: Callable[[str], int], affinity: Callable[[str], int]) -> bool:
        """Places an edge, unless it is in a group that it can hold. Returns whether it had to.

        It joins the group with room whose members it has most `affinity` for, or else starts one.
        """
        if name in self._group_of and len(self._group_of[name]) <= limit_of(name):
            return False
        self.remove(name)
        limit = limit_of(name)
        roomy = [
            members
            for members in self.members
            if len(members) < limit and all(len(members) < limit_of(other) for other in members)
        ]
        chosen = max(roomy, key=lambda members: (sum(map(affinity, members)), len(members)), default=[])
        if not chosen:
            self.members.append(chosen)
        chosen.append(name)
        self._group_of[name] = chosen
        return True

    def remove(self, name: str) -> None:
        if name in self._group_of:
            self._group_of.pop(name).remove(name)
            self.members = [members for members in self.members if members]

    def demote(self, name: str) -> None:
        """Makes an edge the last of its group to become designated switch."""
        if members := self._group_of.get(name):
            members.remove(name)
            members.append(name)

    def record(self, origin: str = "") -> GroupsRecord:
        guests = {name: list(held) for name, held in self.guests.items()}
        return GroupsRecord([list(members) for members in self.members], guests, origin)

    def put_in_force(self, edges: Mapping[str, Identity]) -> None:
        self.memberships = self.memberships_of(edges)

    def group_of(self, edge: int) -> tuple[int, ...]:
        membership = self.memberships.get(edge)
        return membership.group if membership else ()

    def memberships_of(self, edges: Mapping[str, Identity]) -> dict[int, Membership]:
        present = [[edges[name] for name in members if name in edges] for members in self.members]
        rings: dict[int, list[int]] = {}
        for members in present:
            rings |= _ring(members)
        # An edge that is alone in its group borrows witnesses from the ring of all edges.
        if lone := [address for address, ring in rings.items() if not ring]:
            everyone = _ring([edge for members in present for edge in members])
            for address in lone:
                rings[address] = list(everyone[address])
            for address in lone:
                for witness in everyone[address]:
                    if address not in rings[witness]:
                        rings[witness].append(address)
        memberships = {}
        for members in present:
            group = tuple(edge.address for edge in members)
            for edge in members:
                held = (edges[name].address for name in self.guests.get(edge.name, ()) if name in edges)
                guests = tuple(address for address in held if address not in group)
                room = max(edge.capacity - len(group) + 1, 0)
                memberships[edge.address] = Membership(group, tuple(rings[edge.address]), guests[:room])
        return memberships


def _ring(members: Sequence[Identity]) -> dict[int, list[int]]:
    order = [edge.address for edge in sorted(members, key=lambda edge: (edge.mac, edge.address))]
    return {
        address: [
            other
            for other in dict.fromkeys((order[at - 1], order[(at + 1) % len(order)]))
            if other != address
        ]
        for at, address in enumerate(order)
    }
