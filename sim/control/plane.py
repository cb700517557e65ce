"""Central's and the agents' own objects, joined without sockets. It counts what they send each other."""

from collections.abc import Iterable, Sequence

import numpy as np

from ...bloom import BloomFilter, GroupFib
from ...central.core import Central
from ...central.failover.monitor import BRIDGE_ROUNDS
from ...central.group.groups import Groups
from ...edge.group.designated import Designated
from ...edge.group.member import Member
from ...edge.hosts.lfib import MAX_ADDRESSES, LocalFib
from ...edge.hosts.ports import Limits, Port
from ...edge.hosts.publisher import Publisher
from ...edge.outbox import Outbox
from ...traffic import Sites
from ...wire.links import messages as m
from ...wire.links.link import encode
from .costs import FIRST_ADDRESS, VERSION, Cost, StandInSigner
from .traffic import host_ip, host_mac

_KEEPALIVE = m.EdgeKeepAlive(VERSION, FIRST_ADDRESS, ready=True, guests=2**30)
_ECHO = 8  # bytes


class Census:
    """Each switch's report and filter, once it has learned one MAC and one IP address for each host."""

    def __init__(self, sites: Sites, settings: m.Settings) -> None:
        self.names = sites.switches
        limits = Limits(port_addresses=MAX_ADDRESSES, tenant_addresses=MAX_ADDRESSES)
        order = np.argsort(sites.switch, kind="stable")
        self.reports = []
        for switch, hosts in enumerate(np.split(order, np.cumsum(np.bincount(sites.switch))[:-1])):
            if 2 * len(hosts) > MAX_ADDRESSES:
                raise ValueError(
                    f"the switch {self.names[switch]!r} has {len(hosts):,} hosts,"
                    f" and an edge can hold {MAX_ADDRESSES // 2:,}"
                )
            lfib, tenants = LocalFib(limits), sites.tenant[hosts].tolist()
            lfib.set_ports(Port("", tenant, tenant) for tenant in set(tenants))
            for host, tenant in zip(hosts.tolist(), tenants, strict=True):
                lfib.learn(lfib.ports[tenant], host_mac(host), 0)
                lfib.bind((tenant, host_mac(host)), host_ip(host))
            publisher = Publisher(FIRST_ADDRESS + switch, lfib, VERSION)
            publisher.publish(settings)
            self.reports.append(publisher.complete_report())
        self.filters = [BloomFilter.decode(report.advert.filter) for report in self.reports]


