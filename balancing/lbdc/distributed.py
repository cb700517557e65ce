"""LBDC's distributed initialisation and migration (Algorithms 6 and 7)."""

import math
from collections import deque
from typing import NamedTuple

from msgspec.structs import replace

from ..messages import Acc, Confirm, Help, Message, Mig, Mode, Rej, Status
from ..peer import PERSISTENCE, Actions, Peer
from ..problem import Migration, Switch
from ..settings import Settings

_STALE = 3.5  # periods after which a silent neighbour no longer counts


class Initialiser(Peer):
    """Claims every free switch in reach. The claim is CONTROL; whoever keeps mastership grants the first."""

    def _on_tick(self, now: float, actions: Actions) -> None:
        reachable = (switch for switch in self._unclaimed if switch.allows(self.name))
        actions.migrations += [Migration(switch.name, None, self.name) for switch in reachable]


class _Question(NamedTuple):
    switch: Switch
    target: str
    deadline: float


class Migrator(Peer):
    """Offers its switches one at a time while it is over Efn: HELP, ACC or REJ, MIG, CONFIRM."""

    def __init__(self, name: str, capacity: float, settings: Settings) -> None:
        super().__init__(name, capacity, settings)
        self._heard: dict[str, tuple[Status, float]] = {}
        self._last_average: float | None = None
        self._threshold = self._effluence = 0.0
        self._mode: Mode = "idle"
        self._rounds_over = 0
        self._queue: deque[Switch] = deque()
        self._question: _Question | None = None
        # The paper's RList: what each willing neighbour is believed to carry, and to have room for.
        self._willing: dict[str, Status] = {}
        self._carried: dict[str, float] = {}
        self._room: dict[str, float] = {}

    def _on_tick(self, now: float, actions: Actions) -> None:
        since = now - _STALE * self.settings.period
        self._heard = {c: heard for c, heard in self._heard.items() if c in self._peers and heard[1] > since}
        statuses = [status for status, _ in self._heard.values()]
        self._choose_mode(statuses)
        status = Status(self.name, self._load, self.capacity, self._mode)
        actions.messages += [(peer, status) for peer in self._peers]

        if self._question and now < self._question.deadline:
            return
        self._question = None
        if self._rounds_over >= PERSISTENCE:
            self._willing = {status.sender: status for status in statuses if status.mode != "sending"}
            self._carried = {name: status.load for name, status in self._willing.items()}
            self._room = dict.fromkeys(self._willing, math.inf)
            self._queue = deque(self._movable())
            self._ask(now, actions)

    def _choose_mode(self, neighbors: list[Status]) -> None:
        """Equation (16), with the neighbourhood's load shared out by capacity."""
        load, alpha = self._load, self.settings.alpha
        capacity = self.capacity + sum(status.capacity for status in neighbors)
        average = (load + sum(status.load for status in neighbors)) / capacity * self.capacity
        last = average if self._last_average is None else self._last_average
        self._last_average = average if neighbors else None
        self._threshold = alpha * average + (1 - alpha) * last
        self._effluence = self.settings.beta * self._threshold
        over = load > max(self._effluence, self.settings.trivial * self.capacity)
        self._mode = "sending" if over else "receiving" if load <= self._threshold else "idle"
        self._rounds_over = self._rounds_over + 1 if over else 0

    def _ask(self, now: float, actions: Actions) -> None:
        self._question = None
        while self._queue and self._mode == "sending" and self._load > self._effluence:
            switch = self._queue[0]
            targets = [c for c in switch.candidates or self._room if self._room.get(c, 0.0) >= switch.load]
            if targets:
                target = min(targets, key=self._preference)
                self._question = _Question(switch, target, now + self.settings.period / 2)
                actions.messages.append((target, Help(self.name, switch.name, switch.load)))
                return
            self._queue.popleft()

    def _preference(self, neighbor: str) -> tuple[bool, float]:
        status = self._willing[neighbor]
        return status.mode != "receiving", self._carried[neighbor] / status.capacity

    def _on_message(self, message: Message, now: float, actions: Actions) -> None:
        match message:
            case Status():
                self._heard[message.sender] = message, now
            case Help():
                actions.messages.append((message.sender, self._answer(message, now)))
            case Mig() if message.switch in self._arriving:
                actions.messages.append((message.sender, Confirm(self.name, message.switch)))
            case Acc() | Rej() | Confirm() if self._question and now < self._question.deadline:
                switch, target, _ = self._question
                if (message.switch, message.sender) == (switch.name, target):
                    self._on_reply(message, switch, now, actions)

    def _answer(self, request: Help, now: float) -> Acc | Rej:
        filled = self._mode == "receiving" and self._load > self._threshold
        room = 0.0 if filled or self._mode == "sending" else max(0.0, self._effluence - self._load)
        if request.load > room and request.switch not in self._arriving:
            return Rej(self.name, request.switch, room)
        if request.switch not in self._arriving:
            self._correct(request.sender, -request.load)
        self._expect(request.switch, request.load, now)
        return Acc(self.name, request.switch)

    def _on_reply(self, reply: Acc | Rej | Confirm, switch: Switch, now: float, actions: Actions) -> None:
        if isinstance(reply, Acc):
            actions.messages.append((reply.sender, Mig(self.name, switch.name)))
            return
        if isinstance(reply, Rej):
            self._room[reply.sender] = reply.room if reply.room < switch.load else 0.0
        else:
            self._hand_over(switch.name, reply.sender, now, actions)
            self._carried[reply.sender] += switch.load
            self._correct(reply.sender, switch.load)
            self._queue.popleft()
        self._ask(now, actions)

    def _correct(self, neighbor: str, added: float) -> None:
        """Its last status predates the migration, and would skew the next round's mean."""
        if neighbor in self._heard:
            status, heard_at = self._heard[neighbor]
            self._heard[neighbor] = replace(status, load=max(0.0, status.load + added)), heard_at
