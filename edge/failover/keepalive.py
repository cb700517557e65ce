"""This edge's keep-alive to central, which is also its witness for central's verdicts on failures.

It is the answer to each of central's own, and is sent out of turn as soon as anything in it has changed.
"""

from collections.abc import Callable

from ...wire.links import messages as m
from ..group.member import Member
from ..hosts.announcer import Announcer
from ..part import Common, Part
from .paths import DataPaths

_MAX_WARNINGS = 8


class KeepAliveSender(Part):
    def __init__(
        self,
        common: Common,
        announcer: Announcer,
        member: Member,
        paths: DataPaths,
        warnings: Callable[[], list[str]],
    ) -> None:
        super().__init__(common)
        self._announcer = announcer
        self._member = member
        self._paths = paths
        self._read_warnings = warnings
        self._warnings: tuple[str, ...] = ()
        self._pressure = 0.0
        self._last = m.EdgeKeepAlive()

    def set_pressure(self, share: float) -> None:
        """The share of a core that the agent uses."""
        self._pressure = min(round(share, 1), 1.0)

    def configure(self, message: m.Message, now: float) -> None:
        if isinstance(message, m.CentralKeepAlive):
            self._send(now, always=True)

    def tick(self, now: float) -> None:
        self._warnings = tuple(self._read_warnings()[:_MAX_WARNINGS])
        self._send(now, always=False)

    def _send(self, now: float, always: bool) -> None:
        keepalive = m.EdgeKeepAlive(
            version=self._announcer.version,
            designated=self._member.designated,
            ready=self._switch.in_force > 0,
            switch_down=not self._switch.up,
            pressure=self._pressure,
            unheard=self._member.unheard(),
            unreachable=tuple(self._paths.unreachable()),
            detours=self._paths.confirmed_detours(),
            stall=self._switch.longest_stall(now),
            warnings=self._warnings,
        )
        if always or keepalive != self._last:
            self._last = keepalive
            self._outbox.central.append(keepalive)
