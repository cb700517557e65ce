import socket

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scapy.layers.inet import ICMP, IP, TCP, UDP, IPOption_NOP
from scapy.layers.inet6 import (
    ICMPv6EchoRequest,
    ICMPv6ND_NA,
    ICMPv6ND_NS,
    IPv6,
    IPv6ExtHdrDestOpt,
    IPv6ExtHdrFragment,
    IPv6ExtHdrHopByHop,
    IPv6ExtHdrRouting,
)
from scapy.layers.ipsec import AH
from scapy.layers.l2 import ARP, LLC, Dot1AD, Dot1Q, Dot3, Ether
from scapy.layers.sctp import SCTP

from lazyctrl.wire import frames
from lazyctrl.wire.frames import Neighbor
from lazyctrl.wire.openflow import fields
from support.damage import any_bytes

MACS = {"src": "02:00:00:00:00:01", "dst": "02:00:00:00:00:02"}
ETHER = Ether(**MACS)
V4, V6 = {"src": "10.0.0.1", "dst": "10.0.0.2"}, {"src": "fd00::1", "dst": "fd00::2"}


def packed(text):
    return text and socket.inet_pton(socket.AF_INET6 if ":" in text else socket.AF_INET, text)


def arp(op, sender):
    return ARP(op=op, hwsrc=MACS["src"], psrc=sender, pdst="10.0.0.2")


def match(addresses, protocol, ports=()):
    kind = fields.IPV4 if addresses is V4 else fields.IPV6
    ends = zip(fields.ADDRESSES[kind], map(packed, addresses.values()), strict=True)
    entries = [*ends, *zip(fields.PORTS.get(protocol, ()), ports, strict=True)]
    return fields.ETH_TYPE(kind) + fields.IP_PROTO(protocol) + b"".join(one(value) for one, value in entries)


@pytest.mark.parametrize(
    ("packet", "sender", "target"),
    [
        (arp(1, "10.0.0.1"), "10.0.0.1", "10.0.0.2"),
        (arp(2, "10.0.0.1"), "10.0.0.1", None),
        (arp(1, "0.0.0.0"), None, "10.0.0.2"),
        (arp(2, "224.0.0.1"), None, None),
        (IPv6(**V6) / ICMPv6ND_NS(tgt="fd00::9"), "fd00::1", "fd00::9"),
        (IPv6(src="::", dst="ff02::1") / ICMPv6ND_NS(tgt="fd00::9"), None, "fd00::9"),
        (IPv6(**V6) / ICMPv6ND_NA(tgt="fd00::9"), "fd00::9", None),
        (IPv6(**V6) / ICMPv6ND_NA(tgt="ff02::1"), None, None),
    ],
)
def test_arp_and_nd_tell_who_claims_and_who_is_sought(packet, sender, target):
    data = bytes(ETHER / packet)
    assert frames.neighbor(data) == Neighbor(packed(sender), packed(target))
    assert frames.neighbor(data[:-1]) is None


@pytest.mark.parametrize(
    "packet",
    [Dot1Q(vlan=5) / arp(1, "10.0.0.1"), IP(**V4) / UDP(), IPv6(**V6) / ICMPv6EchoRequest(data="x" * 30)],
)
def test_other_frames_say_nothing_of_neighbors(packet):
    assert frames.neighbor(bytes(ETHER / packet)) is None


@settings(max_examples=50)
@given(
    st.sampled_from([ETHER, ETHER / Dot1Q(vlan=5), ETHER / Dot1AD(vlan=5)]),
    st.sampled_from([(6, TCP), (17, UDP), (132, SCTP)]),
    st.tuples(st.integers(0, 65_535), st.integers(0, 65_535)),
    st.lists(
        st.sampled_from([IPv6ExtHdrHopByHop, IPv6ExtHdrRouting, IPv6ExtHdrFragment, IPv6ExtHdrDestOpt]),
        max_size=3,
    ),
)
def test_a_connection_is_found_behind_tags_options_and_extensions(head, transport, ports, extensions):
    protocol, layer = transport
    segment = bytes(layer(sport=ports[0], dport=ports[1], chksum=0))
    four = IP(**V4, proto=protocol, options=[IPOption_NOP()] * 4 * len(extensions))
    six = IPv6(**V6)
    for extension in extensions:
        six /= extension()
    six.lastlayer().nh = protocol
    assert frames.connection(bytes(head / four / segment)) == match(V4, protocol, ports)
    assert frames.connection(bytes(head / six / segment)) == match(V6, protocol, ports)


@pytest.mark.parametrize(
    ("packet", "expected"),
    [
        (ETHER / IP(**V4) / ICMP(), match(V4, 1)),
        (ETHER / IP(**V4, proto=17, frag=100) / b"no ports here", match(V4, 17, (0, 0))),
        (ETHER / IPv6(**V6) / IPv6ExtHdrFragment(nh=17, offset=100) / b"no ports here", match(V6, 44)),
        (
            ETHER / IPv6(**V6) / AH(nh=17, payloadlen=4, icv=bytes(12)) / b"\0\x01\0\x02\0\x08\0\0",
            match(V6, 17, (1, 2)),
        ),
        (ETHER / arp(2, "10.0.0.1"), fields.ETH_TYPE(fields.ARP)),
        (Dot3(**MACS) / LLC(), fields.ETH_TYPE(0x05FF)),
    ],
    ids=["icmp", "fragment", "ipv6 fragment", "authenticated", "arp", "802.3"],
)
def test_an_unusual_frame_gets_the_match_that_the_switch_would_see(packet, expected):
    assert frames.connection(bytes(packet)) == expected


SAMPLES = [
    bytes(ETHER / packet)
    for packet in (
        arp(1, "10.0.0.1"),
        IP(**V4) / TCP(),
        IPv6(**V6) / ICMPv6ND_NS(),
        IPv6(**V6) / IPv6ExtHdrHopByHop() / IPv6ExtHdrFragment() / UDP(),
    )
]


@settings(max_examples=300)
@given(any_bytes(*SAMPLES))
def test_any_bytes_give_whole_addresses_and_a_match_that_reads_back(data):
    assert all(address is None or len(address) in (4, 16) for address in frames.neighbor(data) or ())
    found = frames.connection(data)
    assert frames.connection_in(fields.Values(found)) == found
