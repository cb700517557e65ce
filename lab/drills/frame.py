"""The frame of a drill: streams between hosts, a stopwatch, and a watch on central's verdicts."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from ...wire.links.messages import Settings
from ..network import Lab
from ..sandbox import UNDERLAY
from ..spec import Host, Spec, numbered_edges, spread_hosts
from ..streams import Pair, Streams, all_pairs
from ..waiting import slowdown, wait_for

PACKETS_PER_SECOND = 1000  # over all streams
PATIENCE = 20.0


class Unsuited(ValueError):
    """The lab lacks what a drill needs."""


@dataclass
class Result:
    """Times are seconds from the fault. `faults` are wrong outcomes, and `late` is a missed time target."""

    drill: str
    fault_time: float | None = None  # the time of day
    verdict: str | None = None
    detect: float | None = None
    recover: float | None = None
    target: float | None = None
    sent: int = 0
    lost: int = 0
    duplicated: int = 0
    reordered: int = 0
    faults: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def late(self) -> bool:
        return self.target is not None and self.recover is not None and self.recover > self.target

    @property
    def passed(self) -> bool:
        return not self.faults and not self.late


@dataclass(frozen=True)
class Drill:
    summary: str
    play: Callable[["Run"], None]
    target: float | None = None  # seconds to recover, with the default timers
    spec: Callable[[], Spec] = lambda: standard_spec(6)  # of the lab that it needs


def standard_spec(edges: int, size: int = 4) -> Spec:
    names = numbered_edges(edges)
    groups = [names[first : first + size] for first in range(0, edges, size)]
    return Spec(names, groups, hosts=spread_hosts(names, 1), central_flags=["--static-groups"])


class Run:
    """What a drill works with. It names its actors from the lab's present state."""

    def __init__(self, lab: Lab, result: Result) -> None:
        self.lab = lab
        self.result = result
        self.started = time.time()
        self.before = lab.status()
        self.group: dict[str, Any] = max(self.before["groups"], key=lambda group: len(group["members"]))

    def hosts(self, *edges: str) -> list[Host]:
        """The hosts of the first host's tenant: all, or those on these edges."""
        hosts = self.lab.spec.hosts
        found = [
            host for host in hosts if host.tenant == hosts[0].tenant and (not edges or host.edge in edges)
        ]
        if not found:
            raise Unsuited(
                f"this drill needs a host of the first tenant on {' or '.join(edges) or 'each edge'}"
            )
        return found

    def needs_sockets(self) -> None:
        """The drill opens sockets in the lab's nodes from this process."""
        if self.lab.sandbox.machine_of(self.lab.spec.edges[0]) != UNDERLAY:
            raise Unsuited("this drill needs the namespace lab")

    def ordinary_member(self) -> str:
        """A member of the largest group that is, if possible, neither designated nor a backup."""
        ranks = [self.group["designated"], *self.group["backups"]]
        return str(
            max(self.group["members"], key=lambda name: ranks.index(name) if name in ranks else len(ranks))
        )

    def ring(self, edge: str) -> list[str]:
        return next(list(one["ring"]) for one in self.before["edges"] if one["name"] == edge)

    def pairs(self, *, touching: str | None = None, sparing: str | None = None) -> list[Pair]:
        return [
            pair
            for pair in all_pairs(self.hosts()[:16] if touching is None else self.hosts())
            if (touching is None or touching in (pair[0].edge, pair[1].edge))
            and sparing not in (pair[0].edge, pair[1].edge)
        ]

    @contextlib.contextmanager
    def traffic(
        self,
        pairs: Sequence[Pair],
        lossless: bool = False,
        rate: float = PACKETS_PER_SECOND,
        connections: int = 1,
    ) -> Iterator[Streams]:
        """Unless the drill sets `recover` itself, that is when the last lost packet was sent."""
        with Streams(self.lab, pairs, rate / len(pairs), connections) as streams:
            self.started = streams.started
            self.lab.settle()
            for edge in {one.edge for one, other in pairs if one.edge != other.edge}:
                self._await_busy(edge)
            yield streams
            streams.await_flow(timeout=PATIENCE)
            tally = streams.finish()
        result = self.result
        result.sent, result.lost, result.duplicated = tally.sent, tally.lost, tally.duplicated
        result.reordered = tally.reordered
        if result.recover is None:
            result.recover = max(tally.resumed - self.started, 0.0) if tally.resumed else 0.0
        if lossless and tally.lost:
            result.faults.append(f"{tally.lost} packets were lost")
        if tally.duplicated or tally.strays:
            result.faults.append(f"{tally.duplicated} packets came twice, and {tally.strays} to a wrong host")

    def _await_busy(self, edge: str) -> None:
        """An idle agent rests, and takes up to two seconds to see that there is traffic."""
        wait_for(lambda: self.lab.status(edge)["busy"], f"{edge} to notice the traffic", PATIENCE)

    def start_clock(self) -> None:
        self.started = time.time()

    def until(self, condition: Callable[[], object], what: str, patience: float = PATIENCE) -> float:
        """Seconds from the fault until the condition holds."""
        wait_for(condition, what, patience, pause=0.01)
        return time.time() - self.started

    @contextlib.contextmanager
    def expecting(self, *verdicts: tuple[str, str]) -> Iterator[None]:
        """Central must reach these verdicts, each a fault and an edge, during the block or soon after."""
        stop = threading.Event()
        seen: dict[tuple[str, str], float] = {}

        def watch() -> None:
            while not stop.wait(0.02):
                with contextlib.suppress(OSError):
                    for failure in self.lab.status()["failures"]:
                        seen.setdefault((failure["fault"], failure["edge"]), time.time() - self.started)

        watcher = threading.Thread(target=watch, daemon=True)
        watcher.start()
        try:
            yield
            with contextlib.suppress(TimeoutError):
                self.until(lambda: seen.keys() >= set(verdicts), "the verdict")
        finally:
            stop.set()
            watcher.join()
        self.result.verdict = ", ".join(f"{fault} of {edge}" for fault, edge in sorted(seen)) or None
        self.result.detect = min((seen[verdict] for verdict in verdicts if verdict in seen), default=None)
        self.result.faults += [
            f"no verdict {fault!r} on {edge}" for fault, edge in verdicts if (fault, edge) not in seen
        ]


def pace(status: Any) -> float:
    """How many times longer a drill may take: by the lab's keep-alives, or else by LAZYCTRL_SLOWDOWN."""
    usual = Settings()
    patience = status.get("keepalive", usual.keepalive) * status.get("misses", usual.misses)
    return max(round(float(patience) / (usual.keepalive * usual.misses), 2), slowdown())


def perform(name: str, drill: Drill, lab: Lab) -> Result:
    """Every drill ends with the lab as it was: all in step, and all tables equal to a fresh computation."""
    result = Result(name, target=drill.target)
    try:
        lab.settle()
        run = Run(lab, result)
        try:
            drill.play(run)
        finally:
            result.fault_time = run.started
            if result.target is not None and (factor := pace(run.before)) > 1:
                result.target *= factor
                result.notes.append(f"the target is {factor:g} times the usual one, as this lab's timers are")
        lab.settle()
        lab.check_tables()
    except TimeoutError as error:
        result.faults.append(str(error))
    return result
