"""Captures of NetFlow, IPFIX and sFlow."""

import socket
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scapy.layers.inet import ICMP, IP, TCP, UDP
from scapy.layers.l2 import Ether
from scapy.layers.netflow import NetflowHeader, NetflowHeaderV5, NetflowRecordV5, netflowv9_defragment
from scapy.layers.vxlan import VXLAN
from scapy.utils import rdpcap

from lazyctrl.traffic import open_trace, to_matrix
from support.captures import MACS, pcap
from support.damage import damaged

A, B, AT = "10.0.0.1", "10.0.0.2", 1700000000
EXPORTER, COLLECTOR = "192.0.2.1", "192.0.2.2"
ENDS = [(8, socket.inet_aton(A)), (12, socket.inet_aton(B))]
ENDS6 = [(27, bytes([0xFD, *bytes(14), 1])), (28, bytes([0xFD, *bytes(14), 2]))]
FRAME = bytes(Ether(**MACS) / IP(src=A, dst=B) / TCP(sport=5000, dport=80))
OCTETS = 1, (900).to_bytes(4)


def carried(data, exporter=EXPORTER):
    head = bytes(Ether(**MACS) / IP(src=exporter, dst=COLLECTOR, proto=17))
    return head + struct.pack("!4H", 40000, 31337, len(data) + 8, 0) + data


@pytest.fixture(scope="module")
def capture(read):
    return lambda *datagrams, **options: read(pcap([(AT + 99, carried(one)) for one in datagrams]), **options)


def v5(uptime=50_000, first=45_000, **header):
    record = NetflowRecordV5(src=A, dst=B, dOctets=900, first=first)
    return bytes(NetflowHeader() / NetflowHeaderV5(sysUptime=uptime, unixSecs=AT + 5, **header) / record)


def flow_set(number, body):
    body += bytes(-len(body) % 4)
    return struct.pack("!HH", number, len(body) + 4) + body


def v9(*sets, source=0):
    return struct.pack("!HH4I", 9, len(sets), 50_000, AT + 5, 0, source) + b"".join(sets)


def ipfix(*sets):
    return struct.pack("!HH3I", 10, 16 + sum(map(len, sets)), AT + 5, 0, 0) + b"".join(sets)


def template(kind, fields, number=256):
    """A field is an element, its value, and perhaps an enterprise. A value in a list has a varying length."""
    body = struct.pack("!HH", number, len(fields)) + b"\0\1" * (kind == 3)
    for element, value, *enterprise in fields:
        length = 0xFFFF if isinstance(value, list) else len(value)
        body += struct.pack(f"!HH{len(enterprise)}I", element | 0x8000 * len(enterprise), length, *enterprise)
    return flow_set(kind, body)


def data(fields, number=256):
    def packed(value):
        if not isinstance(value, list):
            return value
        return (
            bytes([len(value[0])]) if len(value[0]) < 255 else b"\xff" + len(value[0]).to_bytes(2)
        ) + value[0]

    return flow_set(number, b"".join(packed(field[1]) for field in fields))


def described(*fields):
    return ipfix(template(2, fields), data(fields))


def xdr(kind, body):
    body += bytes(-len(body) % 4)
    return struct.pack("!II", kind, len(body)) + body


def sflow(*samples, agent=bytes(4)):
    head = struct.pack("!II", 5, 1 if len(agent) == 4 else 2) + agent
    return head + struct.pack("!4I", 0, 1, 50_000, len(samples)) + b"".join(samples)


def sample(*records, rate=1, expanded=False):
    head = struct.pack("!12xI24xI" if expanded else "!8xI16xI", rate, len(records))
    return xdr(3 if expanded else 1, head + b"".join(records))


def header(frame=FRAME, protocol=1):
    return xdr(1, struct.pack("!4I", protocol, 900, 4, len(frame)) + frame)


