import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lazyctrl.central.networks.catalog import KINDS
from lazyctrl.central.networks.entries import read_document, read_entry
from support.networks.records import WEB, catalog_of

PORT = {"name": "web1", "network": "web"}


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"subnets": ["10.1.0.1/24"]}, r"subnets: 10.1.0.1/24 has bits set .* is it 10.1.0.0/24\?"),
        ({"subnets": ["10.1.0.0"]}, "not a prefix"),
        ({"subnets": ["10.1.0.0/31"]}, "no room"),
        ({"subnets": ["224.0.0.0/24"]}, "not a range of ordinary"),
        ({"subnets": ["fe80::/64"]}, "not a range of ordinary"),
        ({"subnets": ["::ffff:10.0.0.0/120"]}, "not a range of ordinary"),
        ({"subnets": []}, "needs a subnet"),
        ({"subnets": ["10.1.0.0/16", "10.1.2.0/24"]}, "overlap"),
        ({"subnet": "10.1.0.0/24"}, "no key 'subnet'; is it 'subnets'"),
        ({"tenant": 0}, "tenant: 0 is not a whole number from 1"),
        ({"tenant": True}, "not a whole number"),
        ({"dhcp": "no"}, "neither true nor false"),
        ({"gateways": ["10.2.0.1"]}, "in none of its subnets"),
        ({"reserved": ["10.1.0.9-10.1.0.3"]}, "FIRST-LAST"),
        ({"domain": "a;reboot"}, "letters, digits and dashes"),
        ({"mtu": 1000}, "IPv6 needs at least 1280"),
    ],
)
def test_a_bad_network_is_named_with_its_key_and_the_cause(keys, cause):
    with pytest.raises(ValueError, match=f"^network 'web': .*{cause}"):
        read_document({"network": [WEB | keys]})


@pytest.mark.parametrize(
    ("document", "cause"),
    [
        ({"port": [PORT | {"ips": ["10.1.0.5/24"]}]}, "port 'web1': ips: .* leave the prefix length out"),
        ({"port": [PORT | {"ips": ["fd00:1::5%eth0"]}]}, "not an IP address"),
        ({"port": [PORT | {"mac": "01:00:00:00:00:01"}]}, "not the MAC address of one host"),
        ({"port": [PORT | {"mac": "02:4c:43:00:01:00"}]}, "the router's"),
        ({"port": [PORT | {"owner": "e1"}]}, "no key 'owner'"),
        ({"port": [PORT | {"security_group": ["web"]}]}, "is it 'security_groups'"),
        ({"port": [PORT, {"network": "web"}]}, "port number 2: it needs 'name'"),
        ({"port": [PORT, PORT]}, "port 'web1' is there twice, the second time as number 2"),
        ({"port": [PORT | {"name": "a\nb"}]}, "printable"),
        ({"port": PORT}, "two brackets"),
        ({"port": ["web1"]}, "port 1 is not a table"),
        ({"ports": []}, "no 'ports'"),
        ({"network": [{}] * (KINDS["network"] + 1)}, "the limit is"),
    ],
)
def test_a_bad_document_is_refused_with_its_cause(document, cause):
    with pytest.raises(ValueError, match=cause):
        read_document(document)


def test_addresses_get_one_spelling_and_a_lone_value_is_a_list():
    entry = read_entry(
        "port", PORT | {"mac": "2-0-0-0-1-B", "ips": ["FD00:1:0::0B", " fd00:1::b"], "edges": "e1"}
    )
    assert (entry["mac"], entry["ips"], entry["edges"]) == ("02:00:00:00:01:0b", ("fd00:1::b",), ("e1",))


WORDS = st.sampled_from(
    ["web", "10.1.0.0/24", "10.1.0.9", "fd00:1::/126", "fd00:1::2", "10.1.0.2-10.1.0.9", ""]
)
SCALARS = WORDS | st.text(max_size=9) | st.integers() | st.booleans() | st.floats() | st.none()
KEYS = ["name", "subnets", "tenant", "dhcp", "gateways", "dns", "domain", "mtu", "lease", "reserved", "edges"]
VALUES = SCALARS | st.lists(SCALARS, max_size=3) | st.dictionaries(WORDS, SCALARS, max_size=1)


@given(
    st.dictionaries(st.sampled_from(KEYS), VALUES, max_size=2),
    st.dictionaries(
        st.sampled_from(["name", "network", "mac", "ips", "locked", "hostname"]), VALUES, max_size=2
    ),
)
def test_any_values_are_declared_or_refused_with_a_cause(network, port):
    with contextlib.suppress(ValueError):
        assert len(catalog_of([WEB | network], [PORT | port])) == 2
