import random

import pytest

from lazyctrl.central.failover.wheel import Failure, Fault
from lazyctrl.central.forwarding.answers import withdrawal
from lazyctrl.wire.links import messages as m
from support.centrals import Network
from support.overlay_parts import advert, drain, mac

GROUPS = (1, 2, 3), (4, 5, 6), (7, 8, 9)


def test_a_request_brings_the_far_edges_filter_once():
    network = Network(GROUPS)
    assert network.ask(1, 4) == [(1, m.GuestFilters((advert(4, 1, [4]),), names={4: "e4"}))]
    network.tick(silent=[1])
    assert network.ask(1, 4) == []


@pytest.mark.parametrize(
    "options",
    [{"filters": 0}, {"mode": "normal"}, {"old": [1]}, {"filters": 2}, {"capacities": {1: 2}}],
    ids=["plain groups", "normal mode", "an old agent", "the network's budget", "the edge's own"],
)
def test_no_filter_is_given_where_none_may_be_held(options):
    assert Network(GROUPS, **options).ask(1, 4) == []


def test_a_dropped_guest_makes_room():
    network = Network(GROUPS, filters=3)
    assert network.ask(1, 4) and not network.ask(1, 7)
    network.central.from_agent(1, m.HeldGuests())
    network.tick()
    assert network.ask(1, 7)


def test_an_update_goes_once_to_each_group_that_holds_it():
    network = Network(GROUPS)
    for edge in (5, 6, 7, 8, 9):
        network.ask(edge, 1)
    new = network.change(1, hosts=[99])
    assert network.sent() == [(4, m.GuestUpdate(new, (5, 6))), (7, m.GuestUpdate(new, (7, 8, 9)))]


def test_an_old_designated_switch_is_passed_by():
    network = Network(GROUPS, old=[4])
    for edge in (5, 6):
        network.ask(edge, 1)
    news = m.Adverts((network.change(1, hosts=[99]),))
    assert network.sent() == [(5, news), (6, news)]


def test_an_update_that_was_lost_is_found_by_the_digest_and_sent_again():
    network, held = Network(GROUPS), m.HeldGuests({1: 1})
    network.ask(5, 1)
    network.keepalive(5, guests=held.digest())
    assert network.sent() == []
    new = network.change(1, hosts=[99])
    network.sent()
    network.keepalive(5, guests=held.digest())
    assert network.sent() == [(5, m.GuestFilters(asks=True))]
    network.central.from_agent(5, held)
    assert network.sent() == [(5, m.GuestFilters((new,), names={1: "e1"}))]


def test_an_edge_whose_agent_is_dead_is_nobodys_guest():
    network = Network(GROUPS)
    network.ask(5, 1)
    network.central.wheel.failures = {Failure(Fault.AGENT, 1)}
    network.central.guests.tick(network.now)
    assert network.sent() == [(5, m.GuestFilters(dropped=(1,)))]
    assert network.ask(6, 1) == []


def test_an_old_peer_that_an_edge_has_talked_to_stays_as_its_guest_and_the_others_hosts_are_preloaded():
    network = Network(GROUPS)
    central = network.central
    central.measurements.add({1: {2: 5}}, local=True)
    central.assigner.regroup([["e1", "e4", "e5"], ["e2", "e3", "e6"], ["e7", "e8", "e9"]], {}, network.now)
    told = dict(network.sent(1) + network.sent(2))
    (preloaded,) = [data for edge, data in central.outbox.bridges if edge == 1]
    assert (told[1].kept, told[1].names[2], central.guests.on_demand(1)) == ((2,), "e2", [2])
    assert mac(3) in preloaded and mac(2) not in preloaded


def withdrawn(network):
    network.sent()
    return sorted(
        edge for edge, data in drain(network.central.outbox.bridges) if data == withdrawal(1, mac(1))
    )


@pytest.mark.parametrize(
    ("options", "bridges"),
    [
        ({}, []),
        ({"old": [5]}, [5]),
        ({"filters": 0}, [*range(1, 10)]),
        ({"policy": (m.Policy("central"),)}, [*range(1, 10)]),
    ],
)
def test_rules_for_a_host_that_has_left_are_deleted_where_no_bounce_will_mend_them(options, bridges):
    network = Network(GROUPS, **options)
    network.change(1, gone=[1])
    assert withdrawn(network) == bridges


def test_they_are_deleted_everywhere_if_the_switch_that_it_left_dies_soon_after():
    network = Network(GROUPS)
    network.change(1, gone=[1])
    assert withdrawn(network) == []
    network.keepalive(1, switch_down=True)
    for _ in range(3):
        network.tick(e1={"switch_down": True})
    assert withdrawn(network) == [*range(1, 10)]


@pytest.mark.parametrize("seed", range(5))
def test_centrals_digest_is_that_of_the_guests_that_it_has_sent(seed):
    rng, network, held = random.Random(seed), Network(GROUPS), {}
    for _ in range(60):
        guest, draw = rng.randint(4, 9), rng.random()
        if draw < 0.4:
            network.central.router.add_wishes([(1, guest)])
        elif draw < 0.8:
            network.change(guest, hosts=[rng.randint(100, 999)])
        else:
            held.pop(guest, None)
            network.central.from_agent(1, m.HeldGuests(held))
        held |= {
            one.edge: one.version for _, message in network.sent() for one in getattr(message, "adverts", ())
        }
        network.keepalive(1, guests=m.HeldGuests(held).digest())
        assert network.sent() == []
