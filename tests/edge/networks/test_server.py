"""What the agent answers, as scapy reads it, and what it makes of any bytes."""

import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scapy.layers import dhcp6 as v6
from scapy.layers import inet6
from scapy.layers.dhcp import BOOTP, DHCP
from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import ARP, Ether

from lazyctrl.edge.core import Edge
from lazyctrl.edge.hosts.ports import Limits
from lazyctrl.edge.networks import dhcp, dhcp6
from lazyctrl.edge.networks.addressing import Addressing, host_name
from lazyctrl.edge.networks.server import ANSWERS_PER_SECOND
from lazyctrl.wire.addresses import mac_of
from lazyctrl.wire.layout import Context, Reason, Table
from lazyctrl.wire.links import messages as m
from support.damage import any_bytes
from support.networks.records import MAC, binding, plug
from support.overlay_parts import drain

SETTINGS = {"dns": ("10.1.0.53", "fd00:1::53"), "domain": "example.org", "lease": 600}
CLIENT, SERVER = v6.DHCP6OptClientId(duid=v6.DUID_LL(lladdr=MAC)), v6.DHCP6OptServerId(duid=dhcp6.SERVER)


def serving(record=None):
    edge = Edge(1, Limits(), 1)
    record = record or binding(**SETTINGS)
    edge.set_ports([], 0, [plug("a", 1, record), plug("b", 2, binding("web2", tenant=8), "web2")])
    edge.configure(m.Assignment(m.Settings(), (1,)), 0)
    return edge


def ask(edge, frame, now=0, number=1):
    edge.packet(Context(number, 6 + number, Reason.SERVICE), bytes(frame), now)
    return drain(edge.outbox.injects)


def answer(frame, record=None):
    """With its checksums checked, by having scapy make them anew."""
    (inject,) = ask(serving(record), frame)
    assert inject.port == 1
    found, anew = Ether(inject.frame.data), Ether(inject.frame.data)
    for layer in anew.iterpayloads():
        for key in {"chksum", "cksum"} & layer.fields.keys():
            delattr(layer, key)
    assert bytes(anew) == inject.frame.data
    return found


def v4(kind, *options, source=MAC, **bootp):
    message = BOOTP(chaddr=mac_of(source), xid=77, **bootp) / DHCP(
        options=[("message-type", kind), *options, "end"]
    )
    return (
        Ether(src=source, dst="ff:" * 5 + "ff")
        / IP(src="0.0.0.0", dst="255.255.255.255")
        / UDP(sport=68, dport=67)
        / message
    )


def six(message):
    head = Ether(src=MAC, dst="33:33:00:01:00:02") / inet6.IPv6(src="fe80::9", dst="ff02::1:2")
    return head / (message if isinstance(message, inet6.ICMPv6ND_RS) else UDP(sport=546, dport=547) / message)


def association(*ips):
    return v6.DHCP6OptIA_NA(iaid=5, ianaopts=[v6.DHCP6OptIAAddress(addr=ip) for ip in ips])


def options_of(frame):
    return {one[0]: one[1] for one in frame[DHCP].options if isinstance(one, tuple)}


def test_an_offer_has_the_address_the_mtu_the_router_the_name_servers_and_the_name():
    offer = answer(v4("discover", ("client_id", b"me")))
    assert (offer.dst, offer[IP].dst, offer.yiaddr, offer.xid) == (MAC, "10.1.0.11", "10.1.0.11", 77)
    assert options_of(offer) == {
        "message-type": 2,
        **dict.fromkeys(("server_id", "router"), "10.1.0.1"),
        "lease_time": 600,
        "renewal_time": 300,
        "rebinding_time": 525,
        "subnet_mask": "255.255.255.0",
        "name_server": "10.1.0.53",
        "interface-mtu": 1450,
        "hostname": b"web1",
        "domain": b"example.org",
        "client_id": b"me",
    }


