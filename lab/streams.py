"""Numbered UDP streams between a lab's hosts, counted at the receivers."""

import contextlib
import itertools
import json
import math
import subprocess
import time
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Self

from .instruments import streamer
from .instruments.packets import Packets
from .network import Lab
from .sandbox import UNDERLAY
from .spec import Host
from .waiting import slowdown, wait_for

Pair = tuple[Host, Host]

ALWAYS_NEW = 64_000  # as `connections`: each packet is a new flow
_FASTEST = 100_000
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
        pairs: Sequence[tuple[Host | str, Host | str]],
        rate: float = 100.0,
        connections: int = 1,
        size: int = 8,
        catch_up: float = 0.01,
    ) -> None:
        if (
            not pairs
            or not 0 < rate <= _FASTEST
            or not 1 <= connections <= ALWAYS_NEW
            or not 8 <= size <= 65_000
        ):
            raise ValueError(
                f"streams need a pair of hosts, a rate of up to {_FASTEST:,}, 1 to {ALWAYS_NEW:,}"
                " connections, and a size of 8 to 65,000"
            )
        self._lab = lab
        self._pairs = [(lab.host(one), lab.host(two)) for one, two in pairs]
        if lacking := [two.name for _, two in self._pairs if not two.ip]:
            raise ValueError(f"streams go by IPv4, and {lacking[0]} has no such address")
        self._connections = connections
        self.started = 0.0  # the time of day
        self._workers: dict[str, subprocess.Popen[str]] = {}  # by machine
        self._settings = {
            "port": next(_ports),
            "rate": rate / slowdown(),
            "connections": connections,
            "size": size,
        }
        # New flows are a controller's load, which must not sag when a busy machine stalls the sender.
        self._settings["catch_up"] = 0.25 if connections == ALWAYS_NEW else catch_up
        names = sorted({host.name for pair in self._pairs for host in pair})
        self._machines = {name: lab.sandbox.machine_of(name) for name in names}
        self._sending = False
        for machine in sorted(set(self._machines.values())):
            self._join(machine, [name for name in names if self._machines[name] == machine], {})

    def __enter__(self) -> Self:
        self._lab.moved.listen(self.follow)
        try:
            self.started, self._sending = time.time(), True
            self._ask("start")
            self.await_flow()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._lab.moved.forget(self.follow)
        for worker in self._workers.values():
            with contextlib.suppress(OSError):
                worker.communicate()

    def follow(self, host: Host, anew: bool) -> None:
        """A host that has been made `anew`, perhaps on another machine, goes on with its streams."""
        if anew and host.name in self._machines:
            (logs,) = _exchange([self._workers[self._machines[host.name]]], ["leave", {"host": host.name}])
            self._machines[host.name] = self._lab.sandbox.machine_of(host.name)
            self._join(self._machines[host.name], [host.name], logs)

    def await_flow(self, packets: int = 3, timeout: float = 30.0) -> None:
        """Waits until each stream has delivered something that is sent at least `packets` from now."""
        marks = {stream: count + packets for stream, count in self._ask("count")["sent"].items()}
        wait_for(lambda: self._has_passed(marks), "the streams to flow", timeout)

    def finish(self) -> Tally:
        """Stops sending, and waits for what is under way."""
        self._sending = False
        marks = self._ask("stop")["sent"]
        with contextlib.suppress(TimeoutError):
            wait_for(lambda: self._has_passed(marks), "the last packets", 2.0)
            wait_for(lambda: self._has_all(marks), "packets that have been overtaken", _LATEST)
        report = self._ask("report")
        sent = lost = duplicated = reordered = 0
        resumptions, pause = [], 0.0
        for stream, times in report["sent"].items():
            received, arrived = report["received"][stream], report["arrived"][stream]
            first = dict(zip(received[::-1], arrived[::-1], strict=True))
            missing = set(range(len(times))).difference(first)
            sent += len(times)
            lost += len(missing)
            duplicated += len(received) - len(first)
            latest: dict[int, int] = {}
            for number in received:
                reordered += number < latest.get(number % self._connections, 0)
                latest[number % self._connections] = max(number, latest.get(number % self._connections, 0))
            if missing:
                resumptions.append(times[min(max(missing) + 1, len(times) - 1)])
            pause = max([pause, *(later - earlier for earlier, later in itertools.pairwise(arrived))])
            self._lab.measured.notify(
                Packets(times, [first.get(n, math.nan) - at for n, at in enumerate(times)])
            )
        strays = sum(report["strays"].values())
        return Tally(sent, lost, duplicated, strays, reordered, max(resumptions, default=None), pause)

    def _join(self, machine: str, hosts: list[str], logs: dict[str, Any]) -> None:
        if machine not in self._workers:
            command = self._lab.sandbox.command(machine, [self._lab.python, "-m", streamer.__name__])
            worker = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
            self._workers[machine] = worker
            _exchange([worker], self._settings)
            if machine != UNDERLAY:
                _exchange([worker], ["clock", {"ahead": _skew(worker)}])
            if self._sending:
                _exchange([worker], ["start", {}])
        send = [
            (stream, one.name, two.ip) for stream, (one, two) in enumerate(self._pairs) if one.name in hosts
        ]
        receive = [(stream, two.name) for stream, (_, two) in enumerate(self._pairs) if two.name in hosts]
        _exchange(
            [self._workers[machine]],
            ["join", {"hosts": hosts, "send": send, "receive": receive, "logs": logs}],
        )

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

    def _ask(self, method: str) -> dict[str, dict[str, Any]]:
        answers: defaultdict[str, dict[str, Any]] = defaultdict(dict)
        for answer in _exchange(list(self._workers.values()), [method, {}]):
            for key, values in answer.items():
                answers[key] |= values
        return answers


def _exchange(workers: Sequence[subprocess.Popen[str]], message: object) -> list[Any]:
    for worker in workers:
        print(json.dumps(message), file=worker.stdin, flush=True)
    answers = [worker.stdout.readline() for worker in workers if worker.stdout]
    if not all(answers):
        raise ValueError("the traffic source has ended")
    return [json.loads(answer) for answer in answers]


def _skew(worker: subprocess.Popen[str]) -> float:
    """How far its clock is ahead, by the quickest of several round trips. Half of that bounds the error."""
    samples = []
    for _ in range(8):
        asked = time.time()
        (answer,) = _exchange([worker], ["clock", {}])
        trip = time.time() - asked
        samples.append((trip, float(answer["now"]) - asked - trip / 2))
    return min(samples)[1]
