"""Tells a switch that is busy from one that hangs.

ovs-vswitchd answers nothing while it adds or deletes ports, which for hundreds takes seconds. The kernel
shows whether it is still at work.
"""

import socket
import struct
from pathlib import Path

MAX_BUSY = 60.0  # seconds; one that works for longer without an answer is taken to spin


class Activity:
    """Of the main thread of the process at the other end of a Unix socket."""

    def __init__(self, connection: socket.socket) -> None:
        (pid,) = struct.unpack("i8x", connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
        self._status = Path(f"/proc/{pid}/task/{pid}/status")
        self._switches: list[str] = []

    def goes_on(self) -> bool:
        """Whether it is running or waits for the kernel, or has run since the last call."""
        try:
            lines = self._status.read_text().splitlines()
        except OSError:
            return False
        before, self._switches = self._switches, [line for line in lines if "ctxt_switches" in line]
        state = next(line.split()[1] for line in lines if line.startswith("State:"))
        return state in "RD" or (state == "S" and before != self._switches)


class SwitchHealth:
    """Follows one connection. Silence is counted in the agent's own ticks."""

    def __init__(self, activity: Activity) -> None:
        self.up = True
        self._activity = activity
        self._silence = 0

    @property
    def is_silent(self) -> bool:
        """It has said nothing between two ticks."""
        return self._silence > 0

    @property
    def lags(self) -> bool:
        """It has left an echo request unanswered."""
        return self._silence > 1

    def tick(self, heard: bool, misses: int, interval: float) -> None:
        self._silence = 0 if heard else self._silence + 1
        if not self.lags:
            self.up = True
        elif self.up:
            busy = self._activity.goes_on() and self._silence * interval < MAX_BUSY
            self.up = busy or self._silence < misses
