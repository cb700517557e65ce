import contextlib

import pytest
from hypothesis import given

from lazyctrl.bloom import BloomFilter, ip_key
from lazyctrl.edge.core import Edge
from lazyctrl.edge.hosts.ports import Limits, Plug
from lazyctrl.wire.links import messages as m
from lazyctrl.wire.links import networks as n
from lazyctrl.wire.links.link import encode
from support.damage import any_bytes
from support.networks.records import binding, plug

# Later releases must go on reading these bytes, so they are never written anew.
KEPT = (
    '["web1",{"port":{"name":"web1","network":"web","mac":"02:00:00:00:01:0b","ips":["10.1.0.11","fd00:1::b"]},'
    '"network":{"name":"web","subnets":["10.1.0.0/24","fd00:1::/64"],"tenant":7}}]'
)
SENT = (
    "0100004a83a474797065a442696e64a673657269616c03a577616e74739183a26964a163a573696e636502a7726571756573"
    "7482a76e6574776f726ba3776562a369707391a831302e312e302e32",
    "010000d383a474797065a842696e64696e6773a673657269616c03a66772616e747382a16382a573696e636502a762696e64"
    "696e6782a4706f727484a46e616d65a477656231a76e6574776f726ba3776562a36d6163b130323a30303a30303a30303a30"
    "313a3062a369707392a931302e312e302e3131a9666430303a313a3a62a76e6574776f726b83a46e616d65a3776562a77375"
    "626e65747392ab31302e312e302e302f3234ab666430303a313a3a2f3634a674656e616e7407a16483a573696e636501a772"
    "65667573616ca26e6fa46b656570c3",
)


def edge_with(*plugs):
    (edge := Edge(1, Limits(), 1)).set_ports([], 0, plugs)
    return edge


def test_a_kept_record_serves_without_central_but_not_for_another_port():
    assert [one.binding for _, one in edge_with(Plug("a", 1, "web1", kept=KEPT)).bindings.bound()] == [
        binding()
    ]
    assert edge_with(Plug("a", 1, "web2", kept=KEPT)).lfib.ports == {}


def test_the_messages_keep_their_bytes():
    want = n.Want("c", 2, n.Request("web", ips=("10.1.0.2",)))
    messages = (
        n.Bind(3, (want,)),
        n.Bindings(3, {"c": n.Grant(2, binding()), "d": n.Grant(1, None, "no", True)}),
    )
    assert tuple(encode(one).hex() for one in messages) == SENT


@pytest.mark.parametrize("locked", [True, False])
def test_a_ports_addresses_are_in_the_filter_before_its_guest_has_spoken(locked):
    edge = edge_with(plug("a", 1, binding(locked=locked)))
    edge.configure(m.Assignment(m.Settings(), (1,)), 0)
    assert ip_key(7, bytes((10, 1, 0, 11))) in BloomFilter.decode(edge.announcer.advert.filter)
    assert (edge.lfib.ports[1].lock is not None) == locked == (edge.announcer.advert.closed == (7,))


def test_a_guest_with_another_mac_address_than_its_ports_is_warned_of():
    (warning,) = edge_with(plug("a", 1, binding(), mac=bytes((2, 0, 0, 0, 0, 9)))).warnings()
    assert "must have 02:00:00:00:01:0b" in warning


@given(any_bytes(KEPT.encode()))
def test_a_damaged_record_is_used_or_asked_for_again(data):
    with contextlib.suppress(UnicodeDecodeError):
        edge = edge_with(Plug("a", 1, "web1", kept=data.decode()))
        edge.settle(0)
        assert list(edge.rules()) and edge.outbox.central[0].wants[0].id == "web1"
