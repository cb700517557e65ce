"""A network of real `Edge` and `Central` objects that forwards one packet at a time.

It is the oracle for the simulator's fast path. Only the switches are a model: tables with timeouts.
"""

import struct
from collections import Counter, defaultdict

from lazyctrl.central.core import Central
from lazyctrl.central.group.groups import Groups
from lazyctrl.edge.core import Edge
from lazyctrl.edge.forwarding.cache import CacheKey
from lazyctrl.edge.hosts.ports import Limits, Port
from lazyctrl.sim.control.costs import FIRST_ADDRESS
from lazyctrl.sim.control.traffic import host_ip, host_mac
from lazyctrl.wire import frames
from lazyctrl.wire.layout import ORIGIN, REASON, TENANT, Context, Reason, Table
from lazyctrl.wire.links import messages as m
from lazyctrl.wire.openflow import fields
from lazyctrl.wire.openflow import messages as openflow

_FLOW_MOD = 14


class Network:
    def __init__(self, sites, scenario):
        self.sites, self.settings = sites, scenario.settings
        self.central = Central(scenario.settings, scenario.limit, Groups(scenario.groups, scenario.guests))
        self.edges = {}
        self.strays = self.delivered = self._serial = self._briefings = 0
        self.cached = defaultdict(dict)  # by edge and key: the rule, and when it expires
        self.ruled = defaultdict(dict)  # by edge and match: the egress edge, the idle timeout, the expiry
        for switch, name in enumerate(sites.switches):
            self._add_edge(switch, name)
        self._brief(0)

    def regroup(self, groups, guests, now):
        self._expire(now)
        self.central.assigner.regroup(groups, guests, now)
        self._brief(now)

    def send(self, src, dst, now):
        """Returns how many new flows the agent counted towards the right peer."""
        self._expire(now)
        self._serial += 1
        frame = (
            host_mac(dst) + host_mac(src) + b"\x08\x00\x45" + bytes(8) + b"\x11\0\0"
            + host_ip(src) + host_ip(dst) + self._serial.to_bytes(4)
        )  # fmt: skip
        at, tenant = FIRST_ADDRESS + int(self.sites.switch[src]), int(self.sites.tenant[src])
        edge, host = self.edges[at], (tenant, host_mac(dst))
        edge.cache.flows.clear()
        connection = frames.connection(frame) if self.settings.rules == "flow" else b""
        key = next(
            (key for key in (CacheKey(*host, None), CacheKey(*host, connection)) if key in self.cached[at]),
            None,
        )
        if key:
            self.cached[at][key][1] = now + self.settings.idle_timeout
        if peers := key and edge.cache.peers(key):
            self._tunnel(at, peers, tenant, frame, now)
        elif rule := self.ruled[at].get((*host, b"")):
            rule[2] = now + rule[1] if rule[1] else rule[2]
            self._tunnel(at, [rule[0]], tenant, frame, now)
        elif key or self.settings.mode == "normal":
            self._ask_central(at, tenant, frame, 0, now)
        else:
            edge.packet(Context(tenant, tenant, Reason.MISS), frame, now)
        self._carry_out(now)
        if self.central.router.wishes:
            self._brief(now)
        return edge.cache.flows[FIRST_ADDRESS + int(self.sites.switch[dst])]

    def _add_edge(self, switch, name):
        address = FIRST_ADDRESS + switch
        edge = self.edges[address] = Edge(address, Limits(), 1)
        edge.config.settings = self.settings
        hosts = {
            host: int(self.sites.tenant[host]) for host, at in enumerate(self.sites.switch) if at == switch
        }
        edge.set_ports([Port(str(tenant), tenant, tenant) for tenant in set(hosts.values())], 0)
        for host, tenant in hosts.items():
            edge.lfib.learn(edge.lfib.ports[tenant], host_mac(host), 0)
            edge.lfib.bind((tenant, host_mac(host)), host_ip(host))
        identity = m.Identity(name, address, address.to_bytes(6), address.to_bytes(8), revision=m.REVISION)
        edge.from_central(self.central.hello(m.Hello(identity), 0), 0)
        for message in edge.outbox.central:
            self.central.from_agent(address, message)
        edge.outbox.clear()

    def _brief(self, now):
        outbox = self.central.outbox
        for _ in range(2):  # preloading, then the new memberships
            self._briefings += 1
            self.central.settle(self._briefings)
            for at, data in outbox.bridges:
                self._install(at, data, now)
            for at, message in outbox.agents:
                self.edges[at].from_central(message, now)
            for at in outbox.barriers:
                self.central.pusher.preloaded(at)
            outbox.clear()
        self._carry_out(now)

    def _carry_out(self, now):
        while busy := [
            (at, edge) for at, edge in self.edges.items() if edge.outbox.injects or edge.outbox.datagrams
        ]:
            for at, edge in busy:
                injects, datagrams = edge.outbox.injects.copy(), edge.outbox.datagrams.copy()
                edge.outbox.clear()
                for inject in injects:
                    if inject.table == Table.PUNT:
                        self._ask_central(at, inject.frame.tenant, inject.frame.data, inject.origin, now)
                    self._tunnel(at, inject.peers, inject.frame.tenant, inject.frame.data, now)
                for datagram in datagrams:
                    for other in datagram.edges:
                        self.edges[other].signal(at, datagram.signal, now)
        for at, edge in self.edges.items():
            for key in edge.cache.take_changed():
                rule = edge.forwarder.cached_rule(key)
                if rule is None:
                    self.cached[at].pop(key, None)
                elif rule != self.cached[at].get(key, [None])[0]:
                    self.cached[at][key] = [rule, now + rule.idle]

    def _tunnel(self, at, peers, tenant, frame, now):
        for peer in peers:
            if (tenant, frame[:6]) in self.edges[peer].lfib.hosts:
                self.delivered += 1
            else:
                self.strays += 1
                self.edges[at].packet(Context(0, tenant, Reason.BOUNCE, origin=peer), frame, now)

    def _ask_central(self, at, tenant, frame, origin, now):
        match = fields.IN_PORT(tenant) + TENANT(tenant) + ORIGIN(origin) + REASON(Reason.ROUTE)
        packet_in = bytes(24) + openflow.pack_match(match) + bytes(2) + frame
        (egress,) = self._install(at, self.central.router.answer(at, [packet_in], now), now)
        self._tunnel(at, [egress], tenant, frame, now)

    def _install(self, at, data, now):
        """Returns where the rules send to."""
        targets = Counter()
        while data:
            length = int.from_bytes(data[2:4])
            message, data = data[:length], data[length:]
            if message[1] == _FLOW_MOD:
                egress, idle, hard = struct.unpack_from("!Q10xHH", message, 8)
                values = fields.Values(openflow.unpack_match(message, 48)[0])
                match = values[TENANT], values.raw(fields.ETH_DST), frames.connection_in(values)
                self.ruled[at][match] = [egress, idle, now + (idle or hard)]
                targets[egress] += 1
        return targets

    def _expire(self, now):
        for at, edge in self.edges.items():
            edge.timers.expire(now)
            self.ruled[at] = {match: rule for match, rule in self.ruled[at].items() if rule[2] > now}
            for key in [key for key, (_, until) in self.cached[at].items() if until <= now]:
                del self.cached[at][key]
                edge.cache.drop(key)
