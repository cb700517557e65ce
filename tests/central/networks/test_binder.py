"""Central's binder and an edge's bindings, with the messages between them."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lazyctrl.central.networks.catalog import Catalog, id_of
from lazyctrl.edge.hosts.ports import Plug
from lazyctrl.wire.links.networks import Request
from support.networks.records import WEB, catalog_of
from support.networks.world import World

PORT = {"name": "web1", "network": "web"}


def own(name="c", number=1, network="web", **request):
    return Plug(name, number, name, request=Request(network, **request))


@pytest.mark.parametrize("name", ["web1", id_of("web1"), id_of("web1").upper()])
def test_an_interface_follows_its_ports_record_from_before_that_is_declared(name):
    world = World(catalog_of())
    world.plug(1, Plug("tap", 1, name))
    assert "no port is declared" in world.warnings(1)
    for ip in ("10.1.0.11", "10.1.0.12"):
        world.declare(ports=[PORT | {"ips": ip}])
        assert world.bound(1)["tap"].ips == (ip,)
    assert world.edges[1].lfib.ports[1].lock == (bytes((10, 1, 0, 12)),)
    world.declare(delete=["web1"])
    assert (world.bound(1), world.edges[1].lfib.ports) == ({}, {})


def test_an_edge_hears_nothing_of_ports_elsewhere():
    world = World(catalog_of(ports=[PORT]))
    world.plug(1, Plug("tap", 1, "web1"))
    world.settle()
    before = world.messages
    world.declare(ports=[{"name": f"p{number}", "network": "web"} for number in range(100)])
    world.settle()
    assert world.messages == before


@pytest.mark.parametrize(
    ("network", "port", "cause"),
    [
        ({"edges": ["e2", "rack*"]}, {}, "does not allow the edge e1"),
        ({}, {"edges": "e[2-9]"}, "not for the edge e1"),
    ],
)
def test_an_edge_binds_only_what_allows_it_and_loses_what_no_longer_does(network, port, cause):
    world = World(catalog_of(ports=[PORT]))
    for edge in (1, 2):
        world.plug(edge, Plug("tap", 1, "web1"))
    assert world.bound(1)
    world.declare(networks=[WEB | network], ports=[PORT | port])
    assert (world.bound(1), list(world.bound(2))) == ({}, ["tap"])
    assert cause in world.warnings(1)


def test_an_edge_creates_ports_only_for_itself_and_only_where_it_is_allowed():
    world = World(catalog_of([WEB | {"edges": ["e1"]}]))
    for edge in (1, 2):
        world.plug(edge, own())
    assert "does not allow the edge e2" in world.warnings(2)
    assert [(one.name, one.owner) for one in world.catalog.ports.values()] == [("e1/c", "e1")]
    world.declare(networks=[WEB])
    world.plug(2, Plug("tap", 2, "e1/c"), own("d", ips=world.catalog.ports["e1/c"].ips))
    assert "'e1/c' is not for the edge e2" in world.warnings(
        2
    ) and "belongs to port 'e1/c'" in world.warnings(2)


def test_an_edge_cannot_take_over_an_operators_port_by_its_name():
    world = World(catalog_of(ports=[PORT | {"name": "e1/c"}]))
    before = world.catalog.whole()
    world.plug(1, own())
    assert "another port named" in world.warnings(1)
    assert world.catalog.whole() == before


def test_a_central_that_has_lost_its_store_cuts_no_port_off_and_gives_each_its_addresses_again():
    world = World(catalog_of(ports=[PORT]))
    world.plug(1, Plug("tap", 1, "web1"), own(number=2))
    before, world.catalog = world.bound(1), Catalog()
    world.binder.set_catalog(world.catalog, is_blank=True)
    world.reconnect(1)
    assert world.bound(1) == before
    world.declare(networks=[WEB], ports=[PORT])
    assert world.bound(1) == before


STEPS = st.one_of(
    st.tuples(st.sampled_from(["send", "hear", "take", "reconnect"]), st.sampled_from([1, 2])),
    st.tuples(st.sampled_from(["store", "tell"])),
    st.tuples(
        st.just("plug"),
        st.sampled_from([1, 2]),
        st.dictionaries(st.sampled_from("abc"), st.sampled_from(["web", "db", "none"])),
    ),
)


@settings(max_examples=200)
@given(st.lists(STEPS, max_size=30))
def test_however_messages_are_delayed_or_lost_with_links_just_the_wanted_ports_remain(steps):
    world, wanted = World(catalog_of([WEB, {"name": "db", "subnets": "10.2.0.0/28"}])), {1: {}, 2: {}}
    for action, *arguments in steps:
        if action == "plug":
            edge, wanted[edge] = arguments
            world.plug(edge, *(own(name, ord(name), network) for name, network in wanted[edge].items()))
        else:
            getattr(world, action)(*arguments)
    bound = {port.name: port for edge in (1, 2) for port in world.bound(edge).values()}
    assert bound == world.catalog.ports
    assert {name: port.network for name, port in bound.items()} == {
        f"e{edge}/{name}": network
        for edge in wanted
        for name, network in wanted[edge].items()
        if network != "none"
    }
