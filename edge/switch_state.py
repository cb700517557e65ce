"""What the agent knows of its own switch, and whether that has the rules that it should."""

from ..wire.notifier import Notifier
from .hosts.ports import Stack, Uplink
from .pipeline.rules import Tunnels

# The userspace datapath stops while it deletes ports, and with it this edge's links if they run through it.
STALL_PER_PORT, STALL_MEMORY = 0.04, 15.0


class SwitchState:
    """`generation` rises when the rules may have changed, and `in_force` is the last that the switch has."""

    def __init__(self) -> None:
        self.generation = 1
        self.in_force = 0
        self.up = False
        self.lags = False  # it has left an echo request unanswered
        self.native = False  # it has the Bloom action
        self.learns_quietly = False  # a build with the Bloom action may be too old for that
        self.userspace = True  # its datapath
        self.tunnels = Tunnels(0, 0)
        self.stack = Stack()
        self.uplinks: dict[str, Uplink] = {}  # by external network
        self.connections: dict[int, int] = {}  # by zone, as last counted
        self.came_up: Notifier[[float]] = Notifier()
        self.became_native: Notifier[[]] = Notifier()
        self.stack_changed: Notifier[[Stack]] = Notifier()  # with what it was
        self._interfaces = 0
        self._stall = 0.0, 0.0  # the seconds, and until when they hold

    @property
    def is_current(self) -> bool:
        return self.in_force == self.generation

    @property
    def is_well(self) -> bool:
        return self.up and not self.lags and self.is_current

    def mark_rules_stale(self) -> None:
        self.generation += 1

    def confirm(self, generation: int) -> None:
        self.in_force = generation

    def set_up(self, up: bool, now: float, lags: bool = False) -> None:
        was_up, self.up, self.lags = self.up, up, lags
        if up and not was_up:
            self.came_up.notify(now)

    def set_native(self, native: bool, learns_quietly: bool = False) -> None:
        self.native, self.learns_quietly = native, native and learns_quietly
        if native:
            self.became_native.notify()
        self.mark_rules_stale()

    def set_datapath(self, userspace: bool, interfaces: int, now: float) -> None:
        if interfaces < self._interfaces:
            self._stall = self.longest_stall(now), now + STALL_MEMORY
        self._interfaces = interfaces
        self.generation += userspace != self.userspace
        self.userspace = userspace

    def set_tunnels(self, tunnels: Tunnels) -> None:
        self.generation += tunnels != self.tunnels
        self.tunnels = tunnels

    def set_uplinks(self, uplinks: dict[str, Uplink]) -> None:
        self.generation += uplinks != self.uplinks
        self.uplinks = uplinks

    def set_connections(self, counts: dict[int, int]) -> None:
        self.connections = counts

    def set_stack(self, stack: Stack) -> None:
        before, self.stack = self.stack, stack
        if stack != before:
            self.stack_changed.notify(before)

    def longest_stall(self, now: float) -> float:
        """Ports that have just gone still count, since their deletion may be what holds the switch up."""
        seconds, until = self._stall
        possible = round(STALL_PER_PORT * self._interfaces, 1) if self.userspace else 0.0
        return max(possible, seconds if now < until else 0.0)