class Plane:
    """Edges are numbered as the trace's switches. Every link is up and under TLS, and no message is late."""

    def __init__(
        self, census: Census, settings: m.Settings, limit: int, groups: Groups, window: float
    ) -> None:
        self._signer = StandInSigner()
        self.central = Central(settings, limit, groups, window, self._signer)
        self.peers: list[tuple[int, ...]] = [()] * len(census.names)
        self.designated = np.arange(len(census.names))
        self.setup = Cost()
        self._census = census
        self._outbox = Outbox()
        addresses = [report.advert.edge for report in census.reports]
        self._members = {address: Member(address, self._outbox) for address in addresses}
        self._relays = {address: Designated(self._outbox) for address in addresses}
        self._assigned: dict[int, set[int]] = {}
        self._clock = 0.0
        self._last: tuple[m.Message | None, int] = None, 0
        for name, address, report in zip(census.names, addresses, census.reports, strict=True):
            key = self._signer.public_key
            hello = m.Hello(
                m.Identity(
                    name, address, address.to_bytes(6), address.to_bytes(8), key=key, revision=m.REVISION
                )
            )
            for message in (hello, self.central.hello(hello, 0), report, m.HeldGuests()):
                self.setup.central(self._size(message))
            self.central.from_agent(address, report)
        for _ in range(2):  # the second ends central's roll call
            self._push(self.setup)

    def push_groups(self, cost: Cost) -> dict[int, set[int]]:
        """Tells the edges of a regrouping. Returns the peers that have left each changed G-FIB."""
        before = self.peers.copy()
        self._push(cost)
        changes = enumerate(zip(before, self.peers, strict=True))
        return {edge: set(old) - set(new) for edge, (old, new) in changes if old != new}

    def on_demand(self, edge: int) -> list[int]:
        return [guest - FIRST_ADDRESS for guest in self.central.guests.on_demand(FIRST_ADDRESS + edge)]

    def grant(self, wishes: Sequence[tuple[int, int]], cost: Cost | None) -> None:
        """Gives edges guests, each in a message of its own; or, with no `cost` to count, all at once."""
        pairs = [(FIRST_ADDRESS + edge, FIRST_ADDRESS + guest) for edge, guest in wishes]
        for part in [pairs] if cost is None else ([pair] for pair in pairs):
            self.central.router.add_wishes(part)
            self._push(cost or Cost())
        for address in {address for address, _ in pairs}:
            self._list_peers(address)

    def drop(self, edge: int, guests: Iterable[int], cost: Cost) -> None:
        address, reports = FIRST_ADDRESS + edge, self._census.reports
        kept = self.central.guests.held[address].difference(FIRST_ADDRESS + guest for guest in guests)
        held = m.HeldGuests({guest: reports[guest - FIRST_ADDRESS].advert.version for guest in kept})
        cost.central(self._size(held))
        self.central.from_agent(address, held)
        self._list_peers(address)

    def keepalives(self) -> Cost:
        """For each second in which all edges have traffic. OpenFlow's echoes count too."""
        central, cost = self.central, Cost()
        rounds = len(self._members) / central.monitor.quiet
        cost.add(self.exchange(), rounds)
        cost.central(_ECHO, 2 * rounds / BRIDGE_ROUNDS)
        links = sum(len(member.silence) for member in self._members.values())
        cost.peer(self._size(m.PeerKeepAlive()), 2 * links / central.settings.keepalive)
        return cost

    def exchange(self) -> Cost:
        """A keep-alive in each direction."""
        cost = Cost()
        for message in (m.CentralKeepAlive(report_pace=self.central.monitor.report_pace), _KEEPALIVE):
            cost.central(self._size(message))
        return cost

    def host_change(self) -> Cost:
        """What it takes to spread one edge's new filter to its group and guests, on average."""
        total, cost = Cost(), Cost()
        for report in self._census.reports:
            address, advert = report.advert.edge, report.advert
            self._members[address].update(advert, confirm=False)
            self._relay(address, total)
            state = m.State((m.Report(advert, report.version, report.version, report.hosts[:1]),))
            change, is_relayed = (
                self._signer.seal(address, state),
                self._members[address].designated != address,
            )
            total.central(self._size(change))
            total.peer(self._size(change), is_relayed)
            total.central(self._size(_KEEPALIVE))  # with the new version
            total.central(self._size(m.CentralKeepAlive(is_answer=True)), not is_relayed)
        self.central.clib.changes.adverts.update(self._members)
        self._push(total)
        cost.add(total, 1 / len(self._members))
        return cost

    def _push(self, cost: Cost) -> None:
        central, outbox = self.central, self.central.outbox
        while True:
            self._clock += 1 + len(self._members)  # past any pause that central makes between pushes
            central.timers.expire(self._clock)
            central.settle(self._clock)
            for _, rules in outbox.bridges:
                cost.central(len(rules))
            for address, message in outbox.agents:
                cost.central(self._size(message))
                if isinstance(message, m.Assignment):
                    self._assign(address, message, cost)
                elif isinstance(message, m.GuestUpdate):
                    cost.peer(
                        self._size(m.GuestUpdate(message.advert)), len(set(message.holders) - {address})
                    )
            for address in outbox.barriers:
                central.pusher.preloaded(address)
            outbox.clear()
            if not central.pusher.is_due:
                return

    def _assign(self, address: int, assignment: m.Assignment, cost: Cost) -> None:
        edge, member = address - FIRST_ADDRESS, self._members[address]
        if assignment.settings.mode == "lazy":
            assigned = self._assigned[address] = {*assignment.group, *assignment.guests} - {address}
            if over := self.on_demand(edge)[max(assignment.settings.filters - len(assigned), 0) :]:
                self.drop(edge, over, cost)
            self._list_peers(address)
        member.assign(assignment)
        for relay in member.relays:
            member.linked(relay)
        self.designated[edge] = member.relays[0] - FIRST_ADDRESS
        self.central.wheel.heard(address, m.EdgeKeepAlive(designated=member.relays[0]))
        member.subscribe(self._census.reports[edge].advert)
        self._relay(address, cost)

    def _list_peers(self, address: int) -> None:
        peers = self._assigned[address].union(self.central.guests.on_demand(address))
        self.peers[address - FIRST_ADDRESS] = tuple(sorted(peer - FIRST_ADDRESS for peer in peers))

    def _relay(self, sender: int, cost: Cost) -> None:
        outbox = self._outbox
        for relay, unsigned in outbox.up:
            message = self._signer.seal(sender, unsigned)
            cost.peer(self._size(message), relay != sender)
            match message:
                case m.Subscribe(advert):
                    self._relays[relay].subscribe(advert)
                case m.Update(advert, confirm):
                    self._relays[relay].update(advert, confirm)
                case m.Unsubscribe():
                    self._relays[relay].unsubscribe(sender)
            for member, answer in outbox.down:
                cost.peer(self._size(answer), member != relay)
            outbox.down.clear()
        outbox.up.clear()

    def _size(self, message: m.Message) -> int:
        if message is not self._last[0]:  # one message often goes to many
            self._last = message, len(encode(message))
        return self._last[1]


class Gfibs:
    """Each edge's G-FIB, by the numbers of its peers. It follows the plane as that changes."""

    def __init__(self, census: Census, plane: Plane) -> None:
        self._filters, self._plane = census.filters, plane
        self._tenants = dict(enumerate(report.advert.tenants for report in census.reports))

    def __call__(self, edge: int) -> GroupFib[int]:
        filters = {peer: self._filters[peer] for peer in self._plane.peers[edge]}
        return GroupFib(filters, self._tenants, self._plane.on_demand(edge))