@pytest.mark.parametrize(
    ("frame", "kind", "target"),
    [
        (v4("request", ("requested_addr", "10.1.0.11"), ("server_id", "10.1.0.1")), 5, "10.1.0.11"),
        (v4("request", ("requested_addr", "10.1.0.11"), flags=0x8000), 5, "255.255.255.255"),
        (v4("request", ciaddr="10.1.0.11"), 5, "10.1.0.11"),
        (v4("inform", ciaddr="10.1.0.11"), 5, "10.1.0.11"),
        (v4("request", ("requested_addr", "10.1.0.99")), 6, "255.255.255.255"),
        (v4("request", ciaddr="192.168.0.5"), 6, "255.255.255.255"),
    ],
)
def test_only_the_ports_own_address_is_acknowledged(frame, kind, target):
    found = answer(frame)
    assert (options_of(found)["message-type"], found[IP].dst) == (kind, target)


@pytest.mark.parametrize(("gateways", "router"), [((), None), (("10.1.0.254",), "10.1.0.254")])
def test_a_network_may_offer_a_router_of_its_own_or_none(gateways, router):
    assert options_of(answer(v4("discover"), binding(gateways=gateways))).get("router") == router
    assert answer(six(inet6.ICMPv6ND_RS()), binding(gateways=gateways)).routerlifetime == 0


@pytest.mark.parametrize(
    "frame",
    [
        v4("release", ciaddr="10.1.0.11"),
        v4("request", ("requested_addr", "10.1.0.11"), ("server_id", "10.1.0.9")),
        six(v6.DHCP6_Request() / CLIENT / v6.DHCP6OptServerId(duid=b"\0\3\0\1others") / association()),
        six(v6.DHCP6_Renew() / CLIENT / association()),
        six(v6.DHCP6_Solicit() / association()),
    ],
)
def test_what_is_not_for_this_server_gets_no_answer(frame):
    assert ask(serving(), frame) == []


@pytest.mark.parametrize(
    ("frame", "ips"),
    [
        (v4("discover", source="02:00:00:00:00:99"), ("10.1.0.11",)),
        (v4("discover"), ("fd00:1::b",)),
        (six(inet6.ICMPv6ND_RS()), ("10.1.0.11",)),
    ],
)
def test_a_frame_that_another_server_may_answer_goes_on_by_way_of_the_lock(frame, ips):
    (inject,) = ask(serving(binding(ips=ips)), frame)
    assert (inject.table, inject.port, inject.frame) == (Table.GUARD, 0, (bytes(frame), 7, 1))


def test_the_server_answers_arp_so_that_a_lease_can_be_renewed():
    found = answer(Ether(src=MAC, dst="ff:" * 5 + "ff") / ARP(hwsrc=MAC, psrc="10.1.0.11", pdst="10.1.0.1"))
    assert (found.op, found.psrc, found.hwsrc, found.pdst, found.hwdst) == (
        2,
        "10.1.0.1",
        found.src,
        "10.1.0.11",
        MAC,
    )


def test_an_advertisement_sends_the_guest_to_dhcpv6_and_comes_unasked_too():
    found = answer(six(inet6.ICMPv6ND_RS()))
    prefix = found[inet6.ICMPv6NDOptPrefixInfo]
    assert (found.M, found.hlim, found.mtu, found.dns) == (
        1,
        255,
        1450,
        ["fd00:1::53"],
    ) and found.routerlifetime
    assert (prefix.prefix, prefix.prefixlen, prefix.L, prefix.A) == ("fd00:1::", 64, 1, 0)
    edge = serving()
    edge.switch.set_up(True, 0)
    edge.committed(edge.switch.generation)
    for now in (0, 1, 599, 600):
        edge.tick(now)
    assert [one.frame.data for one in edge.outbox.injects if one.port == 1] == [bytes(found)] * 2


def test_a_guest_whose_routes_a_plugin_sets_gets_no_advertisement():
    edge = serving()
    edge.set_ports([], 0, [plug("a", 1, binding(), attached=True)])
    edge.switch.set_up(True, 0)
    edge.tick(0)
    assert ask(edge, six(inet6.ICMPv6ND_RS())) == []


