"""Random faults, one after another and overlapping, under traffic of two tenants with the same addresses."""

import contextlib
import random
import statistics
import time
from collections import deque
from collections.abc import Callable
from functools import partial

from ..links import Fault
from ..network import Lab
from ..spec import AGENT, CENTRAL, DATABASE, SWITCH, Host, Spec
from ..streams import Streams, all_pairs
from ..waiting import slowdown
from .frame import Result, standard_spec

PACKETS_PER_SECOND = 400
AT_ONCE = 3
GROWTH_ALLOWED = 2 << 20  # bytes: the allocator's own ebb and flow


def chaos_spec(edges: int) -> Spec:
    spec = standard_spec(edges)
    spec.central_flags = ["--group-size", "4", "--regroup-interval", "20"]
    spec.hosts += [
        Host(f"twin{host.number}", spec.edges[host.number % edges], host.number, tenant=2, announced=False)
        for host in spec.hosts
    ]
    return spec


def _wipe(lab: Lab, edge: str) -> None:
    with contextlib.suppress(OSError):  # a switch that has only just been started has nothing to wipe
        lab.exec(edge, "ovs-ofctl", "-O", "OpenFlow13", "--timeout=5", "del-flows", "br-int")


class _Chaos:
    def __init__(self, lab: Lab, seed: int, tell: Callable[[str], None]) -> None:
        self.injected = 0
        self._lab = lab
        self._random = random.Random(seed)
        self._tell = tell
        self._active: deque[tuple[set[str], contextlib.ExitStack]] = deque()
        # Two edges are never killed, so that there are processes whose memory tells of the whole run.
        self.survivors = lab.spec.edges[:2]

    def step(self) -> float:
        """Injects one fault, and returns how long to wait for the next."""
        while len(self._active) > self._random.randrange(AT_ONCE):
            self._active.popleft()[1].close()
        busy = set().union(*(nodes for nodes, _ in self._active))
        free = [edge for edge in self._lab.spec.edges if edge not in busy]
        if len(free) >= 2:
            one, two = self._random.sample(free, 2)
            text, nodes, inject = self._choose(one, two, CENTRAL not in busy)
            self._tell(text)
            self._active.append((nodes, contextlib.ExitStack()))
            if isinstance(fault := inject(), Fault):
                self._active[-1][1].enter_context(fault)
            self.injected += 1
        return self._random.uniform(0.2, 3.0)

    def heal(self) -> None:
        while self._active:
            self._active.popleft()[1].close()

    def _choose(self, one: str, two: str, central: bool) -> tuple[str, set[str], Callable[[], object]]:
        lab = self._lab
        choices: list[tuple[str, set[str], Callable[[], object]]] = [
            (f"cutting {one} from {two}", {one, two}, partial(lab.cut, one, two)),
            (f"cutting the tunnel from {one} to {two}", {one, two}, partial(lab.cut, one, two, "tunnels")),
            (
                f"cutting the peer links from {one} to {two}",
                {one, two},
                partial(lab.cut, one, two, "peer-links"),
            ),
            (f"cutting {one} from central", {one}, partial(lab.cut, one, lab.spec.controllers)),
            (f"wiping the tables of {one}", {one}, partial(_wipe, lab, one)),
            *(
                (f"freezing {name} on {one}", {one}, partial(lab.freeze, one, name))
                for name in (AGENT, SWITCH)
            ),
            *(
                (f"killing {name} on {one}", {one}, partial(lab.stop, one, name))
                for name in (SWITCH, DATABASE)
            ),
        ]
        if one not in self.survivors:
            choices.append((f"killing the agent on {one}", {one}, partial(lab.stop, one)))
        if central:
            node = self._random.choice(lab.spec.controllers)
            choices.append((f"freezing {node}", {CENTRAL}, partial(lab.freeze, node)))
            choices.append((f"killing {node}", {CENTRAL}, partial(lab.stop, node)))
        if hosts := [host for host in lab.spec.hosts if host.edge == one]:
            host = self._random.choice(hosts)
            move = partial(lab.move_host, host, two, wait=False)
            choices.append((f"moving {host.name} to {two}", {one, two}, move))
        return self._random.choice(choices)


def run_chaos(lab: Lab, seed: int, seconds: float, tell: Callable[[str], None]) -> Result:
    result = Result("chaos")
    chaos = _Chaos(lab, seed, tell)
    pairs = all_pairs(lab.spec.hosts)
    memory: dict[str, list[int]] = {edge: [] for edge in chaos.survivors}
    with Streams(lab, pairs, PACKETS_PER_SECOND / len(pairs)) as streams:
        end, result.fault_time = time.monotonic() + seconds, time.time()
        try:
            while time.monotonic() < end:
                time.sleep(chaos.step() * slowdown())
                for edge, samples in memory.items():
                    samples.append(lab.memory(edge, AGENT))
        finally:
            chaos.heal()
        healed = time.time()
        try:
            streams.await_flow(packets=1, timeout=60)
            result.recover = time.time() - healed
            lab.settle()
            lab.check_tables()
        except TimeoutError as error:
            result.faults.append(str(error))
        tally = streams.finish()
    result.sent, result.lost, result.duplicated = tally.sent, tally.lost, tally.duplicated
    result.verdict = f"{chaos.injected} faults"
    if tally.strays:
        result.faults.append(f"{tally.strays} packets crossed tenants")
    for edge, samples in memory.items():
        quarter = max(len(samples) // 4, 1)
        early = statistics.median(samples[quarter : 2 * quarter] or samples or [0])
        late = statistics.median(samples[-quarter:] or [0])
        result.notes.append(f"the agent on {edge} went from {early / 2**20:.1f} to {late / 2**20:.1f} MB")
        if late - early > GROWTH_ALLOWED:
            result.faults.append(result.notes.pop())
    result.faults += [f"{node} has logged a traceback" for node in lab.crashed()]
    return result
