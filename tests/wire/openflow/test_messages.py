import contextlib
import shutil
import struct
import subprocess

import pytest
from hypothesis import given
from hypothesis import strategies as st
from os_ken.ofproto import ofproto_parser, ofproto_protocol
from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser

from lazyctrl.wire.errors import ProtocolError
from lazyctrl.wire.layout import FLAGS, PEER, TENANT, Context
from lazyctrl.wire.openflow import actions, fields
from lazyctrl.wire.openflow import messages as openflow
from lazyctrl.wire.openflow.messages import Command, Flow, Meter, MeterCommand, Type
from support.damage import any_bytes
from support.overlay_parts import packet_in

SWITCH = ofproto_protocol.ProtocolDesc(ofp.OFP_VERSION)
needs_ofctl = pytest.mark.skipif(not shutil.which("ovs-ofctl"), reason="ovs-ofctl is not installed")


def bits(count, least=0):
    return st.integers(least, 2**count - 1)


def packed(message):
    message.set_xid(0)
    message.serialize()
    return bytes(message.buf)


def packed_action(action):
    buffer = bytearray()
    action.serialize(buffer, 0)
    return bytes(buffer)


def printed(data):
    command = ["ovs-ofctl", "--no-names", "ofp-parse", "-"]
    return subprocess.run(command, input=data, capture_output=True, check=True, timeout=60).stdout.decode()


def flow_record(flow):
    tail = openflow.pack_match(flow.match) + flow.instructions
    head = struct.pack("!HBx8xH10xQQ8x", 48 + len(tail), flow.table, flow.priority, flow.cookie, flow.packets)
    return head + tail


def read_by_os_ken(data):
    return ofproto_parser.msg(SWITCH, *ofproto_parser.header(data), data)


FLOW = Flow(35, 200, 2**63 + 5, TENANT(7) + fields.ETH_TYPE(0x800), actions.apply(actions.output(3)), 9)
PACKET_IN = packet_in(Context(3, 7, 16, 2, 9), b"a frame of the tenant")


def removal(reason):
    head = struct.pack("!QHBB28x", FLOW.cookie, FLOW.priority, reason, FLOW.table)
    return openflow.message(Type.FLOW_REMOVED, head + openflow.pack_match(FLOW.match))


@given(st.sampled_from(Command), bits(8), bits(16), bits(64), bits(16), st.booleans(), bits(32), bits(16))
def test_a_flow_mod_has_the_bytes_of_os_ken(command, table, priority, cookie, idle, report, port, meter):
    ours = openflow.flow_mod(
        command,
        table,
        fields.IN_PORT(port) + fields.ETH_TYPE(0x800) + fields.IPV4_DST(10 << 24, 255 << 24),
        actions.apply(actions.output(port), meter),
        priority=priority,
        cookie=cookie,
        cookie_mask=cookie >> 1,
        idle=idle,
        hard=idle // 2,
        report_removal=report,
    )
    match = parser.OFPMatch(in_port=port, eth_type=0x800, ipv4_dst=("10.0.0.0", "255.0.0.0"))
    steps = [parser.OFPInstructionMeter(meter)] if meter else []
    steps.append(parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, [parser.OFPActionOutput(port, 0)]))
    head = cookie, cookie >> 1, table, command, idle, idle // 2, priority
    rest = ofp.OFP_NO_BUFFER, ofp.OFPP_ANY, ofp.OFPG_ANY, int(report)
    assert ours == packed(parser.OFPFlowMod(SWITCH, *head, *rest, match, steps))


@given(bits(32), st.binary(min_size=1, max_size=100))
def test_a_packet_out_has_the_bytes_of_os_ken(port, frame):
    theirs = parser.OFPPacketOut(SWITCH, ofp.OFP_NO_BUFFER, port, [parser.OFPActionOutput(2, 0)], frame)
    assert openflow.packet_out(port, actions.output(2), frame) == packed(theirs)


