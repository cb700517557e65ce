"""An edge on the simulated network: its switch, and its agent's shell."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import msgspec

from ...edge import saved_state, signals
from ...edge.core import Edge
from ...edge.failover.detours import Leg
from ...edge.group.member import QUIET_TICKS
from ...edge.hosts.ports import HostKey, Limits, Port
from ...edge.pipeline.tables import Source
from ...wire.layout import TENANT, Context, Reason, Table
from ...wire.links import messages as m
from ...wire.openflow import fields
from ...wire.openflow.messages import Flow
from .central import Controller
from .network import CENTRAL, End, Network, hop

_CONNECT_TIMEOUT, _WELCOME_TIMEOUT, _REDIAL, _RETRY, _PATIENCE = 1.0, 2.0, 0.1, 0.25, 3.0


@dataclass
class Tables:
    """Of a switch's rules, those that the control protocols depend on."""

    heard: set[tuple[HostKey, int]] = field(default_factory=set)  # each with its port
    shared: set[HostKey] = field(default_factory=set)
    announced: dict[HostKey, int] = field(default_factory=dict)
    via: dict[int, int] = field(default_factory=dict)
    legs: dict[int, Leg] = field(default_factory=dict)


@dataclass
class Machine:
    """What outlives an agent. `tables` is None while the switch is down or empty."""

    identity: m.Identity
    ports: dict[int, Port] = field(default_factory=dict)
    switch_up: bool = True
    tables: Tables | None = None
    files: list[bytes] = field(default_factory=list)  # each state file so far
    clock: float = 1e9  # what its wall clock showed when the simulation began
    agent: "Agent | None" = None


