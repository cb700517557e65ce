"""An agent on the simulated network: the daemon's own shell, over a model of its switch."""

import asyncio
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import msgspec

from ...edge import saved_state, signals
from ...edge.core import Edge
from ...edge.failover.detours import Leg
from ...edge.hosts.ports import Limits, Port
from ...edge.links.shell import Shell
from ...edge.pipeline.tables import Source
from ...wire.addresses import dotted
from ...wire.layout import TENANT, Context, Reason, Table
from ...wire.links import messages as m
from ...wire.openflow import fields
from ...wire.openflow.messages import Flow
from ...wire.tls.security import Security
from .network import CENTRAL, Network, Program
from .switch import Switch, Tables


@dataclass
class Machine:
    """What outlives an agent."""

    identity: m.Identity
    clock: float  # what its wall clock showed when the simulation began
    switch: Switch | None
    ports: dict[int, Port] = field(default_factory=dict)
    files: list[bytes] = field(default_factory=list)  # each state file so far
    agent: "Agent | None" = None
    arrivals: Counter[tuple[int, bytes]] = field(default_factory=Counter)  # of frames by tunnel, with tenants

    @property
    def tables(self) -> Tables | None:
        return self.switch.tables if self.switch else None

    def give_agent(self, context: Context, frame: bytes) -> None:
        if self.agent is not None:
            self.agent.packet(context, frame)


def carries(
    network: Network, machines: Mapping[int, Machine], here: int, target: int, direct: bool = False
) -> bool:
    """Whether a tunnel packet that is sent now arrives."""
    mine, theirs = machines[here].tables, machines[target].tables
    if mine is None or theirs is None:
        return False
    if direct or (via := mine.via.get(target)) is None:
        return network.tunnels(here, target)
    middle = machines[via].tables
    return (
        middle is not None
        and middle.legs.get(here) == Leg(target, True)
        and theirs.legs.get(via) == Leg(here, False)
        and network.tunnels(here, via)
        and network.tunnels(via, target)
    )


class Agent(Shell):
    """One run of an agent."""

    def __init__(self, network: Network, machine: Machine, machines: Mapping[int, Machine]) -> None:
        self._address = machine.identity.address
        self.program = Program(network, self._address, machine.clock)
        saved = msgspec.json.decode(machine.files[-1], type=saved_state.Saved) if machine.files else None
        edge = Edge(
            self._address,
            Limits(filters=machine.identity.capacity),
            saved_state.first_version(saved, self.program.time_of_day()),
        )
        super().__init__(edge, [dotted(CENTRAL)], Path(), Security(), self.program)
        self._network = network
        self._machine = machine
        self._machines = machines
        self._committing = False
        self._sent_generation = 0
        self._noted = (0, 0)
        machine.agent = self
        edge.set_ports(list(machine.ports.values()), network.now)
        heard = machine.tables.heard if machine.tables else set()
        flows = [
            Flow(Table.SOURCE, Source.HEARD, 0, fields.IN_PORT(port) + TENANT(tenant) + fields.ETH_SRC(mac))
            for (tenant, mac), port in sorted(heard)
        ]
        saved_state.restore(edge, saved, flows, network.now)
        self.switch_changed()
        self.program.process.run_main(self._run())

    @property
    def frozen(self) -> bool:
        return self.program.process.frozen

    def kill(self) -> None:
        self._machine.agent = None
        self.program.kill()

    def handle(self, event: Callable[[], object]) -> None:
        """In the agent's process: at once, or when it thaws."""

        def run() -> None:
            if self.program.process.alive:
                event()
                self.flush()

        self.program.process.enter(run)

    def switch_changed(self) -> None:
        self._sent_generation = 0
        self.handle(lambda: self.edge.switch.set_up(self._machine.switch is not None, self._network.now))

    def ports_changed(self) -> None:
        self.handle(lambda: self.edge.set_ports(list(self._machine.ports.values()), self._network.now))

    def packet(self, context: Context, frame: bytes) -> None:
        self.handle(lambda: self.edge.packet(context, frame, self._network.now))

    async def _run(self) -> None:
        await self._listen()
        await self._keep_linked()

    def _identity(self) -> m.Identity:
        return self._machine.identity

    def _update_switch(self) -> None:
        edge, switch = self.edge, self._machine.switch
        if switch is None or edge.config.assignment is None or not self.program.process.alive:
            return
        if edge.switch.generation != self._sent_generation and not self._committing:
            self._commit(switch)
        for signal, targets, direct in edge.outbox.datagrams:
            for target in targets:
                self._signal(signal, target, direct)
        for (data, tenant, in_port), table, peers, flags, reason, origin, *_ in edge.outbox.injects:
            if table == Table.PUNT:
                self._network.soon(switch.request, Context(in_port, tenant, reason, flags, origin), data)
            for peer in peers:
                switch.to_peer.notify(peer, tenant, data)

    def _check_switch(self, now: float) -> None:
        edge = self.edge
        progress = edge.switch.in_force, edge.announcer.version
        if edge.config.assignment and self._noted != progress:
            self._noted, datapath_id = progress, self._machine.identity.datapath_id
            self._machine.files.append(saved_state.snapshot(edge, edge.config.assignment, datapath_id))

    def _commit(self, switch: Switch) -> None:
        edge = self.edge
        tables = Tables(via=dict(edge.paths.via), legs=dict(edge.paths.legs))
        tables.headless, tables.is_confirmed = edge.requests.headless, edge.config.is_confirmed
        for key, entry in edge.lfib.hosts.items():
            if not entry.active:
                tables.announced[key] = entry.port.number
            elif entry.admitted:
                tables.heard.add((key, entry.port.number))
            if entry.others or key in edge.conflicts.sharers:
                tables.shared.add(key)
                tables.heard |= {(key, number) for number in entry.others if entry.admitted}
        switch.tables = tables
        self._sent_generation, self._committing = edge.switch.generation, True
        delay = self._network.rng.uniform(0, 0.02)
        asyncio.get_running_loop().call_later(delay, self._committed, edge.switch.generation)

    def _committed(self, generation: int) -> None:
        self._committing = False
        if self._machine.switch is not None:
            self.edge.committed(generation)
        self.flush()

    def _signal(self, signal: signals.Signal, target: int, direct: bool) -> None:
        here = self._address
        arrives = carries(self._network, self._machines, here, target, direct)
        if isinstance(signal, signals.Probe):  # the far switch reflects it
            here, target = target, here
        if arrives:
            self._network.soon(self._deliver, Context(0, 0, Reason.SIGNAL, origin=here), signal, target)

    def _deliver(self, context: Context, signal: signals.Signal, target: int) -> None:
        agent = self._machines[target].agent
        if agent is not None and not agent.frozen:
            agent.packet(context, signals.encode(signal))
