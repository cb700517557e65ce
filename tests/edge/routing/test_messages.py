import ipaddress

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scapy.layers.inet import ICMP, IP, UDP, IPOption_NOP, defragment
from scapy.layers.inet6 import (
    ICMPv6DestUnreach,
    ICMPv6EchoRequest,
    ICMPv6ND_NA,
    ICMPv6PacketTooBig,
    IPv6,
    defragment6,
)
from scapy.layers.l2 import Ether

from lazyctrl.edge.routing import messages
from lazyctrl.edge.routing.messages import Error
from lazyctrl.wire.addresses import ROUTER_MAC, aligned

ETHER = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02")
FOUR, SIX = IP(src="10.1.0.2", dst="10.2.0.2"), IPv6(src="fd00:1::2", dst="fd00:2::2")
OWN = {4: ipaddress.ip_address("10.1.0.1"), 6: ipaddress.ip_address("fd00:1::1")}


def header(packet):
    return messages.read_header(bytes(ETHER / packet))


def checked(packet):
    """As scapy reads it, once it has found the same checksums."""
    frame, fresh = Ether(bytes(12) + packet), Ether(bytes(12) + packet)
    for layer in (fresh[1], fresh[2]):
        for key in {"chksum", "cksum"} & {field.name for field in layer.fields_desc}:
            delattr(layer, key)
    assert bytes(fresh) == bytes(frame)
    return frame[1]


def test_an_error_quotes_what_fits_and_names_the_mtu():
    four = checked(messages.error_packet(Error.TOO_BIG, OWN[4], header(FOUR / UDP() / bytes(1400)), 1300))
    six = checked(messages.error_packet(Error.TOO_BIG, OWN[6], header(SIX / UDP() / bytes(1400)), 1300))
    assert (len(four), four.dst, four[ICMP].nexthopmtu) == (576, "10.1.0.2", 1300)
    assert (len(six), six.dst, six[ICMPv6PacketTooBig].mtu) == (1280, "fd00:1::2", 1300)


@pytest.mark.parametrize(
    "packet",
    [
        FOUR / ICMP(type=11),
        SIX / ICMPv6DestUnreach(),
        IP(frag=9, src="10.1.0.2") / b"x",
        IP(src="224.0.0.1") / UDP(),
        IPv6(src="::", dst="fd00::1") / UDP(),
    ],
)
def test_no_error_is_sent_about_an_error_a_later_fragment_or_to_no_one_host(packet):
    assert messages.error_packet(Error.EXPIRED, OWN[packet.version], header(packet)) is None


@pytest.mark.parametrize("request_", [FOUR / ICMP(id=7) / b"odd", SIX / ICMPv6EchoRequest(id=7, data=b"odd")])
def test_a_ping_gets_its_data_back_without_the_frames_padding(request_):
    reply = checked(messages.echo_reply(messages.read_header(bytes(ETHER / request_) + bytes(9))))
    assert (reply.src, reply.dst, reply[1].id, bytes(reply)[-3:]) == (request_.dst, request_.src, 7, b"odd")


def test_a_solicitation_is_answered_as_by_a_router_unless_it_was_routed():
    request = messages.request_frame(
        bytes(range(2, 8)), ipaddress.ip_address("fd00:1::2").packed, OWN[6].packed
    )
    answer = checked(messages.advertisement_frame(ROUTER_MAC, request)[12:])[ICMPv6ND_NA]
    assert (answer.R, answer.S, answer.tgt, answer.lladdr) == (1, 1, "fd00:1::1", ROUTER_MAC.hex(":"))
    assert messages.advertisement_frame(ROUTER_MAC, request[:21] + b"\xfe" + request[22:]) is None


@given(st.integers(600, 4000), st.integers(576, 1450), st.booleans())
def test_fragments_fit_and_give_the_packet_again(size, mtu, has_options):
    packet = (
        IP(src="10.1.0.2", dst="10.2.0.2", proto=99, options=[IPOption_NOP()] * 4 * has_options)
        / (b"lazy!" * 800)[:size]
    )
    parts = [checked(one) for one in messages.fragments(header(packet), mtu)]
    assert max(map(len, parts)) <= mtu
    assert [bytes(one.payload) for one in defragment(parts)] == [bytes(packet.payload)]


@given(
    st.sampled_from([FOUR / ICMP(), SIX / ICMPv6EchoRequest(), SIX / ICMPv6ND_NA()]),
    st.integers(0, 90),
    st.binary(max_size=9),
    st.integers(0, 99),
)
def test_any_bytes_are_safe(packet, place, damage, length):
    frame = bytes(ETHER / packet)
    frame = (frame[:place] + damage + frame[place + len(damage) :])[:length]
    messages.advertisement_frame(ROUTER_MAC, frame)
    assert len(messages.claimed_mac(frame)) <= 6
    if found := messages.read_header(frame):
        answers = (
            messages.echo_reply(found),
            messages.error_packet(Error.NO_HOST, OWN[found.source.version], found),
        )
        assert all(len(one) <= len(frame) + 48 for one in answers if one)
        assert all(len(one) <= 578 for one in messages.fragments(found, 576))


@given(st.integers(1300, 9000))
def test_the_same_holds_for_ipv6(size):
    packet = IPv6(bytes(SIX / UDP() / (b"lazy!" * 1800)[:size]))
    parts = [IPv6(one[2:]) for one in messages.fragments(header(packet), 1280)]
    assert max(map(len, parts)) <= 1280 and bytes(defragment6(parts).payload) == bytes(packet.payload)


@given(st.integers(0, 65_535), st.integers(0, 65_535))
def test_a_range_of_ports_is_covered_exactly_by_aligned_blocks(one, other):
    ports = range(min(one, other), max(one, other) + 1)
    blocks = list(aligned(ports))
    assert [first for first, _ in blocks] + [ports.stop] == [ports.start] + [
        first + size for first, size in blocks
    ]
    assert all(first % size == 0 and size.bit_count() == 1 for first, size in blocks) and len(blocks) <= 30