def test_requests_and_meters_have_the_bytes_of_os_ken():
    band = parser.OFPMeterBandDrop(rate=500, burst_size=1000)
    flags = ofp.OFPMF_PKTPS | ofp.OFPMF_BURST
    pairs = [
        (
            openflow.meter_mod(MeterCommand.ADD, 9, Meter(500)),
            parser.OFPMeterMod(SWITCH, 0, flags, 9, [band]),
        ),
        (
            openflow.meter_mod(MeterCommand.ADD, 9, Meter(500, kilobits=True)),
            parser.OFPMeterMod(SWITCH, 0, ofp.OFPMF_KBPS | ofp.OFPMF_BURST, 9, [band]),
        ),
        (openflow.meter_mod(MeterCommand.DELETE, 9), parser.OFPMeterMod(SWITCH, 2, 0, 9)),
        (openflow.flows_request(), parser.OFPFlowStatsRequest(SWITCH)),
        (openflow.flows_request(70), parser.OFPFlowStatsRequest(SWITCH, table_id=70)),
        (openflow.meters_request(), parser.OFPMeterConfigStatsRequest(SWITCH)),
        (openflow.message(Type.BARRIER_REQUEST), parser.OFPBarrierRequest(SWITCH)),
    ]
    assert [ours for ours, _ in pairs] == [packed(theirs) for _, theirs in pairs]


def test_actions_have_the_bytes_of_os_ken():
    pairs = [
        (actions.set_field(PEER, 5), parser.OFPActionSetField(reg1=5)),
        (actions.set_field(fields.ETH_DST, 2 << 40), parser.OFPActionSetField(eth_dst="02:00:00:00:00:00")),
        (actions.resubmit(30), parser.NXActionResubmitTable(table_id=30)),
        (actions.load(FLAGS, 1, 4), parser.NXActionRegLoad(4 << 6, "reg2", 1)),
        (actions.move(PEER, TENANT, 24, 8), parser.NXActionRegMove("reg1", "reg0", 24, 0, 8)),
        (actions.controller(1), parser.NXActionController(0xFFFF, 1, ofp.OFPR_ACTION)),
    ]
    assert [ours for ours, _ in pairs] == [packed_action(theirs) for _, theirs in pairs]


@pytest.mark.parametrize(
    ("ours", "name", "value"),
    [
        (fields.ETH_SRC(2), "eth_src", "00:00:00:00:00:02"),
        (fields.VLAN_VID(0), "vlan_vid", 0),
        (fields.IP_PROTO(6), "ip_proto", 6),
        (fields.IPV4_SRC(1), "ipv4_src", "0.0.0.1"),
        (fields.ARP_OP(1), "arp_op", 1),
        (fields.ARP_SPA(1), "arp_spa", "0.0.0.1"),
        (fields.ARP_TPA(1), "arp_tpa", "0.0.0.1"),
        (fields.IPV6_SRC(1), "ipv6_src", "::1"),
        (fields.IPV6_DST(1), "ipv6_dst", "::1"),
        (fields.ICMPV6_TYPE(135), "icmpv6_type", 135),
        (fields.ICMPV6_CODE(1), "icmpv6_code", 1),
        (fields.ND_TARGET(1), "ipv6_nd_target", "::1"),
        (fields.TUN_ID(7), "tunnel_id", 7),
        (fields.TUN_SRC(1), "tun_ipv4_src", "0.0.0.1"),
        (fields.TUN_DST(1), "tun_ipv4_dst", "0.0.0.1"),
        (FLAGS(4, 6), "reg2", (4, 6)),
        *(
            (field(80), f"{protocol}_{end}", 80)
            for protocol, number in (("tcp", 6), ("udp", 17), ("sctp", 132))
            for end, field in zip(("src", "dst"), fields.PORTS[number], strict=True)
        ),
    ],
)
def test_a_field_has_the_bytes_of_os_ken(ours, name, value):
    assert openflow.pack_match(ours) == packed_action(parser.OFPMatch(**{name: value}))


def test_a_packet_in_reads_as_in_os_ken():
    theirs = read_by_os_ken(PACKET_IN)
    match, frame = openflow.parse_packet_in(PACKET_IN)
    assert frame == theirs.data == b"a frame of the tenant"
    assert Context.of(match)[:5] == tuple(
        theirs.match[key] for key in ("in_port", "reg0", "reg8", "reg2", "reg3")
    )


def test_a_dump_reads_as_in_os_ken():
    body = flow_record(FLOW) + flow_record(Flow(0, 1, 2, b""))
    theirs = read_by_os_ken(openflow.message(Type.MULTIPART_REPLY, struct.pack("!HH4x", 1, 0) + body)).body
    ours = openflow.parse_flows(body)
    assert ours == [FLOW, Flow(0, 1, 2, b"")]
    assert [(one.table_id, one.priority, one.cookie, one.packet_count) for one in theirs] == [
        (*flow[:3], flow.packets) for flow in ours
    ]