def test_dhcpv6_gives_the_address_and_withdraws_one_that_the_port_has_lost():
    offer = answer(six(v6.DHCP6_Solicit(trid=9) / CLIENT / association()))
    assert (offer.msgtype, offer.trid, offer[inet6.IPv6].dst, offer.dnsservers) == (
        2,
        9,
        "fe80::9",
        ["fd00:1::53"],
    )
    assert (offer.dnsdomains, offer.fqdn) == (["example.org."], b"web1.example.org.")
    renewal = answer(six(v6.DHCP6_Renew() / CLIENT / SERVER / association("fd00:1::99")))
    assert {one.addr: one.validlft for one in renewal.ianaopts} == {"fd00:1::99": 0, "fd00:1::b": 600}
    assert answer(six(v6.DHCP6_Solicit() / CLIENT / association() / v6.DHCP6OptRapidCommit())).msgtype == 7
    confirmed = [
        answer(six(v6.DHCP6_Confirm() / CLIENT / association(ip))) for ip in ("fd00:1::b", "fd00:2::b")
    ]
    assert [one.statuscode for one in confirmed] == [0, 4]


def test_a_port_that_asks_without_pause_spends_only_its_own_budget():
    edge = serving()
    assert sum(len(ask(edge, v4("discover"))) for _ in range(100)) == 2 * ANSWERS_PER_SECOND
    assert ask(edge, v4("discover"), number=2) and ask(edge, v4("discover"), now=1)


def test_options_that_are_split_or_overloaded_are_read():
    request = v4("request", ("dhcp-option-overload", 1), b"\x32\x02\x0a\x01", file=b"\x32\x02\x00\x0b\xff")
    assert dhcp.read_request(bytes(request[BOOTP])).options[dhcp.Option.WANTED_ADDRESS] == bytes(
        (10, 1, 0, 11)
    )


@given(
    st.text(min_size=1, max_size=200)
    | st.sampled_from(["$(reboot)", "a b;`c`", "-x..y-", "é" * 128, "a" * 128])
)
def test_any_name_reaches_a_guest_only_as_a_host_name(name):
    label = r"[A-Za-z0-9]([A-Za-z0-9-]{0,61}[A-Za-z0-9])?"
    assert re.fullmatch(rf"({label}(\.{label})*)?", given := host_name(name)) and host_name(given) == given
    assert options_of(answer(v4("discover"), binding(name))).get("hostname", b"") == given.encode()


MESSAGES = (
    v4("discover", ("client_id", b"me")),
    v4("request", ("dhcp-option-overload", 3), ciaddr="10.1.0.11"),
)
MESSAGES6 = (
    six(v6.DHCP6_Solicit() / CLIENT / association("fd00:1::b")),
    six(v6.DHCP6_Renew() / CLIENT / SERVER / association("fd00:1::9") / association()),
)
OPTIONS = st.lists(
    st.tuples(st.sampled_from([0, 1, 2, 3, 5, 50, 52, 53, 54, 61, 255]), st.binary(max_size=40))
)


@settings(max_examples=1500)
@given(any_bytes(*map(bytes, (*MESSAGES, *MESSAGES6))))
def test_any_frame_is_answered_on_its_own_port_or_passed_on_or_dropped(frame):
    for inject in ask(EDGE, frame, next(CLOCK)):
        assert (inject.port == 1 and len(inject.frame.data) < 1280) or inject.frame.data == frame


@settings(max_examples=500)
@given(OPTIONS, st.integers(0, 12), st.integers(0, 8))
def test_any_options_get_no_other_address_than_the_ports_own(options, kind, cut):
    port = Addressing.of(binding(**SETTINGS), 1450)
    encoded = bytes((53, 1, kind)) + b"".join(bytes((code, len(value))) + value for code, value in options)
    request = dhcp.read_request((bytes(MESSAGES[0][BOOTP])[:240] + encoded)[: -cut or None])
    if reply := request and dhcp.answer(request, port):
        assert Ether(reply).yiaddr in ("0.0.0.0", "10.1.0.11")
    encoded = b"".join(code.to_bytes(2) + len(value).to_bytes(2) + value for code, value in options)
    request = dhcp6.read_request((bytes((kind, 0, 0, 1)) + bytes(CLIENT) + encoded)[: -cut or None])
    if reply := request and dhcp6.answer(request, bytes(15) + b"\1", port):
        given = [one for layer in Ether(reply).iterpayloads() for one in layer.fields.get("ianaopts", ())]
        assert {one.addr for one in given if getattr(one, "validlft", 0)} <= {"fd00:1::b"}


EDGE, CLOCK = serving(), iter(range(10**9))
