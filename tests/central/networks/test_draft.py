import ipaddress
from collections import Counter

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lazyctrl.central.hosts.clib import Clib
from lazyctrl.central.networks.catalog import FIRST_TENANT, Catalog
from lazyctrl.central.networks.views import exported
from lazyctrl.wire.addresses import mac_of
from lazyctrl.wire.links import messages as m
from support.networks.records import MAC, WEB, applied, catalog_of
from support.overlay_parts import advert

SMALL = {"name": "web", "subnets": ["10.1.0.0/29"]}


def ports(*names, **keys):
    return [{"name": name, "network": "web", **keys} for name in names]


def reporting(tenant, mac, ip=None, learned=False):
    ips = (ipaddress.ip_address(ip).packed,) if ip else ()
    host = m.Host(tenant, mac_of(mac), ips, standing=m.Standing(learned))
    (clib := Clib()).apply(m.Report(advert(4, tenants=(tenant,)), 1, None, (host,)))
    return clib


def test_a_port_gets_an_address_of_each_family_and_keeps_them():
    catalog = catalog_of(ports=ports("a"))
    assert catalog.ports["a"].ips == ("10.1.0.2", "fd00:1::2")
    assert len(applied(catalog, [WEB], ports("a"))) == 0


def test_an_address_that_a_later_entry_names_is_not_allocated_to_an_earlier_one():
    catalog = catalog_of([SMALL], ports("a") + ports("b", ips=["10.1.0.2"]))
    assert catalog.ports["a"].ips == ("10.1.0.3",)


def test_two_ports_can_swap_their_addresses():
    catalog = catalog_of([SMALL], ports("a", "b"))
    applied(catalog, ports=ports("a", ips="10.1.0.3") + ports("b", ips="10.1.0.2"))
    assert [catalog.holder("web", f"10.1.0.{last}") for last in (2, 3)] == ["b", "a"]


def test_reserved_addresses_gateways_and_those_that_hosts_use_are_not_allocated():
    catalog = catalog_of([SMALL | {"tenant": 7, "reserved": ["10.1.0.2-10.1.0.3"], "gateways": ["10.1.0.6"]}])
    clib = reporting(7, MAC, "10.1.0.4", learned=True)
    assert applied(catalog, ports=ports("a"), clib=clib).ports[0].ips == ("10.1.0.5",)
    with pytest.raises(ValueError, match="port 'b': network 'web' has no free IPv4 address"):
        applied(catalog, ports=ports("b"), clib=clib)


def test_a_vast_reserved_range_is_stepped_over():
    catalog = catalog_of([WEB | {"reserved": ["fd00:1::/65"]}], ports("a"))
    assert catalog.ports["a"].ips[1] == "fd00:1:0:0:8000::"


def test_a_freed_address_is_the_last_to_be_used_again():
    catalog = catalog_of([SMALL], ports("a"))
    applied(catalog, delete=["a"])
    given = [applied(catalog, ports=ports(name)).ports[0].ips[0] for name in "bcdef"]
    assert given == [f"10.1.0.{last}" for last in (3, 4, 5, 6, 2)]


def test_no_tenant_is_allocated_twice_nor_one_that_hosts_use():
    catalog = catalog_of()
    applied(catalog, delete=["web"])
    applied(catalog, [WEB], clib=reporting(FIRST_TENANT + 1, MAC))
    assert catalog.networks["web"].tenant == FIRST_TENANT + 2


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"ports": ports("b", ips="10.1.0.2")}, "port 'b': 10.1.0.2 belongs to port 'a'"),
        ({"ports": ports("b", ips="10.1.0.2") + ports("a")}, "port 'b': 10.1.0.2 belongs to port 'a'"),
        ({"ports": ports("b", mac=MAC)}, "belongs to port 'a'"),
        ({"ports": ports("b", ips="10.2.0.2")}, "outside 10.1.0.0/29"),
        ({"ports": ports("b", ips="10.1.0.7")}, "no host's address"),
        ({"ports": ports("b", ips="10.1.0.1")}, "router"),
        ({"ports": [{"name": "b", "network": "wbe"}]}, "port 'b': there is no network 'wbe'"),
        ({"networks": [{"name": "db", "subnets": "10.2.0.0/24", "tenant": 7}]}, "belongs to network 'web'"),
        ({"networks": [SMALL | {"subnets": "10.2.0.0/24"}]}, "its port 'a' would no longer fit"),
        (
            {"networks": [SMALL | {"subnets": "10.2.0.0/24"}], "ports": ports("a")},
            "in use on e4, and it would lose",
        ),
        ({"delete": ["web"]}, "network 'web': it still has 1 ports, such as 'a'"),
        ({"delete": ["a"]}, "port 'a': it is in use on e4"),
    ],
)
def test_a_change_that_cannot_be_is_refused_and_changes_nothing(change, cause):
    catalog = catalog_of([SMALL | {"tenant": 7}], ports("a", mac=MAC))
    before = catalog.whole()
    with pytest.raises(ValueError, match=cause):
        applied(catalog, clib=reporting(7, MAC), **change)
    assert catalog.whole() == before


def test_force_deletes_a_port_that_is_in_use():
    catalog = catalog_of([SMALL | {"tenant": 7}], ports("a", mac=MAC))
    applied(catalog, clib=reporting(7, MAC), delete=["a", "web"], force=True)
    assert len(catalog) == 0


NETWORKS = st.fixed_dictionaries(
    {
        "name": st.sampled_from("xy"),
        "subnets": st.lists(st.sampled_from(["10.1.0.0/29", "10.2.0.0/30", "fd00::/126"]), min_size=1),
    },
    optional={"tenant": st.sampled_from([7, FIRST_TENANT]), "dhcp": st.booleans()},
)
PORTS = st.fixed_dictionaries(
    {"name": st.sampled_from("abcde"), "network": st.sampled_from("xxy")},
    optional={"ips": st.lists(st.sampled_from(["10.1.0.2", "10.1.0.3", "fd00::2"]), max_size=1)},
)
STEPS = st.tuples(
    st.lists(NETWORKS, max_size=1), st.lists(PORTS, max_size=3), st.sets(st.sampled_from("abcx"), max_size=1)
)


@settings(max_examples=300)
@given(st.lists(STEPS, max_size=12))
def test_after_any_changes_nothing_is_given_twice_and_the_export_declares_the_same(steps):
    catalog = catalog_of([{"name": "x", "subnets": "10.1.0.0/29"}])
    for networks, entries, delete in steps:
        try:
            applied(catalog, networks, entries, delete=delete)
        except ValueError:
            continue
        assert len(applied(catalog, networks, entries)) == 0
        held = [(one.network, address) for one in catalog.ports.values() for address in (one.mac, *one.ips)]
        assert max(Counter(held + [one.tenant for one in catalog.networks.values()]).values(), default=1) == 1
        document, copy = exported(catalog.whole()), Catalog()
        applied(copy, document["network"], document["port"])
        assert (copy.networks, copy.ports) == (catalog.networks, catalog.ports)
