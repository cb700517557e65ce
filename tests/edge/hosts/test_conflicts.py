import random

import pytest

from lazyctrl.edge.core import Edge
from lazyctrl.edge.hosts import conflicts as limits
from lazyctrl.edge.hosts.ports import Limits, Port
from lazyctrl.wire.addresses import pack_addresses
from lazyctrl.wire.layout import Context, Reason
from lazyctrl.wire.links import messages as m
from support.overlay_parts import advert, drain, mac

HOST = 1, mac(1)
LEARNING, DECLARING = Port("p", 1, 1), Port("p", 1, 1, mac(1))
LOCKED = DECLARING._replace(lock=())


class Group:
    """Edges 1, 2 and so on, each with one port, whose filters all match the host. There is no central."""

    def __init__(self, *ports):
        self.now, self.edges = 100.0, {}
        members = tuple(range(1, len(ports) + 1))
        for address, port in enumerate(ports, 1):
            edge = self.edges[address] = Edge(address, Limits(), 1)
            adverts = tuple(advert(other, 2**60, hosts=(1,)) for other in members)
            edge.configure(m.Assignment(m.Settings(), members, adverts=adverts), 0)
            edge.configure(m.Roster(pack_addresses(members), complete=True), 0)
            edge.set_ports([port], 0)
        self.deliver()

    def speak(self, address, vlan=0):
        tag = b"\x81\x00" + vlan.to_bytes(2) if vlan else b""
        self.edges[address].packet(
            Context(1, 1, Reason.NEW_SOURCE), mac(9) + mac(1) + tag + bytes(50), self.now
        )
        self.deliver()

    def wait(self, seconds, silent=()):
        for _ in range(seconds):
            self.now += 1
            for address in self.edges.keys() - silent:
                self.edges[address].learner.tick(self.now)
            self.deliver()

    def deliver(self):
        for _ in range(20):
            for edge in self.edges.values():
                edge.settle(self.now)
            sent = [(at, one) for at, edge in self.edges.items() for one in drain(edge.outbox.datagrams)]
            if not sent:
                return
            for sender, (signal, targets, _) in sent:
                for target in targets:
                    self.edges[target].signal(sender, signal, self.now)
        pytest.fail("the signals do not come to an end")

    def holders(self):
        return {address for address, edge in self.edges.items() if HOST in edge.lfib.hosts}

    def sharers_at(self, address):
        return set(self.edges[address].conflicts.sharers.get(HOST, ()))


@pytest.mark.parametrize(
    ("first", "second", "vlan", "holders"),
    [
        (LEARNING, LEARNING, 0, {2}),
        (LEARNING, DECLARING, 0, {2}),
        (LOCKED, DECLARING, 0, {2}),
        (LEARNING, LEARNING, 20, {1, 2}),
        (DECLARING, LEARNING, 0, {1, 2}),
        (LOCKED, LEARNING, 0, {1}),
        (LOCKED, LEARNING, 20, {1}),
    ],
)
def test_who_holds_an_address_once_a_second_port_has_used_it(first, second, vlan, holders):
    group = Group(first, LEARNING, LEARNING)
    group.speak(1)
    group.edges[2].set_ports([second], group.now)
    group.deliver()
    group.speak(2, vlan)
    assert (group.holders(), group.sharers_at(3)) == (holders, holders if len(holders) > 1 else set())


def test_a_bar_stands_while_the_locked_port_does_and_then_lapses():
    group = Group(LOCKED, LEARNING)
    group.speak(2)
    for _ in range(3):
        group.wait(100)
        assert group.edges[2].conflicts.is_barred(HOST, group.now)
        group.deliver()
    group.edges[1].set_ports([], group.now)
    for _ in range(2):
        group.speak(2)
        group.wait(2)
    assert group.holders() == {2}


def test_sharing_goes_on_by_itself_and_ends_with_a_holders_silence():
    group = Group(LEARNING, LEARNING, LEARNING)
    group.speak(1, 10)
    group.speak(2, 20)
    group.wait(3 * int(limits.LEASE))
    assert group.sharers_at(3) == {1, 2}
    group.edges[2].learner.host_idle(HOST, 1)
    group.deliver()
    assert (group.holders(), [group.sharers_at(address) for address in (1, 2, 3)]) == ({1}, [set()] * 3)


def test_a_tenant_shares_no_more_addresses_than_its_limit_and_another_has_its_own():
    conflicts = Group(LEARNING).edges[1].conflicts
    assert sum(conflicts.add_sharer((1, mac(n)), 2, 0) for n in range(1000)) == limits.MAX_SHARED
    assert conflicts.add_sharer((2, mac(1)), 2, 0)


def test_whoever_speaks_and_in_any_order_all_edges_send_to_all_holders():
    for seed in range(200):
        rng = random.Random(seed)
        ports = [rng.choice((LEARNING, LEARNING, DECLARING, LOCKED)) for _ in range(4)]
        group = Group(*ports)
        for _ in range(12):
            group.speak(speaker := rng.randint(1, 4), rng.choice((0, 0, 10)))
            group.wait(rng.choice((0, 0, 1, 20)))
            if ports[speaker - 1] != LEARNING or LOCKED not in ports:
                assert speaker in group.holders(), seed
        group.wait(2 * int(limits.LEASE))
        holders = group.holders()
        assert holders, seed
        for address in group.edges:
            assert group.sharers_at(address) == (holders - {address} if len(holders) > 1 else set()), seed
