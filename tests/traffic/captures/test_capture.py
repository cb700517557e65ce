import gzip
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scapy.contrib.mpls import MPLS
from scapy.layers.inet import IP, TCP, UDP
from scapy.layers.inet6 import IPv6, IPv6ExtHdrDestOpt, IPv6ExtHdrFragment
from scapy.layers.l2 import ARP, LLC, SNAP, CookedLinux, CookedLinuxV2, Dot1AD, Dot1Q, Dot3, Ether
from scapy.layers.ppp import PPPoE
from scapy.utils import PcapReader

from lazyctrl.traffic import open_trace
from lazyctrl.traffic.captures.connections import Connections
from lazyctrl.traffic.text import source
from lazyctrl.traffic.trace import Notes
from support.captures import MACS, pcap

A, B = "10.0.0.1", "10.0.0.2"
V4 = IP(src=A, dst=B) / UDP(sport=5000, dport=6000)
V6 = IPv6(src="fd00::1", dst="fd00::2")
FRAME = bytes(Ether(**MACS) / V4)


def block(order, kind, fields, *values, tail=b""):
    body = struct.pack(order + fields, *values) + tail + bytes(-len(tail) % 4)
    return struct.pack(order + "II", kind, len(body) + 12) + body + struct.pack(order + "I", len(body) + 12)


def pcapng(order):
    """Ethernet in microseconds; raw IP in 1/1024 s with an offset; then each kind of packet block."""
    raw, last = bytes(V6 / UDP()), bytes(IP(src=B, dst=A) / TCP())
    frame = FRAME[:14] + last
    return b"".join(
        [
            block(order, 0x0A0D0D0A, "IHHq", 0x1A2B3C4D, 1, 0, -1),
            block(order, 1, "HHI", 1, 0, 0),
            block(order, 1, "HHI HHB3x HHq", 101, 0, 0, 9, 1, 0x8A, 14, 8, 100),
            block(order, 0xBAD, "I", 7),
            block(order, 6, "IIIII", 0, 0, 1_500_000, len(FRAME), len(FRAME), tail=FRAME),
            block(order, 2, "HHIIII", 1, 0, 0, 2560, len(raw), len(raw), tail=raw),
            block(order, 3, "I", len(frame), tail=frame),
        ]
    )


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("nano", [False, True])
def test_pcap_is_read_in_either_byte_order_and_precision(read, rows, order, nano):
    assert rows(read(gzip.compress(pcap([(7.25, FRAME)], order=order, nano=nano)))) == [(7.25, A, B, 1)]


@pytest.mark.parametrize("order", "<>")
def test_pcapng_interfaces_have_their_own_link_type_and_clock(read, rows, order):
    trace = read(pcapng(order))
    assert trace.format == "pcapng"
    assert rows(trace) == [(1.5, A, B, 1), (102.5, "fd00::1", "fd00::2", 1), (102.5, B, A, 1)]


def test_pcapng_sections_may_differ_in_byte_order(read):
    assert read(pcapng("<") + pcapng(">")).records == 6


LINKS = {
    "vlan": (1, Ether(**MACS) / Dot1Q() / V4),
    "qinq": (1, Ether(**MACS) / Dot1AD() / Dot1Q() / V4),
    "mpls": (1, Ether(**MACS) / MPLS(s=0) / MPLS(s=1) / V4),
    "pppoe": (1, bytes(Ether(**MACS) / PPPoE()) + b"\x00\x21" + bytes(V4)),
    "snap": (1, Dot3(**MACS) / LLC() / SNAP() / V4),
    "frame check sequence": (0x24000001, FRAME + bytes(4)),
    "cooked": (113, CookedLinux() / V4),
    "cooked 2": (276, CookedLinuxV2() / V4),
    "raw": (101, V4),
    "ipv4": (228, V4),
    "null": (0, b"\2\0\0\0" + bytes(V4)),
    "loop": (108, b"\0\0\0\2" + bytes(V4)),
    "ppp": (9, b"\xff\x03\x00\x21" + bytes(V4)),
    "nflog": (239, b"\2\0\0\0" + struct.pack("<HH4xHH", 5, 10, 32, 9) + bytes(V4)),
    "radiotap": (127, b"\0\0\x08\0" + bytes(4) + b"\x88\x01" + bytes(24) + bytes(LLC() / SNAP() / V4)),
    "cut inside the ports": (1, FRAME[:35]),
}


@pytest.mark.parametrize("name", LINKS)
def test_ip_is_found_under_every_link_layer(read, rows, name):
    link, frame = LINKS[name]
    assert rows(read(pcap([(1, frame)], link))) == [(1, A, B, 1)]


