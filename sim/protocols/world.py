"""A small network drawn from a seed, and all that can happen to it. Each fault schedules its own end."""

import functools
import itertools
import random
from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import Path

from ...central.daemon import Config
from ...central.group.regrouping import Regrouping
from ...edge.hosts.ports import HostKey, Port
from ...wire.addresses import dotted
from ...wire.layout import Context, Flag, Reason
from ...wire.links import messages as m
from .central import Controller
from .edge import Agent, Machine, carries
from .network import CENTRAL, Network, hop
from .switch import Switch

_TENANTS = 3
_ARP_REPLY = bytes.fromhex("0806 0001 0800 0604 0002")
_NOBODY = bytes.fromhex("02ffffffffff")


def ip_of(mac: bytes) -> bytes:
    return b"\x0a" + mac[3:]


class World:
    """`hosts` is the truth: each host's edge and port."""

    def __init__(self, seed: int) -> None:
        rng = self.rng = random.Random(seed)
        self.network = Network(rng)
        self.settings = m.Settings(
            mode="normal" if rng.random() < 0.05 else "lazy",
            backups=rng.choice((0, 1, 1, 1, 2)),
            keepalive=rng.choice((0.2, 0.3, 0.6)),
            filters=rng.choice((0, 3, 1000, 1000)),
            filter_bits=rng.choice((2.0, 28.0, 28.0)),
        )
        self.limit = rng.randint(2, 5)
        regrouping = Regrouping(interval=2.0) if rng.random() < 0.25 else None
        self._config = Config(
            dotted(CENTRAL), "central", Path(), self.limit, self.settings, regrouping=regrouping
        )
        self.hosts: dict[HostKey, tuple[int, Port]] = {}
        self.story: list[str] = []
        self.happened: Counter[str] = Counter()
        self.calm_at = 0.0
        self.controller: Controller | None = None
        self.machines: dict[int, Machine] = {}
        self._store: list[dict[str, bytes]] = [{}]
        self._numbers = itertools.count(1)
        for address in range(1, rng.randint(3, 6) + 1):
            capacity = rng.choice((1, 2, 1000, 1000, 1000, 1000))
            identity = m.Identity(
                f"e{address}", address, rng.randbytes(6), address.to_bytes(8), capacity, revision=m.REVISION
            )
            self.machines[address] = Machine(identity, 1e9 + rng.random(), None)
            self._start_switch(self.machines[address])
        for _ in self.machines:
            self._add_host()
        self._start_central()
        for machine in self.machines.values():
            late = rng.random() < 0.1
            self._undo(self._start_agent, machine, ticks=30 if late else 1)

    def disturb(self) -> None:
        events: dict[Callable[[], object], int] = {
            self._add_host: 4,
            self._remove_host: 3,
            self._move_host: 5,
            self._regroup: 3,
            self._ask_central: 6,
            self._start_traffic: 3,
            self._crash_agent: 4,
            self._power_off: 1,
            self._restart_switch: 1,
            self._crash_central: 2,
            self._freeze: 1,
            self._partition: 1,
            self._cut_control_link: 2,
            self._cut_peer_link: 2,
            self._cut_data_path: 2,
            self._break_stream: 2,
        }
        (event,) = self.rng.choices(list(events), list(events.values()))
        if (detail := event()) is not None:
            self.happened[event.__name__.strip("_")] += 1
            self._tell(f"{event.__name__.strip('_')} {detail}")

    def chatter(self) -> None:
        """Each host speaks, and the switches time out the rules for the ports where it does not."""
        for key in self.hosts:
            self._speak(key)
        for address, machine in self.machines.items():
            if (agent := machine.agent) and not agent.frozen and machine.tables:
                tables = machine.tables
                for key, number in sorted(tables.heard):
                    if self.hosts.get(key) != (address, machine.ports.get(number)):
                        port = number if key in tables.shared else 0
                        agent.handle(functools.partial(agent.edge.learner.host_idle, key, port))

    def send(self, machine: Machine, key: HostKey) -> bytes:
        """A first packet for this host, unlike any other."""
        frame = key[1] + _NOBODY + next(self._numbers).to_bytes(48)
        if machine.switch is not None:
            flags = Flag.AGENT.bit if machine.agent is not None else 0
            machine.switch.request(Context(1, key[0], Reason.ROUTE, flags), frame)
        return frame

    def end(self) -> None:
        """Lets every task unwind."""
        machines = self.machines.values()
        for daemon in (self.controller, *(one.agent for one in machines), *(one.switch for one in machines)):
            if daemon is not None:
                daemon.program.kill()
        self.network.run(0)

    def _tell(self, text: str) -> None:
        self.story.append(f"{self.network.now:.3f} {text}")

    def _undo(self, action: Callable[..., object], *arguments: object, ticks: float | None = None) -> None:
        delay = self.rng.uniform(0, ticks or self.rng.choice((1, 8, 20))) * self.settings.keepalive
        self.calm_at = max(self.calm_at, self.network.now + delay)
        self.network.after(delay, action, *arguments)

    def _pick(self) -> Machine:
        return self.rng.choice(list(self.machines.values()))

    # Hosts.

    def _add_host(self) -> object:
        # Tenants reuse MAC addresses.
        key = self.rng.randint(1, _TENANTS), bytes((2, 0, 0, 0, 0, self.rng.randint(1, 8)))
        return None if key in self.hosts else self._plug(key)

    def _remove_host(self) -> object:
        if not self.hosts:
            return None
        key = self.rng.choice(list(self.hosts))
        address, own = self.hosts.pop(key)
        for machine in self.machines.values():
            for port in list(machine.ports.values()):
                if (port.tenant, port.mac) == key or (port == own and self.rng.random() < 0.7):
                    self._unplug(machine, port)
        return f"{key[0]}/{key[1][-1]} from e{address}"

    def _move_host(self) -> object:
        if not self.hosts:
            return None
        key = self.rng.choice(list(self.hosts))
        address, port = self.hosts[key]
        if self.rng.random() < 0.7:  # or else the old port stays, and only the protocols can tell
            self._undo(self._unplug, self.machines[address], port)
        return self._plug(key)

    def _plug(self, key: HostKey) -> str:
        machine, number = self._pick(), next(self._numbers)
        port = Port(f"p{number}", number, key[0], key[1] if self.rng.random() < 0.5 else None)
        machine.ports[number] = port
        self.hosts[key] = machine.identity.address, port
        self._rewire(machine)
        self._undo(self._speak, key, ticks=2)
        return f"{key[0]}/{key[1][-1]} to {machine.identity.name} {port.name}, announced: {bool(port.mac)}"

    def _unplug(self, machine: Machine, port: Port) -> None:
        machine.ports.pop(port.number, None)
        self._rewire(machine)

    def _rewire(self, machine: Machine) -> None:
        if machine.agent is not None:
            machine.agent.ports_changed()

    def _speak(self, key: HostKey) -> None:
        if key not in self.hosts:
            return
        (tenant, mac), (address, port) = key, self.hosts[key]
        agent, tables = self.machines[address].agent, self.machines[address].tables
        if agent is None or agent.frozen or tables is None:
            return
        reasons = [Reason.NEW_SOURCE]
        if (key, port.number) in tables.heard:
            reasons = [Reason.NEIGHBOR]
        elif tables.announced.get(key) == port.number:
            reasons = [Reason.NEIGHBOR, Reason.FIRST_FRAME]
        frame = _NOBODY + mac + _ARP_REPLY + mac + ip_of(mac) + _NOBODY + bytes(4)
        for reason in reasons:
            agent.packet(Context(port.number, tenant, reason), frame)

    # Processes and machines.

    def _start_switch(self, machine: Machine) -> None:
        here = machine.identity.address

        def tunnel(peer: int, tenant: int, frame: bytes) -> None:
            if carries(self.network, self.machines, here, peer):
                self.machines[peer].arrivals[tenant, frame] += 1

        machine.switch = Switch(self.network, here)
        machine.switch.to_agent.listen(machine.give_agent)
        machine.switch.to_peer.listen(tunnel)

    def _start_agent(self, machine: Machine) -> None:
        if machine.agent is None:
            self._tell(f"{machine.identity.name} starts")
            Agent(self.network, machine, self.machines)

    def _start_central(self) -> None:
        self._tell("central starts")
        self.controller = Controller(self.network, self._config, self._store)

    def _crash_agent(self, machine: Machine | None = None) -> object:
        machine = machine or self._pick()
        if machine.agent is None:
            return None
        machine.agent.kill()
        state = self.rng.choice(("kept", "kept", "stale", "lost"))
        if state != "kept":
            del machine.files[self.rng.randint(0, len(machine.files)) if state == "stale" else 0 :]
        back = self.rng.random() < 0.3
        machine.clock -= 3600 * back
        self._undo(self._start_agent, machine)
        return f"{machine.identity.name}, state {state}" + ", clock back" * back

    def _power_off(self) -> object:
        machine = self._pick()
        if machine.agent is None or machine.switch is None:
            return None
        hops = self._hops_of(machine.identity.address)
        self._sever(hops, streams=True, tunnels=True)
        self._restart_switch(machine)
        return self._crash_agent(machine)

    def _restart_switch(self, machine: Machine | None = None) -> object:
        machine = machine or self._pick()
        if machine.switch is None:
            return None

        def power(up: bool) -> None:
            machine.switch = None
            if up:
                self._start_switch(machine)
            if machine.agent is not None:
                machine.agent.switch_changed()

        machine.switch.program.kill()
        power(False)
        self._undo(power, True)
        return machine.identity.name

    def _crash_central(self) -> object:
        if self.controller is None:
            return None
        self.controller.program.kill()
        self.controller = None
        state = self.rng.choice(("kept", "stale", "lost"))
        if state != "kept":
            del self._store[self.rng.randint(1, len(self._store)) if state == "stale" else 1 :]
        self._undo(self._start_central)
        return f"state {state}"

    def _freeze(self) -> object:
        address = self.rng.choice((CENTRAL, *self.machines))
        daemon = self.controller if address == CENTRAL else self.machines[address].agent
        if daemon is None:
            return None
        daemon.program.process.freeze()
        self._undo(daemon.program.process.thaw)
        return address

    def _ask_central(self) -> object:
        """New flows, from which central may regroup by itself."""
        machine = self._pick()
        far = [key for key, (at, _) in self.hosts.items() if at != machine.identity.address]
        if machine.switch is None or not far:
            return None
        tenant, mac = self.rng.choice(far)
        self.send(machine, (tenant, mac))
        return f"{machine.identity.name} for {tenant}/{mac[-1]}"

    def _start_traffic(self) -> object:
        """For a while, so that the edge sends its quick probes."""
        machine = self._pick()
        if (agent := machine.agent) is None:
            return None
        agent.handle(lambda: agent.edge.paths.set_busy(True))
        self._undo(agent.handle, lambda: agent.edge.paths.set_busy(False), ticks=30)
        return machine.identity.name

    def _regroup(self) -> object:
        if self.controller is None or self.controller.program.process.frozen:
            return None
        rng, names = self.rng, [machine.identity.name for machine in self.machines.values()]
        rng.shuffle(names)
        size = rng.randint(1, self.limit)
        groups = [names[first : first + size] for first in range(0, len(names), size)]
        guests = {name: rng.sample(names, rng.randint(0, 2)) for name in names}
        talkers = {edge: {rng.choice(list(self.machines)): 1} for edge in self.machines}
        self.controller.central.measurements.add(talkers, local=True)
        self.controller.central.assigner.regroup(groups, guests, self.network.now)
        self.controller.program.process.enter(self.controller.flush)
        return f"{groups} with {guests}"

    # The underlay.

    def _hops_of(self, address: int) -> list[tuple[int, int]]:
        return [hop(address, other) for other in (CENTRAL, *self.machines) if other != address]

    def _sever(self, hops: Iterable[tuple[int, int]], streams: bool, tunnels: bool) -> object:
        network, severed = self.network, Counter(hops)
        blocked, cut = (severed if kind else Counter() for kind in (streams, tunnels))
        network.blocked += blocked
        network.cut += cut

        def mend() -> None:
            network.blocked -= blocked
            network.cut -= cut
            network.resume()
            self._tell(f"mended {list(severed)}")

        self._undo(mend)
        return list(severed)

    def _partition(self) -> object:
        everyone = [CENTRAL, *self.machines]
        side = self.rng.sample(everyone, self.rng.randint(1, len(everyone) // 2))
        hops = (hop(one, other) for one in side for other in everyone if other not in side)
        return self._sever(hops, streams=True, tunnels=True)

    def _cut_control_link(self) -> object:
        return self._sever([hop(CENTRAL, self._pick().identity.address)], streams=True, tunnels=True)

    def _cut_peer_link(self) -> object:
        return self._sever([hop(*self.rng.sample(list(self.machines), 2))], streams=True, tunnels=False)

    def _cut_data_path(self) -> object:
        pair = hop(*self.rng.sample(list(self.machines), 2))
        return self._sever([pair], streams=self.rng.random() < 0.5, tunnels=True)

    def _break_stream(self) -> object:
        if not self.network.ends:
            return None
        end = self.rng.choice(list(self.network.ends))
        end.abort()
        return end.hop
