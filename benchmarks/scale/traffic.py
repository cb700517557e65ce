"""Plays a trace through stand-ins, each of which asks central as its switch would.

A flow asks unless the edge holds the far edge's filter, or with host rules has used a rule for that host
within the idle timeout. So there are no false positives. ARP comes before a flow to a host that the edge has
not talked to for that long, and asks too unless a filter has the address.
"""

import asyncio
import time
from collections import Counter

import numpy as np

from benchmarks.figures import DATA
from benchmarks.standins import FIRST_ADDRESS, Crowd, host
from lazyctrl.cli.output import progress
from lazyctrl.sim.control.paper import HOST_PAIRS, HOSTS_PER_SWITCH
from lazyctrl.sim.control.routes import Routes
from lazyctrl.traffic import Flows, Trace, draw_flows, read_matrix, synthetic, to_matrix
from lazyctrl.wire.layout import FLAGS, REASON, TENANT, Flag, Reason
from lazyctrl.wire.links import messages as m
from lazyctrl.wire.openflow.fields import IN_PORT

MATRIX = DATA / "traffic" / "lazyctrl-272.graph"
RATE = 271e6 / 86_400  # the paper's flows a second
_TIMEOUT = m.Settings().idle_timeout
_ROUTE = IN_PORT(1) + TENANT(1) + REASON(Reason.ROUTE)
_RESOLVE = IN_PORT(1) + TENANT(1) + REASON(Reason.RESOLVE) + FLAGS(Flag.NEIGHBOR.bit)
_BURST = 500  # requests of the warm-up between two waits for central


class Traffic:
    """`warm` seconds of flows before time 0, and `seconds` after. All hosts are of one tenant."""

    def __init__(self, warm: int, seconds: int) -> None:
        if MATRIX.exists():
            self.matrix = read_matrix(MATRIX)
        else:
            progress(f"there is no {MATRIX}, so the matrix is a generated one")
            self.matrix = to_matrix(*synthetic("syn-a", 0.1, 3_000_000))
        self.warm, duration = warm, warm + seconds
        trace, self._placement = draw_flows(
            self.matrix,
            round(RATE * duration),
            duration=duration,
            hosts_per_switch=HOSTS_PER_SWITCH,
            host_pairs=HOST_PAIRS,
        )
        self.flows, self._endpoints = Flows.join(list(trace)), trace.endpoints
        sites = self._placement.locate(trace.endpoints)
        self.switch, self.names = sites.switch, sites.switches
        self.hosts = [[] for _ in self.names]
        for number, switch in enumerate(self.switch.tolist()):
            self.hosts[switch].append(host(number, 1))

    def between(self, start: float, end: float) -> Flows:
        return self.flows[slice(*np.searchsorted(self.flows.time, (self.warm + start, self.warm + end)))]

    def routes_until(self, end: float) -> Routes:
        """For the simulator."""
        flows = self.between(-self.warm, end)
        batches = [flows[first : first + 100_000] for first in range(0, len(flows), 100_000)]
        return Routes(
            Trace("drawn", "generated", lambda *_: batches, endpoints=self._endpoints), self._placement
        )


class Player:
    def __init__(self, traffic: Traffic, crowd: Crowd, rules: str) -> None:
        self.asked: Counter[str] = Counter()
        self._traffic = traffic
        self._crowd = crowd
        self._by_host = rules == "host"
        self._switch = (traffic.switch.astype(np.int64) + FIRST_ADDRESS).tolist()
        self._last: dict[tuple[int, int], float] = {}  # by edge and host
        self._ruled: set[tuple[int, int]] = set()

    async def warm_up(self) -> None:
        """Quickly, and only the flows that leave a trace: each pair's first, and each route's last."""
        traffic = self._traffic
        past, late = traffic.between(-traffic.warm, 0), traffic.between(-_TIMEOUT, 0)
        edge = traffic.switch.astype(np.int64)
        firsts = np.sort(np.unique(edge[past.src] << 32 | edge[past.dst], return_index=True)[1])
        lasts = len(late) - 1 - np.unique((edge[late.src] << 32 | late.dst)[::-1], return_index=True)[1]
        for flows in (past[firsts], late[np.sort(lasts)]):
            for first in range(0, len(flows), _BURST):
                self._play(flows[first : first + _BURST])
                await self.answered()

    async def answered(self) -> None:
        tally = self._crowd.tally
        async with asyncio.timeout(30):
            while tally["PACKET_OUT"] < tally["PACKET_IN"]:
                await asyncio.sleep(0.005)

    async def play(self, start: int, end: int) -> None:
        """In real time, in steps of a hundredth of a second."""
        began = time.monotonic()
        for step in range(100 * (end - start)):
            self._play(self._traffic.between(start + step / 100, start + (step + 1) / 100))
            await asyncio.sleep(max(began + (step + 1) / 100 - time.monotonic(), 0))

    def _play(self, flows: Flows) -> None:
        switch, last = self._switch, self._last
        for now, source, target in zip(
            flows.time.tolist(), flows.src.tolist(), flows.dst.tolist(), strict=True
        ):
            at, owner = switch[source], switch[target]
            stand_in, route = self._crowd[at], (at, target)
            is_cold, last[route] = now - last.get(route, -_TIMEOUT) >= _TIMEOUT, now
            if is_cold:
                self._ruled.discard(route)
            if route in self._ruled:
                continue
            if owner in stand_in.filters:
                if is_cold or not self._by_host:
                    stand_in.flows[owner] += 1
                continue
            one, other = host(source, 1), host(target, 1)
            if is_cold:
                self.asked["ARP"] += 1
                arp = (
                    bytes.fromhex("0806 0001 0800 0604 0001") + one.mac + one.ips[0] + bytes(6) + other.ips[0]
                )
                stand_in.request(_RESOLVE, b"\xff" * 6 + one.mac + arp)
            self.asked["flows"] += 1
            head = bytes.fromhex("0800 4500002e 00000000 40110000") + one.ips[0] + other.ips[0]
            ports = (self.asked["flows"] % 2**32).to_bytes(4)
            stand_in.request(_ROUTE, (other.mac + one.mac + head + ports).ljust(60, b"\0"))
            if self._by_host:
                self._ruled.add(route)
