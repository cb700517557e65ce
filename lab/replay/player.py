"""Plays a script through a fresh lab, and counts at the receivers and at central."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from msgspec.structs import replace

from ...sim.control.traffic import host_mac
from ..instruments.recorder import Recorder
from ..network import Lab, each
from ..spec import REPLAY, Feed, Spec, numbered_edges, patient_flags
from ..waiting import wait_for
from .script import Script
from .tally import first_packets, flaws, packets, tally
from .wire import Frames, flow_frames, introductions, transmit
from .worker import DAMAGED

NODE = REPLAY
WINDOW = 256  # fewer than a switch's queues hold, so that a busy machine slows a replay and loses nothing
_PATIENCE = 10.0
_INTRODUCTION_RATE = 1000
_INTRODUCTION_ROUNDS = 6
# One port stands for many hosts here, and they speak faster than in the trace.
_EDGE_FLAGS = [
    *("--port-misses", "1000000", "--tenant-misses", "1000000"),
    *("--port-addresses", "1000000", "--tenant-addresses", "1000000", "--host-timeout", "65535"),
]


@dataclass(frozen=True)
class Replay:
    """`base` gives the choice of switch, and flags that override those of the replay."""

    script: Script
    groups: Sequence[Sequence[str]]
    guests: Mapping[str, Sequence[str]] = field(default_factory=dict)
    base: Spec = field(default_factory=lambda: Spec(numbered_edges(1)))
    rules: str = "host"
    idle_timeout: int = 60  # on the lab's clock
    speed: float = 1.0
    rate: float = 2000.0
    window: int = WINDOW
    static: bool = True
    lab: Lab | None = None  # to borrow, rather than make one
    recorded: bool = False  # whether the counts come with series over time

    @cached_property
    def edges(self) -> dict[str, str]:
        """The lab's name for each switch of the trace."""
        names = self.script.matrix.names
        return dict(zip(names, numbered_edges(len(names)), strict=True))

    def run(self, mode: str, progress: Callable[[int], None] = lambda _: None) -> dict[str, Any]:
        spec = self.spec(mode)
        with self.lab.borrowed(spec, NODE) if self.lab else Lab.up(spec) as lab:
            self.prepare(lab)
            return self.play(lab, progress)

    def spec(self, mode: str) -> Spec:
        def renamed(switches: Sequence[str]) -> list[str]:
            return [self.edges[switch] for switch in switches if switch in self.edges]

        groups = [members for members in map(renamed, self.groups) if members]
        seated = {edge for members in groups for edge in members}
        flags = ["--mode", mode, "--rules", self.rules, "--idle-timeout", str(self.idle_timeout)]
        return replace(
            self.base,
            edges=list(self.edges.values()),
            groups=groups + [[edge] for edge in self.edges.values() if edge not in seated],
            guests={
                self.edges[name]: renamed(held) for name, held in self.guests.items() if name in self.edges
            },
            central_flags=[
                *flags,
                *["--static-groups"] * self.static,
                *patient_flags(len(self.edges)),
                *self.base.central_flags,
            ],
            feeds=self._feeds,
            edge_flags=[*_EDGE_FLAGS, *self.base.edge_flags],
        )

    def prepare(self, lab: Lab) -> None:
        """Returns once the whole network knows every host. A borrowed lab first gets the ports."""
        if not lab.spec.feeds:
            lab.machines.add_namespace(NODE)
            each(lab.machines.add_feed, self._feeds)
            for feed in self._feeds:
                lab.await_port(feed.edge, feed.device)
            lab.settle()
        patience = 5 + len(self.edges) / 4
        for _ in range(_INTRODUCTION_ROUNDS):
            if not (hosts := self._strangers(lab)):
                lab.settle()
                return
            times = np.arange(len(hosts)) / _INTRODUCTION_RATE
            transmit(lab, NODE, self._devices, introductions(hosts), self.script.port_of[hosts], times)
            with contextlib.suppress(TimeoutError):
                wait_for(
                    lambda: lab.status()["hosts"] >= len(self.script.hosts),
                    "the hosts",
                    patience,
                    patience / 50,
                )
        raise OSError(f"the edges did not learn {len(self._strangers(lab)):,} of the hosts")

    def play(self, lab: Lab, progress: Callable[[int], None] = lambda _: None) -> dict[str, Any]:
        script, before = self.script, lab.status()
        sources, times = script.port_of[script.src], script.schedule(self.speed, self.rate)
        frames, targets = self._frames, script.port_of[script.dst]
        with Recorder(lab) if self.recorded else contextlib.nullcontext() as recorder:
            log = transmit(lab, NODE, self._devices, frames, sources, times, self.window, _PATIENCE, progress)
            if recorder:
                lab.measured.notify(packets(log, targets))
        after = lab.status()

        switches = {edge: switch for switch, edge in self.edges.items()}
        # A borrowed lab may have more edges than the trace has switches.
        groups = [[switches[edge] for edge in one["members"] if edge in switches] for one in after["groups"]]
        groups = [members for members in groups if members]
        labels = {switch: label for label, members in enumerate(groups) for switch in members}
        label_of = np.array([labels.get(name, -1) for name in script.sites.switches])[script.sites.switch]
        inside = label_of[script.src] == label_of[script.dst]
        routes = script.sites.switch[script.src].astype(np.int64) << 32 | script.dst
        first = first_packets(routes, log.sent, self.idle_timeout) | (self.rules == "flow")
        classes = {"first_inside": first & inside, "first_across": first & ~inside}
        return {
            **tally(log, targets, classes),
            **({"series": recorder.series()} if recorder else {}),
            "flawed": [self._describe(*flaw) for flaw in flaws(log, targets)],
            "requests": after["requests"]["total"] - before["requests"]["total"],
            "bounces": sum(lab.status(edge)["counters"]["bounces"] for edge in switches),
            "regroupings": after["regroupings"],
            "groups": groups,
            "gfib": after["edges"][0]["gfib"],
        }

    @cached_property
    def _frames(self) -> Frames:
        return flow_frames(self.script.src, self.script.dst)

    @cached_property
    def _feeds(self) -> list[Feed]:
        ports = self.script.ports.items()
        return [Feed(f"r{number}", self.edges[switch], tenant) for (switch, tenant), number in ports]

    @cached_property
    def _devices(self) -> list[str]:
        return [feed.device for feed in self._feeds]

    def _describe(self, flow: int, seconds: float, arrivals: list[int]) -> dict[str, Any]:
        """For whoever wants to look into it."""
        script, switches = self.script, [switch for switch, _ in self.script.ports]
        return {
            "flow": flow,
            "seconds": round(seconds, 3),
            "src": switches[script.port_of[script.src[flow]]],
            "dst": switches[script.port_of[script.dst[flow]]],
            "arrived_at": [None if device == DAMAGED else switches[device] for device in arrivals],
        }

    def _strangers(self, lab: Lab) -> list[int]:
        known = {host["mac"] for host in lab.status(route="/hosts")["hosts"] if host["ips"]}
        return [host for host in self.script.hosts.tolist() if host_mac(host).hex(":") not in known]
