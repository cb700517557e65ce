"""Routers, floating IPs and security groups, as they are declared."""

import contextlib
import ipaddress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lazyctrl.central.networks.catalog import Catalog
from lazyctrl.central.networks.views import exported
from lazyctrl.wire.addresses import alias_of
from support.networks.records import WEB, applied, catalog_of

DB = {"name": "db", "subnets": ["10.2.0.0/24"]}
PUBLIC = {"name": "public", "subnets": ["203.0.113.0/29", "2001:db8::/64"], "external": True}
ROUTER = {"name": "r", "networks": ["web", "db"], "external": "public"}
PORT = {"name": "web1", "network": "web", "security_groups": ["g"]}
FLOATING = {"name": "f", "network": "public", "port": "web1"}


def site():
    groups = [{"name": "g", "rules": [{"direction": "in", "remote": "h"}]}, {"name": "h"}]
    return catalog_of(
        [WEB, DB, PUBLIC], [PORT], router=[ROUTER], security_group=groups, floating_ip=[FLOATING]
    )


def colliding_hops():
    seen = {}
    for ip in ipaddress.ip_network("fd00:1::/112").hosts():
        if (other := seen.setdefault(alias_of(ip.packed), ip)) != ip:
            return [{"to": f"fd0{n}::/16", "via": str(one)} for n, one in ((7, ip), (8, other))]
    raise AssertionError


def rules(**rule):
    return {"security_group": [{"name": "g", "rules": [{"direction": "in", **rule}]}]}


def test_addresses_outside_are_allocated_once_and_an_export_gives_the_same_catalog():
    catalog = site()
    router, floating = catalog.routers["r"], catalog.floating_ips["f"]
    assert (router.ips, floating.ip, floating.port_ip) == (
        ("203.0.113.2", "2001:db8::2"),
        "203.0.113.3",
        "10.1.0.2",
    )
    assert not len(applied(catalog, router=[ROUTER], floating_ip=[FLOATING]))
    document = exported(catalog.whole())
    again = catalog_of(document.pop("network"), document.pop("port"), **document)
    assert exported(again.whole()) == exported(catalog.whole()) and again.routers == catalog.routers


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"router": [{"name": "r2", "networks": ["db"]}]}, "network 'db' is on router 'r'"),
        ({"router": [ROUTER | {"networks": []}]}, "needs a network"),
        ({"router": [ROUTER | {"networks": ["web", "nope"]}]}, "there is no network 'nope'"),
        ({"router": [ROUTER | {"networks": ["web", "public"]}]}, "name it under 'external'"),
        ({"router": [ROUTER | {"external": "db"}]}, "does not have external = true"),
        ({"router": [ROUTER | {"ips": ["203.0.113.3"]}]}, "203.0.113.3 belongs to"),
        ({"router": [ROUTER | {"ips": ["203.0.113.1"]}]}, "the network's gateway"),
        ({"router": [ROUTER | {"ips": ["2001:db8::9"]}]}, "floating IP 'f': router 'r' has no IPv4 address"),
        (
            {"router": [{"name": "r", "networks": ["web"]}]},
            "needs a router whose external network is 'public'",
        ),
        ({"router": [{"name": "r", "networks": ["web"], "gateways": ["e1"]}]}, "'gateways' needs 'external'"),
        ({"router": [ROUTER | {"routes": [{"to": "::/0", "via": "10.1.0.5"}]}]}, "one is IPv4"),
        (
            {"router": [ROUTER | {"routes": [{"to": "0.0.0.0/0", "via": "10.9.0.5"}]}]},
            "on one of its networks",
        ),
        (
            {"router": [ROUTER | {"routes": [{"to": "0.0.0.0/0", "via": "10.1.0.1"}]}]},
            "no other host's address",
        ),
        (
            {"router": [ROUTER | {"routes": [{"to": "10.2.0.0/24", "via": "10.1.0.5"}]}]},
            "one of its own subnets",
        ),
        ({"router": [ROUTER | {"routes": ["10.9.0.0/16"]}]}, "not a table such as"),
        ({"router": [ROUTER | {"routes": colliding_hops()}]}, "the same hash"),
        ({"networks": [DB | {"subnets": ["10.0.0.0/8"]}]}, "router 'r': .* overlap"),
        (
            {
                "networks": [DB | {"dhcp": False}],
                "ports": [{"name": "p", "network": "db", "ips": "10.2.0.1"}],
            },
            "router 'r'",
        ),
        ({"networks": [WEB | {"external": True}]}, "still has 1 ports"),
        ({"ports": [{"name": "p", "network": "public"}]}, "use a floating IP"),
        ({"ports": [PORT | {"security_groups": ["nope"]}]}, "there is no security group 'nope'"),
        ({"ports": [PORT | {"ips": ["fd00:1::9"]}]}, "floating IP 'f': port 'web1' has no IPv4 address"),
        ({"floating_ip": [FLOATING | {"name": "f2"}]}, "already has the floating IP 'f'"),
        ({"floating_ip": [FLOATING | {"port_ip": "10.1.0.77"}]}, "does not have 10.1.0.77"),
        ({"floating_ip": [{"name": f"f{n}", "network": "public"} for n in range(4)]}, "no free IPv4 address"),
        ({"delete": ["db"]}, "router 'r': it still needs network 'db'"),
        ({"delete": ["r"]}, "floating IP 'f'"),
        ({"delete": ["g"]}, "still has 1 ports, such as 'web1'"),
        ({"delete": ["h"]}, "security group 'g': it still needs security group 'h'"),
        ({"security_group": [{"name": "10.0.0.1"}]}, "would take it for a prefix"),
        (rules(direction="ingress"), 'neither "in" nor "out"'),
        (rules(port=80), "needs the protocol"),
        (rules(protocol="tcp", port="90-80"), "not a port from 1"),
        (rules(protocol="gre"), "or a number up to 255"),
        (rules(remote="10.0.0.1/8"), "is it 10.0.0.0/8"),
        (rules(remote="10.0.0.256"), "not a prefix"),
        (rules(remote="nope"), "there is no security group 'nope'"),
        (rules(ports=80), "is it 'port'"),
    ],
)
def test_what_cannot_work_is_refused_with_its_cause_and_changes_nothing(change, cause):
    catalog = site()
    before = catalog.whole()
    with pytest.raises(ValueError, match=cause):
        applied(catalog, **change)
    assert catalog.whole() == before


