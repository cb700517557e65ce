import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scapy.contrib.erspan import ERSPAN_II, ERSPAN_III
from scapy.contrib.geneve import GENEVE, GeneveOptions
from scapy.layers.inet import IP, TCP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import ARP, GRE, Dot1Q, Ether
from scapy.layers.vxlan import VXLAN

from lazyctrl.traffic import Placement, Site, to_matrix
from support.captures import MACS, pcap
from support.damage import damaged

A, B, C = "10.0.0.1", "10.0.0.2", "10.0.0.3"
S1, S2, S3, CENTRAL = (f"198.18.0.{number}" for number in (1, 2, 3, 100))
PACKET = IP(src=A, dst=B) / UDP(sport=5000, dport=6000) / b"data"
FRAME = Ether(**MACS) / PACKET
OUTER = Ether(**MACS) / IP(src=S1, dst=S2)


def vxlan(ingress, egress, src, dst, vni=7, sport=5000, dport=6000, port=4789):
    inner = Ether(**MACS) / IP(src=src, dst=dst) / UDP(sport=sport, dport=dport)
    return Ether(**MACS) / IP(src=ingress, dst=egress) / UDP(dport=port) / VXLAN(flags=8, vni=vni) / inner


def plain(src, dst):
    return Ether(**MACS) / IP(src=src, dst=dst) / TCP()


@pytest.fixture(scope="module")
def capture(read):
    return lambda *frames, **options: read(pcap([(1, frame) for frame in frames]), **options)


def sites(trace, rule=None):
    return {host: tuple(trace.placement(rule).site(host)) for host in trace.endpoints}


OVERLAYS = {
    "vxlan": (7, OUTER / UDP(dport=4789) / VXLAN(flags=8, vni=7) / FRAME),
    "vxlan on linux's port": (7, OUTER / UDP(dport=8472) / VXLAN(flags=0x88, vni=7) / FRAME),
    "vxlan with a vlan": (
        7,
        OUTER / UDP(dport=4789) / VXLAN(flags=8, vni=7) / Ether(**MACS) / Dot1Q() / PACKET,
    ),
    "vxlan with vni 0": (1, OUTER / UDP(dport=4789) / VXLAN(flags=8, vni=0) / FRAME),
    "vxlan-gpe": (7, OUTER / UDP(dport=4790) / VXLAN(flags=12, NextProtocol=1, vni=7) / PACKET),
    "geneve": (7, OUTER / UDP(dport=6081) / GENEVE(vni=7, options=[GeneveOptions(data=bytes(8))]) / FRAME),
    "geneve with ip": (7, OUTER / UDP(dport=6081) / GENEVE(vni=7, proto=0x0800) / PACKET),
    "gre with a key": (7, OUTER / GRE(chksum_present=1, key_present=1, key=7, proto=0x6558) / FRAME),
    "nvgre": (5000, OUTER / GRE(key_present=1, key=5000 << 8 | 99, proto=0x6558) / FRAME),
    "mirrored vxlan": (
        7,
        Ether(**MACS) / IP(src=S3, dst=CENTRAL) / GRE(proto=0x88BE) / bytes(vxlan(S1, S2, A, B)),
    ),
}
OTHER_TUNNELS = {
    "gre": OUTER / GRE() / PACKET,
    "gre in udp": OUTER / UDP(dport=4754) / GRE() / PACKET,
    "ip in ip": OUTER / PACKET,
    "erspan i": OUTER / GRE(proto=0x88BE) / bytes(FRAME),
    "erspan ii": OUTER / GRE(seqnum_present=1, proto=0x88BE) / ERSPAN_II() / FRAME,
    "erspan iii": OUTER / GRE(seqnum_present=1, proto=0x22EB) / ERSPAN_III() / FRAME,
    "erspan iii, longer": OUTER / GRE(proto=0x22EB) / (bytes(ERSPAN_III(o=1)) + bytes(8) + bytes(FRAME)),
}


@pytest.mark.parametrize("name", OVERLAYS)
def test_an_overlay_gives_the_hosts_their_switches_and_their_tenant(capture, rows, name):
    tenant, frame = OVERLAYS[name]
    trace = capture(frame)
    assert (rows(trace), sites(trace)) == ([(1, A, B, 1)], {A: (S1, tenant), B: (S2, tenant)})
    assert list(to_matrix(trace).pairs()) == [(S1, S2, 1)]
    assert "--outer" in trace.warnings[0]


@pytest.mark.parametrize("name", OTHER_TUNNELS)
def test_the_ends_of_other_tunnels_are_no_switches(capture, rows, name):
    trace = capture(OTHER_TUNNELS[name])
    assert (rows(trace), trace.placement().is_default) == ([(1, A, B, 1)], True)
    assert trace.bytes in (len(PACKET), len(FRAME))


def test_the_underlay_may_be_ipv6(capture):
    outer = Ether(**MACS) / IPv6(src="fd00::1", dst="fd00::2") / UDP(dport=4789)
    assert sites(capture(outer / VXLAN(flags=8, vni=7) / FRAME)) == {A: ("fd00::1", 7), B: ("fd00::2", 7)}


def test_the_outer_view_keeps_the_ends_of_tunnels(capture, rows):
    trace = capture(vxlan(S1, S2, A, B), outer=True)
    assert (rows(trace), trace.warnings, trace.placement().is_default) == ([(1, S1, S2, 1)], [], True)