def test_ports_are_found_behind_ipv6_extension_headers(read):
    packets = [
        V6 / UDP(sport=1),
        V6 / IPv6ExtHdrDestOpt() / IPv6ExtHdrFragment() / UDP(sport=1),
        V6 / UDP(sport=2),
    ]
    assert read(pcap([(1, packet) for packet in packets], 229)).flows == 2


def test_packets_without_a_flow_are_records_with_a_reason(read):
    arp = Ether(**MACS) / ARP(hwsrc=MACS["src"], psrc=A, pdst=B)
    frames = [FRAME, arp, FRAME[:25], Ether(**MACS) / IP(src=A, dst=B, frag=5)]
    trace = read(pcap([(1, frame) for frame in frames]))
    assert (trace.records, trace.flows) == (4, 1)
    assert {reason: lost.where for reason, lost in trace.skipped.items()} == {
        "not IP: ARP": "packet 2",
        "cut off before the end of its addresses": "packet 3",
        "IP fragment after the first": "packet 4",
    }
    assert list(read(pcap([(1, FRAME)], 189)).skipped) == ["link type 189 is not supported"]


def test_a_connection_ends_when_idle_or_reopened(read, rows):
    def out(flags):
        return IP(src=A, dst=B) / TCP(sport=9, dport=80, flags=flags)

    answer = IP(src=B, dst=A) / TCP(sport=80, dport=9, flags="SA")
    data = pcap(
        [(1, answer), (50, out("A")), (100, out("FA")), (101, out("S")), (102, out("S")), (200, out("A"))],
        101,
    )
    assert rows(read(data)) == [(1, A, B, 1), (101, A, B, 1), (200, A, B, 1)]
    assert read(data, idle_timeout=1000).flows == 2


def test_a_flood_of_connections_is_given_out_before_the_capture_ends():
    notes = Notes()
    connections, given_out = Connections(60, len, notes, most=100), 0
    for port in range(1000):
        connections.add(port / 1000, 60, b"\1\1\1\1" + port.to_bytes(2), b"\2\2\2\2\0\1", 17, 0)
        given_out += sum(map(len, connections.finished()))
        assert port - given_out < 100
    assert given_out + sum(map(len, connections.finished(everything=True))) == 1000
    assert "ended early" in notes.warnings[0]


@given(st.integers(24, 24 + 40 * 58))
def test_a_capture_cut_anywhere_gives_its_whole_packets(read, size):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(source, "BLOCK_BYTES", 100)
        trace = read(pcap([(1, FRAME)] * 40)[:size])
    whole, rest = divmod(size - 24, 16 + len(FRAME))
    assert (trace.records, len(trace.warnings)) == (whole, bool(rest))


@pytest.mark.filterwarnings("error")
@given(
    st.sampled_from([pcapng("<"), *(pcap([(1, frame)] * 2, link) for link, frame in LINKS.values())]),
    st.data(),
)
def test_a_damaged_capture_is_read_or_refused(read, capture, data):
    damaged = bytearray(capture)
    for _ in range(4):
        damaged[data.draw(st.integers(12, len(capture) - 1))] = data.draw(st.integers(0, 255))
    try:
        trace = read(bytes(damaged), multicast=True)
    except ValueError as error:
        assert "damaged" in str(error)
    else:
        assert trace.flows + sum(lost.count for lost in trace.skipped.values()) <= trace.records


PUBLIC = {"ether_mixed": 179, "ether_web": 136, "bigendian": 23, "nano_ether": 5, "sll": 150, "vlan_mpls": 47}
PUBLIC |= {"qinq": 5, "ipv6": 136, "snaplen": 878, "rawip4": 20, "plain": 474}


@pytest.mark.parametrize("name", PUBLIC)
def test_public_captures_agree_with_tcpdump_and_scapy(public_data, rows, name):
    (path,) = (public_data / "captures").glob(f"{name}.*")
    with PcapReader(str(path)) as packets:
        layers = [(packet.getlayer(IP) or packet.getlayer(IPv6), packet) for packet in packets]
    trace = open_trace(path, multicast=True, outer=True)
    assert trace.records == PUBLIC[name]
    assert {frozenset(row[1:3]) for row in rows(trace)} == {
        frozenset((ip.src, ip.dst)) for ip, _ in layers if ip
    }
    assert trace.bytes == sum(packet.wirelen for ip, packet in layers if ip)
    assert trace.start == pytest.approx(
        min(float(packet.time) for ip, packet in layers if ip), abs=1e-6, rel=0
    )
