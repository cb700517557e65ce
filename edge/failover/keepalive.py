"""This edge's keep-alive to central, which is also its witness for central's verdicts on failures.

It is the answer to each of central's own, and is sent out of turn when the edge asks for central, or as
soon as its witness or its version has changed.
"""

import math
from collections.abc import Callable

from msgspec.structs import replace

from ...wire.links import messages as m
from ..gateway.gateway import Gateway
from ..group.guests import Guests
from ..group.member import Member
from ..hosts.announcer import Announcer
from ..part import Common, Part
from .control_link import ControlLink
from .paths import DataPaths

_MAX_WARNINGS = 8
_SMOOTHING = 5.0  # seconds


class KeepAliveSender(Part):
    def __init__(
        self,
        common: Common,
        announcer: Announcer,
        member: Member,
        paths: DataPaths,
        control: ControlLink,
        guests: Guests,
        gateway: Gateway,
        warnings: Callable[[], list[str]],
    ) -> None:
        super().__init__(common)
        self._announcer = announcer
        self._member = member
        self._paths = paths
        self._control = control
        self._guests = guests
        self._gateway = gateway
        self._read_warnings = warnings
        self._warnings: tuple[str, ...] = ()
        self._pressure = 0.0
        self._last = m.EdgeKeepAlive()

    def set_pressure(self, share: float, seconds: float) -> None:
        """The share of a core that the agent has used. It is smoothed, since central only samples it."""
        self._pressure += (min(share, 1.0) - self._pressure) * (1 - math.exp(-seconds / _SMOOTHING))

    def configure(self, message: m.Message, now: float) -> None:
        if isinstance(message, m.CentralKeepAlive) and not message.is_answer:
            self._send(now, always=True)

    def tick(self, now: float) -> None:
        self._warnings = tuple(self._read_warnings()[:_MAX_WARNINGS])
        self._send(now, always=self._control.asks)

    def is_alert(self, now: float) -> bool:
        last = self._last
        return (last.version, last.designated) != (
            self._announcer.version,
            self._member.designated,
        ) or not last.ready

    def _send(self, now: float, always: bool) -> None:
        keepalive = m.EdgeKeepAlive(
            version=self._announcer.version,
            designated=self._member.designated,
            ready=self._switch.in_force > 0,
            switch_down=not self._switch.up,
            unheard=self._member.unheard(),
            unreachable=tuple(self._paths.unreachable()),
            detours=self._paths.confirmed_detours(),
            stall=self._switch.longest_stall(now),
            warnings=self._warnings,
            doubted=self._member.doubted(),
            serves=tuple(self._gateway.serving),
        )
        if always or keepalive != self._last:
            self._last = keepalive
            pressure, guests = round(self._pressure, 2), self._guests.held().digest()
            self._outbox.central.append(
                replace(keepalive, pressure=pressure, guests=guests, asks=self._control.asks)
            )