@pytest.mark.parametrize("port", [4789, 4790, 6081, 8472, 4754])
def test_a_reply_to_a_client_that_picked_a_tunnels_port_is_no_tunnel(capture, rows, port):
    reply = Ether(**MACS) / IP(src=A, dst=B) / UDP(sport=53, dport=port) / (b"\x12\x34\x81\x80" + bytes(40))
    assert rows(capture(reply)) == [(1, A, B, 1)]


def test_tenants_that_share_an_address_have_a_host_each(capture):
    trace = capture(vxlan(S1, S2, A, B, vni=7), vxlan(S3, S2, A, C, vni=8))
    assert sites(trace) == {f"{A}@7": (S1, 7), B: (S2, 7), f"{A}@8": (S3, 8), C: (S2, 8)}
    assert sites(trace, Placement(subnet=(24, 64)))[f"{A}@8"] == ("10.0.0.0/24", 8)
    by_map = sites(trace, Placement({f"{A}@8": Site("rack", 3)}))
    assert (by_map[f"{A}@8"], by_map[f"{A}@7"]) == (("rack", 3), (S1, 7))


@given(st.permutations(range(5)))
def test_a_bounced_and_detoured_packet_is_one_flow_between_its_true_switches(capture, order):
    ways = [(S1, S3, 4789), (S3, S1, 4789), (S1, CENTRAL, 4788), (CENTRAL, S3, 4788), (S3, S2, 4788)]
    trace = capture(*(vxlan(*ways[at][:2], A, B, port=ways[at][2]) for at in order))
    assert (trace.flows, trace.bytes, sites(trace)) == (1, 42, {A: (S1, 7), B: (S2, 7)})
    assert [lost.count for lost in trace.skipped.values()] == [4]


def test_where_a_host_sends_from_outweighs_where_its_packets_are_flooded_to(capture):
    floods = [vxlan(S1, S3, A, B, sport=port) for port in range(3)] + [vxlan(S1, "239.1.1.1", A, B)]
    assert sites(capture(*floods, vxlan(S2, S1, B, A)))[B] == (S2, 7)


def test_a_host_that_moved_is_reported(capture):
    trace = capture(vxlan(S1, S2, A, B), vxlan(S3, S2, A, B, sport=1), vxlan(S3, S2, A, B, sport=2))
    assert sites(trace)[A] == (S3, 7)
    assert "several switches" in trace.warnings[-1]


def test_a_mirror_in_vxlan_is_not_taken_for_an_overlay(capture):
    trace = capture(vxlan(S1, S2, A, B), vxlan(S1, S2, B, A, sport=6000, dport=5000))
    assert (trace.flows, trace.placement().is_default) == (1, True)


def test_the_underlays_own_traffic_is_left_out_even_before_the_first_tunnel(capture, rows):
    chatter = Ether(**MACS) / IPv6(src="fe80::1", dst="ff02::2")
    arp = OUTER / UDP(dport=4789) / VXLAN(flags=8, vni=7) / Ether(**MACS) / ARP(hwsrc=MACS["src"], psrc=A)
    control = [plain(S1, CENTRAL), plain(S2, CENTRAL), plain("198.18.0.200", CENTRAL), plain(S1, S2), chatter]
    trace = capture(*control, arp, plain(A, B), vxlan(S1, S2, A, B), plain(C, "10.0.0.4"))
    assert {row[1:3] for row in rows(trace)} == {(A, B), (C, "10.0.0.4")} and trace.flows == 2
    assert sorted(trace.endpoints) == [A, B, C, "10.0.0.4"]
    assert {reason.split(" (")[0]: lost.count for reason, lost in trace.skipped.items()} == {
        "in a tunnel, not IP: ARP": 1,
        "flow of the underlay's own": 5,
        "flow seen again outside its tunnel": 1,
    }


def test_a_tenant_may_use_the_underlays_addresses(capture, rows):
    assert rows(capture(plain(S2, S1), vxlan(S1, S2, S1, S2))) == [(1, S1, S2, 1)]


@pytest.mark.parametrize("size", [44, 60, 75])
def test_a_tunnel_that_the_snapshot_length_cuts_gives_no_flow_between_its_ends(capture, size):
    trace = capture(bytes(vxlan(S1, S2, A, B))[:size])
    assert (trace.flows, list(trace.skipped)) == (0, ["in a tunnel, cut off before the end of its addresses"])


def test_tunnels_are_opened_only_so_deep(capture):
    packet = bytes(PACKET)
    for _ in range(1000):
        packet = struct.pack("!B8xB2x8s", 0x45, 4, bytes(range(1, 9))) + packet
    assert capture(bytes(Ether(**MACS, type=0x0800)) + packet).endpoints == ["1.2.3.4", "5.6.7.8"]


SAMPLES = [bytes(frame) for frame in (*(frame for _, frame in OVERLAYS.values()), *OTHER_TUNNELS.values())]


@pytest.mark.filterwarnings("error")
@given(st.lists(damaged(*SAMPLES).filter(len), min_size=1, max_size=12))
def test_every_damaged_tunnel_is_a_flow_or_is_counted(capture, frames):
    trace = capture(*frames)
    assert trace.records == len(frames) >= trace.flows
    assert trace.flows or trace.skipped
    assert to_matrix(trace).total <= trace.flows
