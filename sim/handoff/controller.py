"""A controller as a finite automaton. Its states are real `Migration` objects, and each step is run once."""

import pickle
from collections.abc import Hashable
from typing import Any, NamedTuple

from ...central.cluster.gate import State, marker
from ...central.cluster.mastership import Answer, Mastership, Reply, Request
from ...central.cluster.migration import Leaving, Migration
from ...central.cluster.records import Master, after

NAMES = {1: "a", 2: "b", 3: "c"}  # by address


class Facts(NamedTuple):
    """What the search needs to know of a state."""

    answers: bool  # it would answer a packet-in that came now
    epoch: int | None
    known: Master | None
    peer: str | None  # of a migration
    can_leave: bool


def packet(number: int) -> bytes:
    return bytes((number,))


class Controllers:
    """States go by number."""

    def __init__(self) -> None:
        self.facts: list[Facts] = []
        self._pickles: list[bytes] = []
        self._numbers: dict[str, int] = {}
        self._steps: dict[tuple[int, Hashable], tuple[int, tuple[Any, ...]]] = {}

    def fresh(self, address: int, known: Master) -> tuple[int, tuple[Any, ...]]:
        """One that has just connected to the bridge."""
        return self.step(self._number(Migration(1, Mastership(NAMES[address], address, known))), ("check",))

    def step(self, state: int, event: tuple[Any, ...]) -> tuple[int, tuple[Any, ...]]:
        """The next state, and the effects."""
        if (state, event) not in self._steps:
            migration: Migration = pickle.loads(self._pickles[state])
            _apply(migration, *event)
            effects, migration.mastership.effects = migration.mastership.effects, []
            frozen = (tuple(one.packet_ins) if isinstance(one, Answer) else one for one in effects)
            self._steps[state, event] = self._number(migration), tuple(frozen)
        return self._steps[state, event]

    def _number(self, migration: Migration) -> int:
        own, move = migration.mastership, migration.move
        key = repr((move, {**vars(own), "gate": vars(own.gate)}))
        if key not in self._numbers:
            self._numbers[key] = len(self._pickles)
            self._pickles.append(pickle.dumps(migration))
            answers = own.gate.state is State.OPEN or (
                own.gate.state is State.LEAVING and isinstance(move, Leaving)
            )
            can_leave = move is None and own.known is not None and own.epoch == own.known.epoch
            self.facts.append(Facts(answers, own.epoch, own.known, move.peer if move else None, can_leave))
        return self._numbers[key]


def _apply(migration: Migration, kind: str, *details: Any) -> None:
    match kind, details:
        case "check", ():
            migration.mastership.check()
        case "leave", (int(address), bytes(token)):
            migration.leave(Master(NAMES[address], after(0, address)), address, token, eager=False)
        case "packet", (int(number),):
            migration.packets([packet(number)])
        case "marker", (bytes(token), int(attempt)):
            migration.packets([marker(token, attempt)])
        case "reply", (Request() as request, Reply() | None as reply):
            migration.replied(request, reply, NAMES)
        case _:
            getattr(migration, kind)(*details)