class Agent:
    """One run of an agent."""

    def __init__(
        self,
        network: Network,
        machine: Machine,
        machines: Mapping[int, Machine],
        controller: Callable[[], Controller | None],
    ) -> None:
        self.frozen = 0
        self._network = network
        self._machine = machine
        self._machines = machines
        self._controller = controller
        self._address = machine.identity.address
        saved = msgspec.json.decode(machine.files[-1], type=saved_state.Saved) if machine.files else None
        version = max(int((machine.clock + network.now) * 1e6), saved.version + 1000 if saved else 0)
        self.edge = Edge(self._address, Limits(), version)
        self._control: End | None = None
        self._attempt: End | None = None
        self._ways: list[int | None] = []
        self._direct_due = 0.0
        self._dialling: dict[int, object] = {}
        self._up: dict[int, End] = {}
        self._down: dict[int, End] = {}
        self._alarm: float | None = None
        self._committing = False
        self._sent_generation = 0
        self._noted = (0, 0)
        machine.agent = self
        self.edge.set_ports(list(machine.ports.values()), network.now)
        heard = machine.tables.heard if machine.tables else set()
        flows = [
            Flow(Table.SOURCE, Source.HEARD, 0, fields.IN_PORT(port) + TENANT(tenant) + fields.ETH_SRC(mac))
            for (tenant, mac), port in sorted(heard)
        ]
        saved_state.restore(self.edge, saved, flows, network.now)
        self.switch_changed()
        self._steer()
        self._later(network.rng.uniform(0, self.edge.config.settings.keepalive), self._tick)

    @property
    def is_direct(self) -> bool:
        return self._control is not None and not self.edge.control.relayed

    def kill(self) -> None:
        self._machine.agent = None
        self._network.kill(self._address)

    def switch_changed(self) -> None:
        self._sent_generation = 0
        self.edge.switch.set_up(self._machine.switch_up, self._network.now)
        self.flush()

    def rewired(self) -> None:
        self.edge.set_ports(list(self._machine.ports.values()), self._network.now)
        self.flush()

    def packet(self, context: Context, frame: bytes) -> None:
        self.edge.packet(context, frame, self._network.now)
        self.flush()

    def flush(self) -> None:
        edge, outbox = self.edge, self.edge.outbox
        edge.settle(self._network.now)
        if self._machine.switch_up and edge.config.assignment is not None:
            if edge.switch.generation != self._sent_generation and not self._committing:
                self._commit()
            for signal, targets, direct in outbox.datagrams:
                for target in targets:
                    self._signal(signal, target, direct)
        if self._control is not None:
            for message in outbox.central:
                self._control.send(message)
        for queue, links in ((outbox.up, self._up), (outbox.down, self._down)):
            for address, message in queue:
                if address in links:
                    links[address].send(message)
        outbox.clear()
        if edge.member.silence.keys() != self._dialling.keys():
            self._follow_member()
        if (deadline := edge.timers.deadline()) not in (None, self._alarm):
            self._alarm = deadline
            self._later(deadline - self._network.now + 1e-9, self._ring)

    def _later(self, delay: float, action: Callable[..., None], *arguments: object) -> None:
        self._network.after(delay, self._resume, action, arguments)

    def _resume(self, action: Callable[..., None], arguments: tuple[object, ...]) -> None:
        if self._machine.agent is not self:
            return
        if self.frozen:
            self._later(0.1, action, *arguments)
        else:
            action(*arguments)

    def _ring(self) -> None:
        self._alarm = None
        self.edge.timers.expire(self._network.now)
        self.flush()

    def _tick(self) -> None:
        edge, now = self.edge, self._network.now
        self._later(edge.config.settings.keepalive, self._tick)
        edge.tick(now)
        limit = edge.config.settings.misses * QUIET_TICKS
        for links, patience in ((self._up, limit / 2), (self._down, limit * 2)):
            for end in links.values():
                end.silence += 1
                if end.silence > patience:
                    end.close()
        if edge.control.hears_central and not edge.control.relayed:
            self._direct_due = now + _PATIENCE
        else:
            self._steer()
        self.flush()
        if edge.config.assignment and self._noted != (
            progress := (edge.switch.in_force, edge.announcer.version)
        ):
            self._noted = progress
            self._machine.files.append(
                saved_state.snapshot(edge, edge.config.assignment, self._machine.identity.datapath_id)
            )

    # The switch.

    def _commit(self) -> None:
        edge = self.edge
        tables = Tables(via=dict(edge.paths.via), legs=dict(edge.paths.legs))
        for key, entry in edge.lfib.hosts.items():
            if not entry.active:
                tables.announced[key] = entry.port.number
            elif entry.admitted:
                tables.heard.add((key, entry.port.number))
            if entry.others or key in edge.conflicts.sharers:
                tables.shared.add(key)
                tables.heard |= {(key, number) for number in entry.others if entry.admitted}
        self._machine.tables = tables
        self._sent_generation, self._committing = edge.switch.generation, True
        self._later(self._network.rng.uniform(0, 0.02), self._committed, edge.switch.generation)

    def _committed(self, generation: int) -> None:
        self._committing = False
        if self._machine.switch_up:
            self.edge.committed(generation)
        self.flush()

    def _signal(self, signal: signals.Signal, target: int, direct: bool) -> None:
        here, tunnels = self._address, self._network.tunnels
        mine, theirs = self._machine.tables, self._machines[target].tables
        if mine is None or theirs is None:
            return
        if not direct and (via := mine.via.get(target)) is not None:
            middle = self._machines[via].tables
            arrives = (
                middle is not None
                and middle.legs.get(here) == Leg(target, True)
                and theirs.legs.get(via) == Leg(here, False)
                and tunnels(here, via)
                and tunnels(via, target)
            )
        else:
            arrives = tunnels(here, target)
        if isinstance(signal, signals.Probe):  # the far switch reflects it
            here, target = target, here
        if arrives:
            self._network.soon(self._deliver, Context(0, 0, Reason.SIGNAL, origin=here), signal, target)

    def _deliver(self, context: Context, signal: signals.Signal, target: int) -> None:
        agent = self._machines[target].agent
        if agent is not None and not agent.frozen:
            agent.packet(context, signals.encode(signal))

    # The control link.

    def _steer(self) -> None:
        if self._attempt is not None or self._ways:
            return
        neighbors = self.edge.member.ways_to_central()
        if self._control is None:
            self._ways = [None, *neighbors]
        else:
            self._ways = [] if self.edge.control.hears_central else [*neighbors]
            if self._network.now >= self._direct_due:
                self._ways.append(None)
        self._try_next()

    def _try_next(self) -> None:
        self._attempt = None
        if not self._ways:
            return
        relay, controller = self._ways.pop(0), self._controller()
        route = (self._address, CENTRAL) if relay is None else (self._address, relay, CENTRAL)
        near, far = self._network.connect(*route)
        near.received, near.lost = self._from_central, self._control_lost
        self._attempt = near
        neighbor = None if relay is None else self._machines[relay].agent
        if relay is None:
            self._direct_due = self._network.now + _RETRY
        if not self._network.carries([hop(*route[:2])]):
            far.close()
            self._later(_CONNECT_TIMEOUT, self._give_up, near)
        elif controller is None or not (relay is None or (neighbor and neighbor.is_direct)):
            far.close()
        else:
            controller.accept(far)
            near.send(m.Hello(self._machine.identity, relay))
            self._later(_WELCOME_TIMEOUT, self._give_up, near)

    def _give_up(self, end: End) -> None:
        if end is self._attempt:
            end.close()

    def _from_central(self, end: End, message: m.Message) -> None:
        if end is self._attempt and isinstance(message, m.Welcome):
            if self._control is not None:
                self._control.close()
            self._control, self._attempt, self._ways = end, None, []
            self.edge.control.connected(relayed=len(end.route) > 2)
            self._direct_due = self._network.now + (_RETRY if self.edge.control.relayed else _PATIENCE)
        if end is self._control:
            self.edge.from_central(message, self._network.now)
            self.flush()

    def _control_lost(self, end: End) -> None:
        if self._machine.agent is not self:
            return
        if end is self._attempt:
            self._try_next()
        elif end is self._control:
            self._control = None
            self.edge.control.lost()
            self._steer()

    # Peer links.

    def _follow_member(self) -> None:
        wanted = self.edge.member.silence.keys()
        for address in sorted(self._dialling.keys() - wanted):
            del self._dialling[address]
            if address in self._up:
                self._up.pop(address).close(tell=False)
            self.edge.member.unlinked(address)
        for address in sorted(wanted - self._dialling.keys()):
            task = self._dialling[address] = object()
            self._later(self._network.latency, self._dial, address, task)

    def _dial(self, address: int, task: object) -> None:
        if self._dialling.get(address) is not task:
            return
        other = self._machines[address].agent
        if not self._network.carries([hop(self._address, address)]):
            self._later(_CONNECT_TIMEOUT, self._unlinked, address, task)
        elif other is None:
            self._unlinked(address, task)
        else:
            near, far = self._network.connect(self._address, address)
            near.received, near.lost = self._from_above, lambda _: self._unlinked(address, task)
            far.received, far.lost = other._from_below, other._abandoned
            self._up[address] = near
            near.send(m.Greeting(self._address))
            self.edge.member.linked(address)
            self.flush()

    def _unlinked(self, address: int, task: object) -> None:
        if self._machine.agent is self and self._dialling.get(address) is task:
            self._up.pop(address, None)
            self.edge.member.unlinked(address)
            self.flush()
            self._later(_REDIAL, self._dial, address, task)

    def _from_above(self, end: End, message: m.Message) -> None:
        self.edge.peering.from_relay(end.route[-1], message, self._network.now)
        self.flush()

    def _from_below(self, end: End, message: m.Message) -> None:
        caller = end.route[-1]
        if isinstance(message, m.Greeting):
            if caller in self._down:
                self._down[caller].close()
            self._down[caller] = end
            self.edge.peering.member_connected(caller)
        else:
            self.edge.peering.from_member(caller, message)
        self.flush()

    def _abandoned(self, end: End) -> None:
        caller = end.route[-1]
        if self._machine.agent is self and self._down.get(caller) is end:
            del self._down[caller]
            self.edge.peering.member_lost(caller)
            self.flush()
