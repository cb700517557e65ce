"""Numbered UDP streams between a lab's hosts, counted at the receivers."""

import contextlib
import itertools
import json
import subprocess
import time
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Self

from .network import Lab
from .sandbox import UNDERLAY
from .spec import Host
from .waiting import slowdown, wait_for

Pair = tuple[Host, Host]

ALWAYS_NEW = 64_000  # as `connections`: each packet is a new flow
_LATEST = 0.5  # seconds. A first packet that waits for a controller comes after later ones, and is not lost

_ports = itertools.cycle(range(700, 800))  # so that several sets of streams can share hosts


class Tally(NamedTuple):
    sent: int
    lost: int
    duplicated: int
    strays: int  # arrived at a host that they were not for
    reordered: int  # came after a later packet of their connection
    resumed: float | None  # the time of day of the first packet after the last loss
    pause: float  # the longest between two arrivals of one stream


def all_pairs(hosts: Iterable[Host]) -> list[Pair]:
    return [(one, two) for one, two in itertools.permutations(hosts, 2) if one.tenant == two.tenant]


class Streams:
    """On entry every stream is flowing.

    Each sends `rate` datagrams a second, of `size` bytes, which take this many `connections` in turn.
    A sender that the machine has stalled makes up for at most `catch_up` seconds.
    """

    def __init__(
        self,
        lab: Lab,
        pairs: Sequence[Pair],
        rate: float,
        connections: int = 1,
        size: int = 8,
        catch_up: float = 0.01,
    ) -> None:
        self._pairs = pairs
        self._connections = connections
        self.started = 0.0  # the time of day
        self._workers: list[subprocess.Popen[str]] = []
        self._skews: dict[str, float] = {}  # by stream: how far its sender's clock is ahead of this one
        shared = {"port": next(_ports), "rate": rate / slowdown(), "connections": connections, "size": size}
        # New flows are a controller's load, which must not sag when a busy machine stalls the sender.
        shared["catch_up"] = 0.25 if connections == ALWAYS_NEW else catch_up
        hosts = sorted({host.name for pair in pairs for host in pair})
        for machine in sorted(set(map(lab.sandbox.machine_of, hosts))):
            here = [name for name in hosts if lab.sandbox.machine_of(name) == machine]
            send = [(stream, one.name, two.ip) for stream, (one, two) in enumerate(pairs) if one.name in here]
            receive = [(stream, two.name) for stream, (_, two) in enumerate(pairs) if two.name in here]
            command = lab.sandbox.command(machine, [lab.python, "-m", f"{__package__}.streamer"])
            worker = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
            self._workers.append(worker)
            _exchange([worker], json.dumps(shared | {"hosts": here, "send": send, "receive": receive}))
            skew = 0.0 if machine == UNDERLAY else _skew(worker)
            self._skews |= {str(stream): skew for stream, _, _ in send}

    def __enter__(self) -> Self:
        try:
            self.started = time.time()
            self._ask("start")
            self.await_flow()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        for worker in self._workers:
            with contextlib.suppress(OSError):
                worker.communicate()

    def await_flow(self, packets: int = 3, timeout: float = 30.0) -> None:
        """Waits until each stream has delivered something that is sent at least `packets` from now."""
        marks = {stream: count + packets for stream, count in self._ask("count")["sent"].items()}
        wait_for(lambda: self._has_passed(marks), "the streams to flow", timeout)

    def finish(self) -> Tally:
        """Stops sending, and waits for what is under way."""
        marks = self._ask("stop")["sent"]
        with contextlib.suppress(TimeoutError):
            wait_for(lambda: self._has_passed(marks), "the last packets", 2.0)
            wait_for(lambda: self._has_all(marks), "packets that have been overtaken", _LATEST)
        report = self._ask("report")
        sent = lost = duplicated = reordered = 0
        resumptions = []
        for stream, times in report["sent"].items():
            received = report["received"][stream]
            missing = set(range(len(times))).difference(received)
            sent += len(times)
            lost += len(missing)
            duplicated += len(received) - len(set(received))
            latest: dict[int, int] = {}
            for number in received:
                reordered += number < latest.get(number % self._connections, 0)
                latest[number % self._connections] = max(number, latest.get(number % self._connections, 0))
            if missing:
                resumptions.append(times[min(max(missing) + 1, len(times) - 1)] - self._skews[stream])
        strays, pause = sum(report["strays"].values()), max(report["pauses"].values(), default=0.0)
        return Tally(sent, lost, duplicated, strays, reordered, max(resumptions, default=None), pause)

    def _has_passed(self, marks: dict[str, int]) -> bool:
        received = self._ask("count")["received"]
        for stream, mark in marks.items():
            if received[stream] < mark:
                source, target = self._pairs[int(stream)]
                raise OSError(f"nothing arrives from {source.name} at {target.name}")
        return True

    def _has_all(self, marks: dict[str, int]) -> bool:
        arrivals = self._ask("count")["arrivals"]
        return all(arrivals[stream] >= mark for stream, mark in marks.items())

    def _ask(self, line: str) -> dict[str, dict[str, Any]]:
        answers: defaultdict[str, dict[str, Any]] = defaultdict(dict)
        for answer in _exchange(self._workers, line):
            for key, values in answer.items():
                answers[key] |= values
        return answers


def _exchange(workers: Sequence[subprocess.Popen[str]], line: str) -> list[Any]:
    for worker in workers:
        print(line, file=worker.stdin, flush=True)
    answers = [worker.stdout.readline() for worker in workers if worker.stdout]
    if not all(answers):
        raise ValueError("the traffic source has ended")
    return [json.loads(answer) for answer in answers]


def _skew(worker: subprocess.Popen[str]) -> float:
    """Taken from the quickest of several round trips, half of which bounds the error."""
    samples = []
    for _ in range(8):
        asked = time.time()
        (answer,) = _exchange([worker], "clock")
        trip = time.time() - asked
        samples.append((trip, float(answer["now"]) - asked - trip / 2))
    return min(samples)[1]
