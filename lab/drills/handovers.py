"""Migrates a real bridge to and fro under a stream of numbered packet-ins, and counts their answers."""

import contextlib
import itertools
import socket
import threading
import time
from collections.abc import Iterator
from typing import NamedTuple

from ...wire.addresses import mac_of
from ...wire.layout import REASON, TENANT, Reason, Table
from ...wire.openflow import actions
from ...wire.openflow import messages as openflow
from ...wire.streams import unix_socket
from ..network import Lab
from ..spec import Host, Spec, spread_hosts
from ..waiting import wait_for

_TYPE = 0x88B6
_WINDOW = 250  # unanswered at once; more could overflow a port's queue, which is not what is tested
_FORCE_RECEIVE_BUFFER = 33


class Handovers(NamedTuple):
    seconds: list[float]  # of each migration
    sent: int
    answered: list[int]  # the numbers, as they reached the host
    rate: float  # packet-ins a second


def handover_spec(configuration: str = "consistency") -> Spec:
    edges = ["e1", "e2"]
    flags = [
        "--static-groups",
        "--no-guests",
        "--misses",
        "40",
        "--capacity",
        "1e9",
        "--migration",
        configuration,
    ]
    return Spec(
        edges,
        [["e1"], ["e2"]],
        hosts=spread_hosts(edges, 1),
        central_flags=flags,
        controllers=["c1", "c2"],
        etcd=1,
        managed=["e1"],
    )


class Source:
    """The bridge makes a packet-in of each packet-out, and each answer sends the frame on to the host.

    They are requests of the kind that sets no rule, or the switch would spend its core on revalidating.
    """

    def __init__(self, lab: Lab, source: Host, target: Host, rate: float, window: int = _WINDOW) -> None:
        self.sent = 0
        self.answered: list[int] = []
        self.stop = threading.Event()
        self._rate, self._window = rate, window
        self._head = mac_of(target.mac) + mac_of(source.mac) + _TYPE.to_bytes(2)
        self._steps = (
            actions.set_field(TENANT, source.tenant)
            + actions.set_field(REASON, Reason.RESOLVE)
            + actions.resubmit(Table.PUNT)
        )
        self._switch = unix_socket(lab.sandbox.folder / source.edge / "br-int.mgmt")
        self._switch.setblocking(True)
        self._switch.sendall(openflow.message(openflow.Type.HELLO))
        with lab.sandbox.inside(target.name):
            self._host = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
        self._host.bind(("eth0", _TYPE))
        self._host.setsockopt(socket.SOL_SOCKET, _FORCE_RECEIVE_BUFFER, 32 << 20)
        self._host.setblocking(False)

    def run(self) -> None:
        started = time.monotonic()
        while not self.stop.wait(0.002):
            due = min(int((time.monotonic() - started) * self._rate), self.collect() + self._window)
            frames = (self._head + number.to_bytes(4) + bytes(42) for number in range(self.sent, due))
            self._switch.sendall(
                b"".join(openflow.packet_out(actions.CONTROLLER, self._steps, frame) for frame in frames)
            )
            self.sent = max(self.sent, due)

    def collect(self) -> int:
        with contextlib.suppress(BlockingIOError):
            while True:
                self.answered.append(int.from_bytes(self._host.recv(64)[14:18]))
        return len(self.answered)

    @contextlib.contextmanager
    def running(self, lost: float = 0) -> Iterator[None]:
        """At the end it waits for all answers but so many."""
        thread = threading.Thread(target=self.run, daemon=True)
        with self._switch, self._host:
            thread.start()
            try:
                yield
            finally:
                self.stop.set()
                thread.join()
            with contextlib.suppress(TimeoutError):
                wait_for(lambda: self.collect() >= self.sent - lost, "the last answers", 5)


def hand_over(lab: Lab, count: int, rate: float) -> Handovers:
    """Needs a lab of `handover_spec`."""
    source = Source(lab, lab.spec.hosts[0], lab.spec.hosts[1], rate)
    first = next(edge["master"] for edge in lab.status()["edges"] if edge["name"] == "e1")
    targets = itertools.cycle(sorted(lab.spec.controllers, key=lambda name: name == first))
    with source.running():
        started = time.monotonic()
        seconds = [
            lab.ask("/migrate", edge="e1", controller=next(targets))["seconds"]["e1"] for _ in range(count)
        ]
        elapsed = time.monotonic() - started
    return Handovers(seconds, source.sent, source.answered, source.sent / elapsed)