def test_a_floating_ip_follows_its_ports_address_and_outlasts_the_port():
    catalog = site()
    applied(catalog, ports=[PORT | {"ips": ["10.1.0.9"]}])
    assert catalog.floating_ips["f"].port_ip == "10.1.0.9"
    applied(catalog, delete=["web1"])
    assert (catalog.floating_ips["f"].port, catalog.floating_ips["f"].ip) == ("", "203.0.113.3")


def test_a_floating_ip_needs_its_network_named_only_where_that_is_open():
    catalog = site()
    applied(catalog, floating_ip=[{"name": "spare"}])
    applied(
        catalog, [PUBLIC | {"name": "other"}], floating_ip=[{"name": "spare"}, {"name": "f", "port": "web1"}]
    )
    assert {one.network for one in catalog.floating_ips.values()} == {"public"}
    with pytest.raises(ValueError, match="since there are 2 external ones"):
        applied(catalog, floating_ip=[{"name": "third"}])


def test_a_rule_has_one_spelling():
    catalog = site()
    applied(
        catalog,
        security_group=[{"name": "g", "rules": {"protocol": 6, "port": " 80 : 90", "remote": "FD00:0::1"}}],
    )
    assert str(catalog.security_groups["g"].rules[0]) == "in tcp 80-90 from fd00::1/128"


PORTS = st.dictionaries(
    st.sampled_from("abcd"),
    st.tuples(st.sampled_from([2, 3, 127, 128, 254]), st.sets(st.sampled_from("gh"))),
    max_size=4,
)


@given(st.lists(st.tuples(PORTS, st.sets(st.sampled_from("abcd"), max_size=1)), max_size=6))
def test_the_rows_are_exactly_the_members_also_when_the_log_is_read_again(steps):
    catalog, changes = site(), []
    changes.append(catalog.whole())
    for ports, gone in steps:
        entries = [
            {"name": name, "network": "db", "ips": [f"10.2.0.{host}"], "security_groups": sorted(groups)}
            for name, (host, groups) in ports.items()
        ]
        with contextlib.suppress(ValueError):
            changes.append(applied(catalog, ports=entries, delete=gone))
    held = {
        (group, network, str(ipaddress.ip_address(row) + bit))
        for (group, network), rows in catalog.rows.items()
        for row, bits in rows.items()
        for bit in range(128)
        if bits >> bit & 1
    }
    ports = catalog.ports.values()
    assert held == {
        (group, port.network, ip) for port in ports for group in port.security_groups for ip in port.ips
    }
    assert Catalog(changes).rows == catalog.rows


WORDS = st.sampled_from(
    ["web", "db", "public", "g", "in", "tcp", "80", "1-9", "10.1.0.9", "203.0.113.5", "::/0", ""]
)
SCALARS = WORDS | st.text(max_size=5) | st.integers() | st.booleans() | st.floats() | st.none()
TABLES = st.dictionaries(
    st.sampled_from(["direction", "protocol", "port", "remote", "to", "via"]), SCALARS | st.just([])
)
KEYS = [
    "networks",
    "routes",
    "external",
    "nat",
    "ips",
    "mac",
    "gateways",
    "rules",
    "network",
    "ip",
    "port",
    "port_ip",
]


@given(
    st.sampled_from([("router", ROUTER), ("floating_ip", FLOATING), ("security_group", {"name": "g"})]),
    st.dictionaries(
        st.sampled_from(KEYS), SCALARS | TABLES | st.lists(SCALARS | TABLES, max_size=2), max_size=2
    ),
)
def test_any_values_are_declared_or_refused_with_a_cause(base, keys):
    catalog = site()
    with contextlib.suppress(ValueError):
        applied(catalog, **{base[0]: [base[1] | keys]})
    assert len(catalog) == 8
