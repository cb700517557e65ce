"""A fabric without sockets: the simulator under a steady load, and real agents whose probes cross a model."""

from collections import Counter

import numpy as np

from lazyctrl.edge.core import Edge
from lazyctrl.edge.hosts.ports import Limits
from lazyctrl.flowsets import DEFAULT_POLICY
from lazyctrl.flowsets.adaptive import THRESHOLD
from lazyctrl.sim.flowsets.aggreflow import AggreFlow
from lazyctrl.sim.flowsets.traffic import Flows, Slot, totals
from lazyctrl.wire.fabric import RouteAddresses
from lazyctrl.wire.layout import Context, Reason
from lazyctrl.wire.links import messages as m

NETWORK = "10.0.0.0/8"


def steady(fabric, sizing, loads, seconds=20):
    """Yields the switches that are on, and the fullest link's load, after each second.

    A load is pairs of edges, the links that each pair fills, and its connections.
    """
    scheme, random = AggreFlow(fabric, sizing, DEFAULT_POLICY, THRESHOLD, 0), np.random.default_rng(0)
    for phase, (pairs, links, connections) in enumerate(loads):
        ends = np.repeat(pairs, connections, axis=0).T
        count = ends.shape[1]
        rate = np.full(count, links / connections)
        flows = Flows(*ends, *(ends // fabric.planes), random.integers(2**32, size=count), rate)
        scheme.begin(flows)
        sums = [totals(end, rate, len(fabric.edges)) for end in ends]
        for second in range(seconds):
            fresh = count if second else 0
            slot = Slot(phase * seconds + second, flows, count, fresh, np.ones(count, bool), rate, *sums)
            scheme.route(slot)
            peak = scheme.paths.loads(rate).max()
            scheme.reroute(slot, scheme.plan(slot, False))
            yield scheme.subnet.switches, peak


def settled_switches(fabric, sizing, loads):
    """How many switches above the edges are on at the end of each load."""
    return [len(switches) for switches, _ in list(steady(fabric, sizing, loads))[19::20]]


def plan_for(fabric, subnet=None, **more):
    addresses = {edge: 0xC0000000 + number for number, edge in enumerate(fabric.edges)}
    plan = m.FabricPlan(1, fabric, NETWORK, DEFAULT_POLICY, addresses, **more)
    return plan.offering(subnet) if subnet else plan


class Agent:
    """The agent's own decisions. A probe comes back unless it meets a `broken` link or a `dead` edge."""

    def __init__(self, name, plan):
        self.name, self.now, self.plan = name, 0.0, plan
        self.broken, self.dead, self.sent_at, self.report = set(), set(), [], None
        self.edge = Edge(plan.addresses[name], Limits(), 100)
        self.edge.configure(plan, 0.0)
        self.flow_sets = self.edge.fabric.flow_sets
        self._addresses = RouteAddresses(plan.fabric, NETWORK)
        self._names = {address: name for name, address in plan.addresses.items()}
        self._bytes = Counter()

    def send_to(self, rates):
        """Makes the flow-sets for traffic to these edges, and lets the agent read a second of it."""
        own, by_flow_set = self.flow_sets, self._bytes
        for egress, rate in rates.items():
            table = own.scheduler.table_for(egress)
            first, count = own.table_number(table) << 8, 1 << own.scheduler.first_bits
            for number in range(first, first + count):
                own.create(number, self.now)
                by_flow_set[number] += int(rate / 8 / count)
            by_flow_set[self.plan.addresses[egress]] += int(rate / 8)
        self.run(1)
        own.read(by_flow_set, by_flow_set, self.now)

    def run(self, seconds, until=lambda: False):
        """Returns the time that has passed."""
        start, edge = self.now, self.edge
        while not until() and (deadline := edge.timers.deadline()) <= start + seconds:
            self.now = deadline
            edge.timers.expire(deadline)
            for inject in edge.outbox.injects:
                self.sent_at.append(deadline)
                if self._arrives(*inject.peers):
                    edge.packet(Context(0, 0, Reason.SIGNAL), inject.frame.data, deadline)
            reports = [one for one in edge.outbox.central if isinstance(one, m.FabricReport)]
            self.report = reports[-1] if reports else self.report
            edge.outbox.clear()
        self.now = self.now if until() else start + seconds
        return self.now - start

    def most_in_a_second(self):
        times = np.array(self.sent_at)
        return int((np.searchsorted(times, times + 1 - 1e-6) - np.arange(len(times))).max())

    def _arrives(self, address):
        if address in self._names:
            return self._names[address] not in self.dead
        egress, route = self._addresses.path(address)
        links = self.plan.fabric.path_links(self.name, egress, route)
        return egress not in self.dead and self.broken.isdisjoint(links)
