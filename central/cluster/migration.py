"""ElastiCon's four-phase migration of one bridge, from its master A to another controller B.

1. A sends `start`, with B's epoch. B becomes equal, and so gets the packet-ins too.
2. B sends a marker. A answers what comes before it, and B will answer what comes after (gate.py).
3. A waits for a barrier, so that the switch has all its answers, and sends `end`.
4. B claims the bridge, which makes A a slave, and tells all controllers. etcd hears of it afterwards.

In the consistency configuration B holds its packet-ins until phase 4. In the performance configuration it
answers from the marker on. A marker that either end has missed is sent again by A.

Until it has sent `end`, A can give up and answer what it has held. Later it cannot know whether B has, so it
drops those, and asks the switch who is master. Only B's `abort` proves that B has answered nothing.

`Migration` takes all of a bridge's events, and passes those of no migration on to the mastership.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from msgspec.structs import replace

from ...wire.openflow.messages import Role
from .mastership import Announce, Ask, Mastership, Reply, Request, Why
from .messages import Handoff
from .records import Master, after

FIRST_WAIT = 0.05  # for a marker; each later attempt waits twice as long
MAX_ATTEMPTS = 256


class Mark(NamedTuple):
    token: bytes
    attempt: int


class Barrier(NamedTuple):
    """Call `flushed` at its reply."""

    token: bytes


class Tell(NamedTuple):
    controller: str
    handoff: Handoff


class Wait(NamedTuple):
    """Call `waited` after so long."""

    token: bytes
    seconds: float


class Ended(NamedTuple):
    """At the source: the migration is over."""

    token: bytes
    failure: str | None


class Phase(Enum):
    CUTTING = auto()
    FLUSHING = auto()
    HANDED_OVER = auto()


@dataclass
class Leaving:
    token: bytes
    peer: str
    epoch: int  # the target's
    eager: bool
    phase: Phase = Phase.CUTTING
    attempt: int = 0


@dataclass
class Arriving:
    token: bytes
    peer: str
    master: Master | None  # None from a source of an earlier release, which wants the record written first
    base: int | None  # the source's epoch
    cut: int | None = None


@dataclass
class Migration:
    edge: int
    mastership: Mastership
    move: Leaving | Arriving | None = None
    rate: float = 0.0  # the bridge's requests a second, which go along with it

    def leave(self, target: Master, address: int, token: bytes, eager: bool) -> None:
        """Gives `target` its epoch."""
        own = self.mastership
        if own.epoch is None or own.known is None or own.known.epoch != own.epoch or self.move is not None:
            raise OSError(f"{own.name} is not serving that edge, or is already moving it")
        target = replace(target, epoch=after(own.epoch, address))
        self._begin(Leaving(token, target.controller, target.epoch, eager))
        own.answer(own.gate.leave(token))
        start = Handoff(self.edge, token, "start", target, own.epoch, eager)
        own.effects += [Tell(target.controller, start), Wait(token, FIRST_WAIT)]

    def packets(self, packet_ins: list[bytes]) -> None:
        self.mastership.answer(self.mastership.gate.feed(packet_ins))
        if self.move is not None:
            self._flush_at_cut()

    def told(self, peer: str, handoff: Handoff) -> None:
        move = self.move
        if handoff.step == "start":
            self._arrive(peer, handoff)
        elif move is None or move.token != handoff.token:
            return
        elif handoff.step == "abort":
            self._stop(f"{peer} has given the migration up", is_untouched=True)
        elif handoff.step == "retry" and isinstance(move, Leaving):
            move.phase, move.attempt = Phase.CUTTING, max(move.attempt, handoff.cut)
            self.mastership.answer(self.mastership.gate.leave(move.token, least=handoff.cut + 1))
            self._mark_again(move)
            self._flush_at_cut()
        elif handoff.step == "end" and isinstance(move, Arriving):
            move.cut, self.rate = handoff.cut, handoff.rate
            if not self._take_over(move):  # the switch sent the marker to both at once, so before this reply
                self.mastership.effects.append(Barrier(move.token))

    def flushed(self, token: bytes) -> None:
        move, own = self.move, self.mastership
        if move is None or move.token != token:
            return
        if isinstance(move, Leaving):
            move.phase = Phase.HANDED_OVER
            end = Handoff(self.edge, token, "end", cut=own.gate.cut or 0, rate=self.rate)
            own.effects.append(Tell(move.peer, end))
        elif not self._take_over(move):
            own.effects.append(Tell(move.peer, Handoff(self.edge, token, "retry", cut=move.cut or 0)))

    def waited(self, token: bytes) -> None:
        if isinstance(move := self.move, Leaving) and move.token == token and move.phase is Phase.CUTTING:
            self._mark_again(move)

    def give_up(self, cause: str) -> None:
        """It has taken too long, or the other end is gone."""
        if (move := self.move) is not None:
            self.mastership.effects.append(Tell(move.peer, Handoff(self.edge, move.token, "abort")))
            self._stop(
                cause, is_untouched=not isinstance(move, Leaving) or move.phase is not Phase.HANDED_OVER
            )

    def learn(self, master: Master) -> None:
        """From etcd, from another controller, or from the switch."""
        move, own = self.move, self.mastership
        if not own.is_news(master):
            return
        if isinstance(move, Leaving):
            self._begin(None)
            is_done = master.controller == move.peer
            own.effects.append(
                Ended(move.token, None if is_done else f"{master.controller} was made its master")
            )
            if not is_done:
                own.effects.append(Tell(move.peer, Handoff(self.edge, move.token, "abort")))
            own.known = master
            own.resign(floor=move.epoch)
        elif isinstance(move, Arriving) and move.base is not None and master.epoch > move.base:
            if master.controller == own.name and move.cut is not None and own.gate.cut_at(move.cut):
                self._begin(None)
                own.take_over(master, move.base)
            else:
                own.known = master
                self.give_up("")
        else:
            own.learn(master)

    def replied(self, request: Request, reply: Reply | None, names: Mapping[int, str]) -> None:
        """`names` has the controllers by address."""
        own = self.mastership
        if request.why is Why.LISTEN and isinstance(self.move, Arriving) and self.move.base is None and reply:
            self.move.base = reply.generation
        if request.why is Why.CHECK and (holder := own.holder(reply, names)):
            if own.is_named:  # the others may still think so
                own.effects.append(Announce(holder))
            self.learn(holder)
        own.replied(request, reply)

    def _begin(self, move: Leaving | Arriving | None) -> None:
        self.move, self.mastership.is_moving = move, move is not None

    def _arrive(self, peer: str, start: Handoff) -> None:
        own = self.mastership
        if start.master is not None:
            self.learn(replace(start.master, controller=peer, epoch=start.base))
        if own.is_named or (start.master and own.known and own.known.epoch > start.base):
            own.effects.append(Tell(peer, Handoff(self.edge, start.token, "abort")))
            return
        self.give_up("")
        self._begin(Arriving(start.token, peer, start.master, start.base or None))
        own.gate.arrive(start.token, start.eager)
        own.effects.append(Ask((Request(Why.LISTEN, Role.EQUAL),)))
        if start.master is not None:
            own.effects.append(Mark(start.token, 0))

    def _flush_at_cut(self) -> None:
        move, own = self.move, self.mastership
        if isinstance(move, Leaving) and move.phase is Phase.CUTTING and own.gate.cut is not None:
            move.phase = Phase.FLUSHING
            own.effects.append(Barrier(move.token))

    def _mark_again(self, move: Leaving) -> None:
        move.attempt += 1
        if move.attempt == MAX_ATTEMPTS:
            self.give_up("the switch loses every marker")
        else:
            self.mastership.effects += [
                Mark(move.token, move.attempt),
                Wait(move.token, FIRST_WAIT * 2**move.attempt),
            ]

    def _take_over(self, move: Arriving) -> bool:
        """Returns False if the marker has not come."""
        if move.cut is None or not self.mastership.gate.cut_at(move.cut):
            return False
        if move.master is not None and move.base is not None:
            self._begin(None)
            self.mastership.take_over(move.master, move.base)
        return True

    def _stop(self, cause: str, is_untouched: bool) -> None:
        """`is_untouched` says that the target has not claimed the bridge, and never will."""
        move, own = self.move, self.mastership
        self._begin(None)
        if not isinstance(move, Leaving):
            own.resign()
            return
        own.effects.append(Ended(move.token, cause))
        if is_untouched and not move.eager:
            own.answer(own.gate.release())
        else:
            own.resign(floor=move.epoch)
