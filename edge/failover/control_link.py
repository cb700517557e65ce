"""Whether this edge hears central, and by which way.

While all is well, central sends a keep-alive every few seconds. So that a failure is still found at once when
it matters, the edge *expects an answer* after each request and report, and when a neighbour has lost central
or a keep-alive is overdue. If nothing has come by its next tick it asks, and counts the ticks without an
answer. They are its own ticks, so a stall of its own is never taken for central's.

A central of an earlier release sends a keep-alive at every tick, and is always expected.
"""

from collections.abc import Mapping

from ...wire.layout import Context, Reason
from ...wire.links import messages as m
from ..part import Common, Part

_OVERDUE = 1.25  # times the quiet interval


class ControlLink(Part):
    reasons = Reason.REQUESTED, Reason.LEADER

    def __init__(self, common: Common) -> None:
        super().__init__(common)
        self.relayed = False
        self.report_pace = 1.0
        self.leader: int | None = None  # as the bridge's master has just said
        self._quiet = 0.0
        self._pace = 1.0  # ticks between the keep-alives of a central that is not quiet
        self._silence: int | None = None  # None without a link
        self._expects = False
        self._heard_at = 0.0
        self._urgent_until = 0.0
        self._questions: list[m.Question] = []

    @property
    def hears_central(self) -> bool:
        return self._silence is not None and self._silence <= self._config.settings.misses * self._pace

    @property
    def asks(self) -> bool:
        return bool(self._quiet and self._silence)

    def connected(self, relayed: bool) -> None:
        self.relayed = relayed

    def heard(self, now: float) -> None:
        self._silence, self._expects, self._heard_at = 0, False, now

    def lost(self) -> None:
        self._silence = None

    def expect_answer(self) -> None:
        self._expects = True

    def take_questions(self) -> list[m.Question]:
        """Those that operators have asked through central, for the agent's API to answer."""
        taken, self._questions = self._questions, []
        return taken

    def packet(self, context: Context, data: bytes, now: float) -> None:
        if context.reason == Reason.LEADER:
            self.leader = context.origin
        else:
            self.expect_answer()

    def take_leader(self) -> int | None:
        taken, self.leader = self.leader, None
        return taken

    def configure(self, message: m.Message, now: float) -> None:
        tick = self._config.settings.keepalive
        match message:
            case m.Welcome():
                self._quiet, self._pace = message.quiet, 1.0
            case m.CentralKeepAlive():
                self._pace = max(1.0, message.interval / tick)
                self.report_pace = max(self._pace, message.report_pace)
                if message.urgent:
                    self._urgent_until = now + 2 * tick
            case m.Question():
                self._questions.append(message)

    def tick(self, now: float) -> None:
        self._expects |= now - self._heard_at > _OVERDUE * self._quiet or not self._quiet
        if self._silence is not None and self._expects:
            self._silence += 1

    def is_alert(self, now: float) -> bool:
        is_well = self._silence == 0 and self._quiet and not self.relayed
        return not is_well or self._expects or now < self._urgent_until

    def status(self) -> Mapping[str, object]:
        return {"central": self.hears_central}
