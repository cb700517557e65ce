"""One controller's role at one bridge: when it may answer packet-ins, and how it becomes master.

The switch is the judge. It refuses a claim whose epoch is older than the newest that it has seen, demotes the
old master at a new claim, and refuses a slave's answers. An epoch names its controller, so the switch also
tells who is master, however far etcd lags. A controller that finds a later epoch there gives way to it.

Every claim has an epoch that was never claimed before. It opens the gate only with the switch's reply, at its
place in the stream, since another controller may have answered what came before.

This object has no socket and no clock: events come in, and `effects` go out.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

from msgspec.structs import replace

from ...wire.addresses import dotted
from ...wire.openflow.messages import Role
from .gate import Gate, State
from .records import Master, after, owner_of


class Why(Enum):
    CHECK = auto()
    STEP_DOWN = auto()
    LISTEN = auto()  # for the packet-ins, as a migration's target
    LOOK = auto()  # whether the source is still master
    CLAIM = auto()


class Request(NamedTuple):
    why: Why
    role: Role = Role.NO_CHANGE
    epoch: int = 0


class Reply(NamedTuple):
    role: int
    generation: int


class Ask(NamedTuple):
    """Role requests, for one write. Each reply comes back in its place among the packet-ins."""

    requests: tuple[Request, ...]


class Answer(NamedTuple):
    packet_ins: list[bytes]


class Announce(NamedTuple):
    """A master that the others, and etcd, should hear of."""

    master: Master
    inherited: bool = False  # it is this controller, and no migration has brought it the bridge


@dataclass
class Mastership:
    """For the life of one connection."""

    name: str
    address: int
    known: Master | None = None  # the latest master that it has heard of
    epoch: int | None = None  # under which the switch has made it master
    gate: Gate = field(default_factory=Gate)
    is_moving: bool = False  # a migration has the gate and the role
    effects: list[object] = field(default_factory=list)
    _claiming: int | None = None
    _floor: int = 0  # which its next epoch must pass
    _handed: list[bytes] | None = None  # what a migration's source has left to it

    @property
    def is_named(self) -> bool:
        return self.known is not None and self.known.controller == self.name

    def is_news(self, master: Master) -> bool:
        """For one epoch etcd knows best, since an earlier release's epochs name nobody."""
        known = self.known
        return (
            known is None
            or master.epoch > known.epoch
            or (master.epoch == known.epoch and master.controller != known.controller)
        )

    def check(self) -> None:
        """Asks for its role, and puts right what is wrong. Call at the start, and now and then."""
        self.effects.append(Ask((Request(Why.CHECK),)))

    def answer(self, packet_ins: list[bytes]) -> None:
        if packet_ins:
            self.effects.append(Answer(packet_ins))

    def learn(self, master: Master) -> None:
        if self.is_news(master):
            self.known = master
            if not self.is_named and not self.is_moving:
                self.resign()
            else:
                self.check()

    def resign(self, floor: int = 0) -> None:
        """Stops answering. If it turns out to be master still, it takes an epoch above `floor`."""
        self.epoch = self._claiming = self._handed = None
        self._floor = max(self._floor, floor)
        self.gate.shut()
        self.check()

    def take_over(self, master: Master, base: int) -> None:
        """Ends a migration. What the gate holds is this controller's if the source's epoch still stands.

        A packet-in between the two replies would be in doubt, and is dropped. Open vSwitch takes both
        requests in one turn, so there is none.
        """
        self.known, self._claiming, self._handed = master, master.epoch, []
        self.effects.append(
            Ask((Request(Why.LOOK, epoch=base), Request(Why.CLAIM, Role.MASTER, master.epoch)))
        )

    def holder(self, reply: Reply | None, names: Mapping[int, str]) -> Master | None:
        """The master that a reply tells of, if that is a later one than known."""
        if reply is None or reply.generation <= (self.known.epoch if self.known else 0):
            return None
        owner = owner_of(reply.generation)
        return Master(
            names.get(owner) or dotted(owner), reply.generation, bool(self.known and self.known.alone)
        )

    def replied(self, request: Request, reply: Reply | None) -> None:
        """With None for a refusal."""
        if request.why is Why.CLAIM:
            if request.epoch == self._claiming:
                self._claimed(request.epoch, is_granted=reply is not None)
        elif reply is None:
            self.check()
        elif request.why is Why.LOOK and self._handed is not None and self.gate.state is not State.OPEN:
            held = self.gate.release()
            self._handed = held if reply.generation == request.epoch else []
            self.gate.shut()
        elif request.why is Why.CHECK and not self.is_moving and self._claiming is None:
            self._put_right(reply)

    def _put_right(self, reply: Reply) -> None:
        if self.known is None or not self.is_named:
            if reply.role != Role.SLAVE:
                self.effects.append(Ask((Request(Why.STEP_DOWN, Role.SLAVE, reply.generation),)))
        elif (reply.role, self.epoch) != (Role.MASTER, self.known.epoch):
            if reply.generation >= self.known.epoch:
                self.known = replace(
                    self.known, epoch=after(max(reply.generation, self._floor), self.address)
                )
            if reply.role != Role.MASTER:
                self.epoch = None
                self.gate.shut()
            self._claiming = self.known.epoch
            self.effects.append(Ask((Request(Why.CLAIM, Role.MASTER, self.known.epoch),)))

    def _claimed(self, epoch: int, is_granted: bool) -> None:
        handed, self._handed, self._claiming = self._handed, None, None
        if not is_granted or self.known is None:
            self.resign()
            return
        self.epoch = epoch
        self.answer((handed or []) + self.gate.release())
        self.effects.append(Announce(self.known, inherited=handed is None))
        if self.known.epoch != epoch:
            self.check()
