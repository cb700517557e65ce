"""Central's shell on the simulated network."""

from collections.abc import Callable

from ...central.core import Central
from ...central.store.records import Records
from ...wire.links import messages as m
from .network import CENTRAL, End, Network, hop

GRACE = 3.0
_SILENT_TICKS = 200


class Controller:
    """One run of central. It adds each state of its store to `history`."""

    def __init__(
        self,
        network: Network,
        settings: m.Settings,
        limit: int,
        history: list[dict[str, bytes]],
        bridge_is_up: Callable[[int], bool],
    ) -> None:
        self.alive = True
        self.frozen = 0
        self._network = network
        self._history = history
        self._bridge_is_up = bridge_is_up
        self._records = Records(history[-1], "the simulated store")
        self.central = Central(settings, limit, self._records.starting_groups(None, static=False))
        for record in self._records.edges:
            self.central.recall(record.identity, record.report)
        self._links: dict[int, End] = {}
        self._edges: dict[End, int] = {}
        self._started = network.now
        self._alarm: float | None = None
        self.flush()
        network.after(self.central.interval, self._tick)

    def kill(self) -> None:
        self.alive = False
        self._network.kill(CENTRAL)

    def accept(self, end: End) -> None:
        end.received, end.lost = self._received, self._lost

    def flush(self) -> None:
        central, network = self.central, self._network
        central.settle(network.now)
        for edge in central.outbox.barriers:
            if self._hears_bridge(edge):
                network.soon(self._preloaded, edge)
        for edge, message in central.outbox.agents:
            if edge in self._links:
                self._links[edge].send(message)
        central.outbox.clear()
        if (deadline := central.timers.deadline()) not in (None, self._alarm):
            self._alarm = deadline
            network.after(deadline - network.now + 1e-9, self._ring)

    def _ring(self) -> None:
        if self.alive:
            self._alarm = None
            self.central.timers.expire(self._network.now)
            self.flush()

    def _preloaded(self, edge: int) -> None:
        if self.alive:
            self.central.briefing.preloaded(edge)
            self.flush()

    def _hears_bridge(self, edge: int) -> bool:
        relayed = edge in self._links and len(self._links[edge].route) > 2
        return self._bridge_is_up(edge) and (relayed or hop(CENTRAL, edge) not in self._network.cut)

    def _tick(self) -> None:
        if not self.alive:
            return
        central, now = self.central, self._network.now
        self._network.after(central.interval, self._tick)
        if self.frozen:
            return
        for edge, vitals in central.wheel.vitals.items():
            if self._hears_bridge(edge):
                vitals.bridge_silence = 0
            if edge in self._links and vitals.silence > _SILENT_TICKS:
                self._links[edge].close()
        central.tick(now, judge=now - self._started > GRACE)
        self.flush()
        if central.unsaved:
            stored = self._history[-1] | self._records.changes(central, central.unsaved)
            self._history.append({key: value for key, value in stored.items() if value is not None})
            central.unsaved = set()

    def _received(self, end: End, message: m.Message) -> None:
        if end in self._edges:
            self.central.from_agent(self._edges[end], message)
        elif isinstance(message, m.Hello):
            self._hello(end, message)
        if not isinstance(message, m.EdgeKeepAlive):
            self.flush()

    def _hello(self, end: End, hello: m.Hello) -> None:
        answer = self.central.hello(hello, self._network.now)
        end.send(answer)
        if isinstance(answer, m.Refusal):
            end.close()
            return
        edge = hello.identity.address
        if edge in self._links:
            del self._edges[self._links[edge]]
            self._links[edge].close()
        self._links[edge], self._edges[end] = end, edge

    def _lost(self, end: End) -> None:
        if (edge := self._edges.pop(end, None)) is not None:
            del self._links[edge]
            self.central.lost(edge)
