import msgspec
import pytest

from lazyctrl.bloom import mac_key
from lazyctrl.edge import saved_state
from lazyctrl.edge.core import Edge
from lazyctrl.edge.group.guests import LIFETIME, LIFETIME_WHEN_FULL
from lazyctrl.edge.hosts.ports import Limits
from lazyctrl.wire.addresses import pack_addresses
from lazyctrl.wire.links import messages as m
from lazyctrl.wire.tls.signer import Signer
from support.overlay_parts import advert, drain, mac


class Checksums(Signer):
    signs = True

    def sign(self, text):
        return b"central" + text

    def verify(self, key, text, signature):
        return signature == key + text


def holding(*guests, budget=1000):
    edge = Edge(1, Limits(), 100, Checksums())
    edge.from_central(m.Welcome(quiet=5, key=b"central"), 0)
    edge.from_central(m.Assignment(m.Settings(filters=budget), (1, 2)), 0)
    edge.from_central(m.Roster(pack_addresses(range(1, 10)), complete=True), 0)
    edge.outbox.clear()
    edge.from_central(m.GuestFilters(tuple(advert(guest, 1, [guest]) for guest in guests)), 0)
    return edge


def lists(edge):
    return [one.versions for one in drain(edge.outbox.central) if isinstance(one, m.HeldGuests)]


def pass_time(edge, seconds, using=(), central=True):
    for now in range(0, int(seconds), 10):
        if central:
            edge.from_central(m.CentralKeepAlive(), now)
        edge.cache.add_flows(dict.fromkeys(using, 1))
        edge.tick(now)


def test_a_guests_hosts_are_found_like_the_groups():
    edge = holding(7)
    assert (edge.filters.gfib.lookup(mac_key(1, mac(7))), lists(edge)) == ((7,), [])


def test_only_the_filters_of_edges_that_have_the_tenant_are_tested():
    edge, everything = holding(), bytes((1, 1, 255))
    edge.from_central(m.GuestFilters((m.Advert(7, 1, everything, (1,)), m.Advert(8, 1, everything, (2,)))), 0)
    assert [edge.filters.gfib.lookup(mac_key(tenant, mac(9))) for tenant in (1, 2, 3)] == [(7,), (8,), ()]


def test_what_is_over_the_budget_is_refused_and_central_is_told():
    assert lists(holding(7, 8, 9, budget=3)) == [{7: 1, 8: 1}]


@pytest.mark.parametrize(("budget", "lifetime"), [(1000, LIFETIME), (3, LIFETIME_WHEN_FULL)])
def test_a_guest_that_is_not_used_is_dropped(budget, lifetime):
    edge = holding(7, 8, budget=budget)
    pass_time(edge, lifetime, using=[8])
    assert lists(edge) == []
    edge = holding(7, 8, budget=budget)
    pass_time(edge, lifetime + 20, using=[8])
    assert (lists(edge), set(edge.filters.gfib.filters)) == ([{8: 1}], {8})


def test_a_peer_that_is_to_be_kept_is_never_without_its_filter():
    edge = holding()
    edge.filters.take([advert(2)], 0)
    edge.from_central(m.Assignment(m.Settings(filters=9), (1, 3), names={2: "e2"}, kept=(2,)), 1)
    assert (edge.filters.on_demand, set(edge.filters.gfib.filters)) == ({2}, {2})
    edge.from_central(m.Assignment(m.Settings(filters=9), (1, 4)), 2)
    assert edge.guests.status() == {"guests_on_demand": ["e2"]}


def test_none_is_dropped_while_central_is_away():
    edge = holding(7, 8, budget=3)
    edge.control.lost()
    pass_time(edge, 2 * LIFETIME, central=False)
    assert edge.filters.on_demand == {7, 8}


@pytest.mark.parametrize(
    "message",
    [
        m.Assignment(m.Settings(), (1, 2)),
        m.Roster(pack_addresses([1, 2]), complete=True),
        m.GuestFilters(dropped=(7,)),
    ],
    ids=["a central that gives none", "a forgotten edge", "a dead one"],
)
def test_a_guest_that_would_go_stale_is_dropped(message):
    edge = holding(7)
    edge.from_central(message, 1)
    assert edge.filters.gfib.filters == {}


def test_a_designated_switch_passes_an_update_on_and_takes_it_itself():
    edge, signed = holding(7), Checksums().signed(advert(7, 2, [70]))
    edge.from_central(m.GuestUpdate(signed, (1, 2)), 1)
    edge.settle(1)
    assert (2, m.GuestUpdate(signed)) in edge.outbox.down
    assert edge.filters.gfib.lookup(mac_key(1, mac(70))) == (7,)


def test_a_guests_advert_that_the_designated_switch_has_altered_is_passed_over():
    edge, signed = holding(7), Checksums().signed(advert(7, 2, [70]))
    edge.peering.from_relay(2, m.GuestUpdate(msgspec.structs.replace(signed, filter=bytes((1, 1, 255)))), 1)
    assert (edge.filters.adverts[7].version, edge.counts["forgeries"]) == (1, 1)


def test_guests_outlast_a_restart_without_central():
    edge, again = holding(7), Edge(1, Limits(), 200)
    data = saved_state.snapshot(edge, edge.config.assignment, b"")
    saved_state.restore(again, msgspec.json.decode(data, type=saved_state.Saved), [], 0)
    assert (again.filters.on_demand, again.filters.adverts) == ({7}, edge.filters.adverts)
