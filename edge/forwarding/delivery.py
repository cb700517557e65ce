"""Delivers frames to local hosts whose rules the switch may not have yet, and would drop them for that."""

from collections import deque

from ...wire.budgets import Quota
from ...wire.layout import Flag, Table
from ..hosts.pacer import Pacer
from ..outbox import Frame, Inject, Outbox
from ..switch_state import SwitchState

MAX_BYTES = 4 << 20


class Delivery:
    def __init__(self, switch: SwitchState, pacer: Pacer, outbox: Outbox) -> None:
        self._switch = switch
        self._pacer = pacer
        self._outbox = outbox
        self._early: list[Frame] = []  # their tenants' rules have yet to get a turn
        self._held: deque[tuple[int, Frame]] = deque()  # each with the generation of rules that it needs
        self._bytes = Quota(MAX_BYTES)
        pacer.turned.listen(self._turned)

    def deliver(self, frame: Frame) -> None:
        if not self._bytes.take(frame.tenant, len(frame.data)):
            return
        if frame.tenant in self._pacer.deferred:
            self._early.append(frame)
        else:
            self._held.append((self._switch.generation, frame))
            self.release()

    def release(self) -> None:
        """Call after each commit."""
        while self._held and self._held[0][0] <= self._switch.in_force:
            _, frame = self._held.popleft()
            self._bytes.add(frame.tenant, -len(frame.data))
            self._outbox.injects.append(Inject(frame, Table.LFIB, flags=Flag.FINAL.bit))

    def _turned(self) -> None:
        self._held += [(self._switch.generation, frame) for frame in self._early]
        self._early.clear()