V9_FIELDS = [*ENDS, (7, b"\0\5"), OCTETS, (22, (45_000).to_bytes(4))]
BOOT = [(143, bytes(4)), (160, ((AT - 45) * 1000).to_bytes(8))]
NTP_TIME = (AT + 2208988800 << 32).to_bytes(8)
SECONDS = 150, AT.to_bytes(4)
EXPORTS = {
    "5": v5(),
    "5, as its uptime wraps": v5(uptime=1000, first=2**32 - 4000),
    "7": b"\0\7" + v5()[2:] + bytes(4),
    "9": v9(template(0, V9_FIELDS), data(V9_FIELDS)),
    "9, padded": v9(template(0, V9_FIELDS), data(V9_FIELDS)) + bytes(8),
    "ipfix in seconds": described(*ENDS, OCTETS, SECONDS),
    "ipfix in milliseconds": described(*ENDS, (85, (900).to_bytes(8)), (152, (AT * 1000).to_bytes(8))),
    "ipfix in ntp's time": described(*ENDS, (1, (900).to_bytes(2)), (154, NTP_TIME)),
    "ipfix before the export": described(*ENDS, (352, OCTETS[1]), (158, (5_000_000).to_bytes(4))),
    "ipfix by uptime": ipfix(
        template(3, BOOT, 300), data(BOOT, 300), template(2, V9_FIELDS), data(V9_FIELDS)
    ),
    "ipfix in both directions": described(*ENDS, (1, b"\1\x90"), (1, b"\1\xf4", 29305), SECONDS),
    "ipfix with a vendor's fields": described(
        (8, b"abcd", 9), (82, [b"x" * 300]), *ENDS, (83, [b""]), OCTETS, SECONDS
    ),
    "ipfix with both families": described((27, bytes(16)), (28, bytes(16)), *ENDS, OCTETS, SECONDS),
}
SAMPLES = {
    "header": sflow(sample(xdr(1001, bytes(16)), header())),
    "expanded, from an ipv6 agent": sflow(sample(header(), expanded=True), agent=bytes(16)),
    "ip header": sflow(sample(header(FRAME[14:], protocol=11))),
    "fields": sflow(sample(xdr(3, struct.pack("!II4s4s4I", 900, 6, ENDS[0][1], ENDS[1][1], 5000, 80, 2, 0)))),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_an_exported_record_is_a_flow_on_any_port(capture, rows, name):
    trace = capture(EXPORTS[name])
    assert (rows(trace), trace.bytes, trace.records) == ([(AT, A, B, 1)], 900, 1)


@pytest.mark.parametrize("name", SAMPLES)
def test_the_samples_of_a_connection_are_one_flow(capture, rows, name):
    trace = capture(SAMPLES[name], SAMPLES[name])
    assert (rows(trace), trace.bytes, trace.skipped) == ([(AT + 99, A, B, 1)], 1800, {})


def test_the_outer_view_keeps_the_exporter_and_the_collector(capture):
    assert capture(v5(), outer=True).endpoints == [EXPORTER, COLLECTOR]


def test_a_record_may_be_of_ipv6_and_of_several_flows(capture, rows):
    assert rows(capture(described(*ENDS6, (3, b"\4"), SECONDS))) == [(AT, "fd00::1", "fd00::2", 4)]


def test_a_frame_that_ipfix_quotes_is_a_sample(capture, rows):
    assert rows(capture(described((315, [FRAME]), SECONDS))) == [(AT, A, B, 1)]


def test_records_wait_for_their_own_exporters_template(read, rows):
    turned = [(12, ENDS[0][1]), (8, ENDS[1][1])]
    packets = [
        carried(v9(data(ENDS))),
        carried(v9(data(ENDS), source=1)),
        carried(v9(template(0, turned), data(turned)), "192.0.2.3"),
        carried(v9(template(0, ENDS))),
    ]
    trace = read(pcap([(AT, packet) for packet in packets]))
    assert sorted(row[1:3] for row in rows(trace)) == [(A, B), (B, A)]
    assert [(lost.count, lost.where) for lost in trace.skipped.values()] == [(1, "packet 2")]


def test_what_is_not_about_a_flow_is_counted(capture):
    options = (
        flow_set(1, struct.pack("!7H", 300, 4, 4, 1, 4, 34, 4)),
        flow_set(300, struct.pack("!II", 0, 100)),
    )
    trace = capture(v9(*options), described((56, bytes(6)), OCTETS), sflow(xdr(2, bytes(12)), sample()))
    assert (trace.flows, [lost.count for lost in trace.skipped.values()]) == (0, [1, 1, 1, 1])
    assert "not scaled" in trace.warnings[-1]


@pytest.mark.parametrize("datagram", [v5(samplingInterval=0x4000 | 100), sflow(sample(header(), rate=100))])
def test_sampling_is_reported(capture, datagram):
    assert "not scaled" in capture(datagram).warnings[-1]


def test_samples_of_an_overlay_place_their_hosts(capture):
    frame = Ether(**MACS) / IP(src="198.18.0.1", dst="198.18.0.2") / UDP() / VXLAN(flags=8, vni=7) / FRAME
    frame[UDP].dport = 4789
    assert list(to_matrix(capture(sflow(sample(header(bytes(frame)))))).names) == ["198.18.0.1", "198.18.0.2"]


def test_a_collectors_own_traffic_is_left_out_and_other_traffic_is_added(read, rows):
    others = [Ether(**MACS) / IP(src=src, dst=dst) / ICMP() for src, dst in ((COLLECTOR, EXPORTER), (B, A))]
    trace = read(pcap([(AT, frame) for frame in (carried(v5()), *others)]))
    assert sorted(row[1:3] for row in rows(trace)) == [(A, B), (B, A)]
    assert "added up" in trace.warnings[-1]


def test_an_export_that_is_cut_off_gives_its_whole_records(read):
    two = v5()[:3] + b"\2" + v5()[4:] + v5()[24:]
    trace = read(pcap([(AT, carried(two)[:-10])]))
    assert (trace.flows, list(trace.skipped)) == (1, ["end of an export that was cut off or fragmented"])


@pytest.mark.parametrize("start", [b"\0\1", b"\0\5", b"\0\7", b"\0\x09", b"\0\x0a", b"\0\0\0\5"])
def test_a_dns_query_that_starts_like_an_export_is_none(capture, start):
    query = start + b"\1\0\0\1" + bytes(6) + b"\7example\3com\0\0\1\0\1"
    assert capture(query).endpoints == [EXPORTER, COLLECTOR]


def test_records_with_no_template_do_not_leave_the_collector_as_a_host(read):
    refusal = Ether(**MACS) / IP(src=COLLECTOR, dst=EXPORTER) / ICMP(type=3)
    assert read(pcap([(AT, carried(ipfix(data(ENDS)))), (AT, refusal)])).endpoints == []


def test_a_routers_netflow_9_agrees_with_scapy(public_data, rows):
    path = public_data / "captures" / "nano_ether.pcap"
    layers = (layer for packet in netflowv9_defragment(rdpcap(str(path))) for layer in packet.iterpayloads())
    records = (
        one for layer in layers for one in getattr(layer, "records", ()) if "IPV4_SRC_ADDR" in one.fields
    )
    pairs = {(one.IPV4_SRC_ADDR, one.IPV4_DST_ADDR) for one in records}
    trace = open_trace(path)
    assert (trace.flows, {row[1:3] for row in rows(trace)}) == (24, pairs)


@pytest.mark.filterwarnings("error")
@given(st.lists(damaged(*EXPORTS.values(), *SAMPLES.values()), min_size=1, max_size=12))
def test_damaged_exports_are_read_or_counted(capture, datagrams):
    trace = capture(*datagrams)
    assert trace.records == len(datagrams)
    assert not trace.flows or -1e7 < trace.start <= trace.end < 1e11
