"""Decides which of a bridge's packet-ins this controller answers, above all during a migration.

Both controllers then get the same stream, and a marker packet in it is the cut: the old master answers
what came before, and the new one what comes after. ElastiCon uses a Flow-Removed message for this, but
Open vSwitch sends that from another thread than the packet-ins, so two controllers may see it at different
places in the stream. The marker travels in the packet-ins' own queue.

That queue may overflow, and drop a marker for one controller only. So markers are numbered, and the old
master keeps what follows a cut until the new one has confirmed it.
"""

from enum import Enum, auto

from ...wire.layout import REASON, Reason, Table
from ...wire.openflow import actions
from ...wire.openflow import messages as openflow

MAX_HELD = 100_000
_FRAME_HEAD = bytes.fromhex("024c43000003 024c43000000 88b5")


def marker(token: bytes, attempt: int) -> bytes:
    """The packet-out. The token is random, so that no tenant's frame can pass for a marker."""
    steps = actions.set_field(REASON, Reason.MARKER) + actions.resubmit(Table.PUNT)
    return openflow.packet_out(actions.CONTROLLER, steps, _FRAME_HEAD + token + bytes((attempt,)))


class State(Enum):
    SHUT = auto()  # drops all
    OPEN = auto()  # passes all
    HOLDING = auto()  # keeps all, for `release`
    LEAVING = auto()  # passes all up to a marker, then holds
    ARRIVING = auto()  # holds all, until `cut_at` says from where
    EAGER = auto()  # drops all up to a marker, then opens: the performance configuration


class Gate:
    """Methods return the packet-ins that are to be answered now, in order."""

    def __init__(self) -> None:
        self.state = State.SHUT
        self.cut: int | None = None  # the attempt whose marker ended LEAVING or EAGER
        self._token = b""
        self._least = 0
        self._held: list[bytes] = []

    def feed(self, packet_ins: list[bytes]) -> list[bytes]:
        if self.state is State.OPEN:
            return packet_ins
        if self.state in (State.HOLDING, State.ARRIVING):
            self._held += packet_ins[: MAX_HELD - len(self._held)]
        elif self.state in (State.LEAVING, State.EAGER):
            leaving = self.state is State.LEAVING
            for place, data in enumerate(packet_ins):
                if (attempt := self._attempt(data)) is not None and attempt >= self._least:
                    self.cut, self.state = attempt, State.HOLDING if leaving else State.OPEN
                    rest = self.feed(packet_ins[place + 1 :])
                    return packet_ins[:place] if leaving else rest
            return packet_ins if leaving else []
        return []

    def shut(self) -> None:
        self.state, self._held = State.SHUT, []

    def release(self) -> list[bytes]:
        held, self._held = [] if self.state is State.ARRIVING else self._held, []
        self.state = State.OPEN
        return held

    def leave(self, token: bytes, least: int = 0) -> list[bytes]:
        """Looks for a marker from attempt `least` on. After a failed cut, what was held is ours again."""
        held = self.release()
        self.state, self.cut, self._token, self._least = State.LEAVING, None, token, least
        return self.feed(held)

    def arrive(self, token: bytes, eager: bool) -> None:
        self.shut()
        self.state, self.cut, self._token, self._least = (
            State.EAGER if eager else State.ARRIVING,
            None,
            token,
            0,
        )

    def cut_at(self, attempt: int) -> bool:
        """Drops what the old master has answered. Returns False if this marker has not been seen."""
        if self.state is not State.ARRIVING:
            return self.cut is not None
        for place, data in enumerate(self._held):
            if self._attempt(data) == attempt:
                self.cut, self.state, self._held = attempt, State.HOLDING, self._held[place + 1 :]
                return True
        return False

    def _attempt(self, data: bytes) -> int | None:
        return data[-1] if data.endswith(self._token, 0, -1) else None
