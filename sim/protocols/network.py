"""The simulated underlay: ordered streams that stall or break, between machines that may be cut off."""

import heapq
import itertools
import random
from collections import Counter, deque
from collections.abc import Callable, Sequence
from typing import Any

from ...wire.links import link
from ...wire.links.messages import Message

CENTRAL = 0  # as a machine's address
_HICCUPS = 0.02  # the share of delays that are as long as a retransmission's


def hop(one: int, other: int) -> tuple[int, int]:
    return (one, other) if one < other else (other, one)


class Network:
    """`blocked` counts the reasons why a hop carries no stream, and `cut` why it carries no tunnel."""

    def __init__(self, rng: random.Random) -> None:
        self.rng = rng
        self.now = 0.0
        self.latency = 0.002
        self.hiccup = 0.0
        self.loss = 0.0
        self.blocked: Counter[tuple[int, int]] = Counter()
        self.cut: Counter[tuple[int, int]] = Counter()
        self.ends: dict[End, None] = {}  # the open ones, in an order that a seed repeats
        self.messages = 0
        self._stalled: dict[End, None] = {}
        self._events: list[tuple[float, int, Callable[..., object], tuple[Any, ...]]] = []
        self._order = itertools.count()

    def after(self, delay: float, action: Callable[..., object], *arguments: object) -> None:
        heapq.heappush(self._events, (self.now + delay, next(self._order), action, arguments))

    def soon(self, action: Callable[..., object], *arguments: object) -> None:
        draw = self.rng.random()
        delay = self.hiccup * draw / _HICCUPS if draw < _HICCUPS else self.latency * draw
        self.after(delay, action, *arguments)

    def run(self, seconds: float) -> None:
        events, until = self._events, self.now + seconds
        while events and events[0][0] <= until:
            self.now, _, action, arguments = heapq.heappop(events)
            action(*arguments)
        self.now = until

    def carries(self, hops: Sequence[tuple[int, int]]) -> bool:
        return self.blocked.keys().isdisjoint(hops)

    def tunnels(self, one: int, other: int) -> bool:
        """Whether one datagram gets across."""
        return hop(one, other) not in self.cut and self.rng.random() >= self.loss

    def connect(self, *route: int) -> tuple["End", "End"]:
        near, far = End(self, route), End(self, route[::-1])
        near.other, far.other = far, near
        return near, far

    def stall(self, end: "End") -> None:
        self._stalled[end] = None

    def resume(self) -> None:
        """Call when a block is lifted. Each stalled stream goes on at its next retransmission."""
        stalled, self._stalled = self._stalled, {}
        for end in stalled:
            self.after(self.rng.uniform(0, 0.4), end.pump)

    def kill(self, machine: int) -> None:
        """Ends the streams of a process that died. Those that it relayed end on both sides."""
        for end in list(self.ends):
            if machine in end.route[:-1]:
                end.close(tell=end.route[0] != machine)


class End:
    """One end of a link, at the first machine of `route`. Messages cross it as the real link's bytes."""

    def __init__(self, network: Network, route: Sequence[int]) -> None:
        self.route = route
        self.other = self
        self.open = True
        self.silence = 0
        self.received: Callable[[End, Message], None] = lambda end, message: None
        self.lost: Callable[[End], None] = lambda end: None
        self._network = network
        self._hops = [hop(*pair) for pair in itertools.pairwise(route)]
        self._inbound: deque[Message | None] = deque()  # None ends the stream
        self._framer = link.Framer()
        network.ends[self] = None

    def send(self, message: Message) -> None:
        if self.open:
            self._network.messages += 1
            self._framer.unread += link.encode(message)
            self.other._post(self._framer.next())

    def close(self, tell: bool = True) -> None:
        """Like an abort, this may lose the last messages that were sent."""
        if self.open:
            self.open = False
            del self._network.ends[self]
            while self.other._inbound and self._network.rng.random() < 0.5:
                self.other._inbound.pop()
            self.other._post(None)
            if tell:
                self._network.after(0, self.lost, self)

    def pump(self) -> None:
        if not self._network.carries(self._hops):
            self._network.stall(self)
            return
        if self.open and self._inbound:
            if (message := self._inbound.popleft()) is None:
                self.close()
            else:
                self.silence = 0
                self.received(self, message)
            if self._inbound:
                self._network.soon(self.pump)

    def _post(self, message: Message | None) -> None:
        self._inbound.append(message)
        if len(self._inbound) == 1:
            self._network.soon(self.pump)
