"""Whether a controller is fit to serve: whether it can write to etcd, hear the edges and reach its peers.

A controller is unfit only beside a better one. What all of them lack is no reason for any to stop.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from .messages import ControllerKeepAlive
from .records import Member


class Facts(NamedTuple):
    store_trouble: str | None
    bridges: Mapping[str, int]  # how many each live controller hears, this one too
    live: Mapping[str, ControllerKeepAlive]
    members: Mapping[str, Member]  # as etcd last had them


class Fitness:
    """A verdict on the edges or the store takes `patience` ticks, since not all find out at once."""

    def __init__(self, name: str, patience: int) -> None:
        self.unfit = ""  # why
        self.is_cut_off = False  # from its peers. It then knows too little to judge anybody
        self._name = name
        self._patience = patience
        self._doubts = 0

    def tick(self, facts: Facts) -> None:
        cut_off = self._cut_off(facts)
        cause = cut_off or self._deaf(facts) or self._without_store(facts)
        self._doubts = self._doubts + 1 if cause else 0
        self.is_cut_off = bool(cut_off)
        self.unfit = cause if cut_off or self.unfit or self._doubts > self._patience else ""

    def _cut_off(self, facts: Facts) -> str:
        """Those that it does not hear may be dead. But etcd tells whom each of them hears."""
        members = facts.members
        for name in sorted(members.keys() - facts.live.keys() - {self._name}):
            others = [one for one in members[name].hears if one != self._name and one in members]
            party = [name, *(one for one in others if name in members[one].hears)]
            if len(party) > 1 + len(facts.live):
                return f"it is cut off from {_listed(party)}, which hear each other"
        return ""

    def _deaf(self, facts: Facts) -> str:
        own, best = (
            facts.bridges.get(self._name, 0),
            max(facts.bridges, key=facts.bridges.__getitem__, default=""),
        )
        most = facts.bridges.get(best, 0)
        return f"it hears {own} of the {most} edges that {best} does" if 2 * own < most else ""

    def _without_store(self, facts: Facts) -> str:
        better = [name for name, one in facts.live.items() if one.writes and not one.draining]
        if facts.store_trouble and better:
            return f"{facts.store_trouble}, while {_listed(better)} can write to it"
        return ""


def _listed(names: Collection[str]) -> str:
    return " and ".join(sorted(names))
