"""Gives the edge the switch's packet-ins, in order, and keeps its work out of the way of first packets.

A new rule sets the switch revalidating, and on a small machine any work of the agent's takes a core from it.
So a frame that only informs the agent waits until the exchange that it belongs to is likely over. A frame
that needs the agent is sent on at once, and its rule follows a little later.
"""

import asyncio
from collections.abc import Callable
from functools import lru_cache

from ...wire.layout import Context, Flag, Reason
from ...wire.openflow import messages as openflow
from ..core import Edge

DELAY = 0.01
BURST = 8  # frames that need the agent, after which their rules wait no longer
_NOTICES = Reason.NEIGHBOR, Reason.FIRST_FRAME, Reason.ANSWERED, Reason.REQUESTED


@lru_cache(maxsize=4096)
def _read(match: bytes) -> tuple[Context, int]:
    """With its urgency: 0 for a notice, 1 for a frame to send on, and `BURST` for all else."""
    context = Context.of(match)
    is_copy = context.reason >= Reason.ROUTE and not context.has(Flag.BYPASSED)
    if context.reason in _NOTICES or is_copy or context.has(Flag.SOUGHT):
        return context, 0
    return context, 1 if context.reason in (Reason.MISS, Reason.SOLICIT) else BURST


class Inbox:
    def __init__(self, edge: Edge, send_frames: Callable[[], None], flush: Callable[[], None]) -> None:
        self._edge = edge
        self._send_frames = send_frames
        self._flush = flush
        self._loop = asyncio.get_running_loop()
        self._waiting: list[tuple[Context, bytes]] = []
        self._urgency = 0  # since the last flush
        self._timer: asyncio.TimerHandle | None = None

    def take(self, packet_ins: list[bytes]) -> None:
        before = self._urgency
        for data in packet_ins:
            match, frame = openflow.parse_packet_in(data)
            context, urgency = _read(match)
            self._waiting.append((context, frame))
            self._urgency += urgency
        if self._urgency >= BURST:
            self.finish()
            return
        if self._urgency > before:
            self._hand_over()
        if self._timer is None:
            self._timer = self._loop.call_later(DELAY, self.finish)

    def _hand_over(self) -> None:
        waiting, self._waiting, now = self._waiting, [], self._loop.time()
        for context, frame in waiting:
            self._edge.packet(context, frame, now)
        self._send_frames()

    def finish(self) -> None:
        """Puts off nothing any longer."""
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None
        self._urgency = 0
        self._hand_over()
        self._flush()