def test_meters_read_as_in_os_ken():
    body = struct.pack("!HHI", 24, 6, 9) + struct.pack("!HHII4x", 1, 16, 500, 1000)
    (theirs,) = read_by_os_ken(
        openflow.message(Type.MULTIPART_REPLY, struct.pack("!HH4x", 10, 0) + body)
    ).body
    assert openflow.parse_meters(body) == {theirs.meter_id: Meter(theirs.bands[0].rate)} == {9: Meter(500)}
    assert openflow.parse_meters(body[:-8] + bytes(8)) == {9: None}


@given(st.integers(1, 10**6), st.booleans(), st.integers(0, 3 * 10**6))
def test_a_meter_reads_back_as_it_was_made(rate, kilobits, burst):
    meter = Meter(rate, kilobits).with_burst(burst)
    settings = openflow.meter_mod(openflow.MeterCommand.ADD, 9, meter)[10:]
    assert openflow.parse_meters((2 + len(settings)).to_bytes(2) + settings) == {9: meter}


@given(st.permutations(range(3)), bits(32), bits(32, least=1))
def test_all_spellings_of_a_match_have_one_canonical_form(order, value, mask):
    plain = fields.IN_PORT(1) + TENANT(value) + PEER(value & mask, mask)
    entries = fields.IN_PORT(1) + FLAGS(0, 0), TENANT(value, 2**32 - 1), PEER(value & mask, mask)
    assert fields.canonical(b"".join(entries[place] for place in order)) == fields.canonical(plain)
    assert fields.canonical(plain) != fields.canonical(plain.replace(TENANT(value), TENANT(value ^ 1)))


@pytest.mark.parametrize("reason", range(4))
def test_a_removal_reads_as_in_os_ken(reason):
    theirs = read_by_os_ken(removal(reason))
    flow, timed_out = openflow.parse_flow_removed(removal(reason))
    assert flow == Flow(theirs.table_id, theirs.priority, theirs.cookie, FLOW.match)
    assert timed_out == (theirs.reason in (ofp.OFPRR_IDLE_TIMEOUT, ofp.OFPRR_HARD_TIMEOUT))


@needs_ofctl
def test_open_vswitch_reads_a_bundle_as_meant():
    steps = actions.clone(actions.load(FLAGS, 1, 4) + actions.resubmit(70)) + actions.controller(1)
    change = openflow.flow_mod(Command.ADD, 30, TENANT(7), actions.apply(steps, meter=2), priority=9, idle=5)
    text = printed(b"".join(openflow.bundle([change])))
    assert (
        "ADD table:30 priority=9,reg0=0x7 idle:5 "
        "actions=meter:2,clone(load:0x1->NXM_NX_REG2[4],resubmit(,70)),controller(id=1)"
    ) in text
    assert (
        text.index("OPEN_REQUEST flags=atomic ordered")
        < text.index("ADD table")
        < text.index("COMMIT_REQUEST")
    )


@needs_ofctl
def test_open_vswitch_reads_the_subscription_as_meant():
    text = printed(openflow.subscribe(1, removals=True))
    for words in ("id=1", "frags=nx-match", "PACKET_IN: action", "FLOW_REMOVED: idle hard delete"):
        assert words in text


def test_a_message_past_the_size_limit_is_refused():
    assert len(openflow.message(Type.PACKET_OUT, bytes(65_527))) == 65_535
    with pytest.raises(ValueError, match="needs 65536"):
        openflow.message(Type.PACKET_OUT, bytes(65_528))


@pytest.mark.parametrize(
    ("parse", "sample"),
    [
        (openflow.parse_flows, flow_record(FLOW) * 2),
        (openflow.parse_meters, struct.pack("!HHI16x", 24, 6, 9) * 2),
        (lambda data: Context.of(openflow.parse_packet_in(data)[0]), PACKET_IN),
        (openflow.parse_flow_removed, removal(0)),
        (openflow.describe_error, openflow.message(Type.ERROR, bytes(4) + PACKET_IN)),
    ],
    ids=["flows", "meters", "packet-in", "removal", "error"],
)
@given(data=st.data())
def test_any_bytes_are_read_or_are_a_protocol_error(parse, sample, data):
    with contextlib.suppress(ProtocolError):
        assert parse(data.draw(any_bytes(sample))) is not None
