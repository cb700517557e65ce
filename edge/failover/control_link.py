"""Whether this edge hears central, and by which way."""

from collections.abc import Mapping

from ...wire.links import messages as m
from ..part import Common, Part


class ControlLink(Part):
    """Silence is counted in the agent's own ticks, so a stall of its own is never taken for central's."""

    def __init__(self, common: Common) -> None:
        super().__init__(common)
        self.relayed = False
        self.pace = 1.0  # ticks between two of central's keep-alives
        self._silence: int | None = None  # None without a link
        self._questions: list[m.Question] = []

    @property
    def hears_central(self) -> bool:
        return self._silence is not None and self._silence <= self._config.settings.misses * self.pace

    def connected(self, relayed: bool) -> None:
        self.relayed = relayed

    def heard(self) -> None:
        self._silence = 0

    def lost(self) -> None:
        self._silence = None

    def take_questions(self) -> list[m.Question]:
        """Those that operators have asked through central, for the agent's API to answer."""
        taken, self._questions = self._questions, []
        return taken

    def configure(self, message: m.Message, now: float) -> None:
        if isinstance(message, m.CentralKeepAlive):
            self.pace = max(1.0, message.interval / self._config.settings.keepalive)
        elif isinstance(message, m.Question):
            self._questions.append(message)

    def tick(self, now: float) -> None:
        if self._silence is not None:
            self._silence += 1

    def status(self) -> Mapping[str, object]:
        return {"central": self.hears_central}
