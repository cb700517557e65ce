"""Each exporter's own ways to write one flow, beside its records that are none."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lazyctrl.traffic.text import objects, source
from support.damage import damaged

A, B, AT, DATE = "10.0.0.1", "10.0.0.2", 1700000000, "2023-11-14 22:13:20.000"
ISO = "2023-11-14T22:13:20Z"
FOOTER = "Summary: total flows: 1, total bytes: 900\nTime window: 2023\nTotal flows processed: 1\nSys: 0.0s\n"
NFDUMP = "Date first seen          Duration Proto      Src IP Addr:Port          Dst IP Addr:Port   "
ENDS = f"{A}:5000  ->  {B}:80"
RA = "         StartTime      Flgs  Proto            SrcAddr  Sport   Dir            DstAddr  Dport"
RA += "  TotPkts   TotBytes State\n"
RA_ROW = f" {AT}.000000  e s         tcp           {A}.5000      ->           {B}.http  3  900   CON\n"
RA_MAN = (
    " 1800000000.000000              man                  0      0                  0    0    0    0   STA\n"
)
SAMPLE = f"FLOW,192.0.2.9,1,9,00005e005300,00005e005310,0x0800,1,1,{A},{B},6,0x00,64,5000,80,0x18,900,886,1\n"
ELEMENT = {"sampledPacketSize": "900", "srcIP": A, "dstIP": B}
SAMPLES = [
    {"sampleType": "FLOWSAMPLE", "elements": [{"in_vlan": "1"}, ELEMENT]},
    {"sampleType": "COUNTERSSAMPLE"},
]
GCP = {"connection": {"src_ip": A, "dest_ip": B}, "bytes_sent": "900", "start_time": ISO, "reporter": "SRC"}
FLOW = {"src_ip": A, "dst_ip": B, "bytes": 900, "time": AT}
VPC = f"2 123456789010 eni-0a1 {A} {B} 20641 22 6 20 900 {AT} {AT + 60} ACCEPT OK"


def lines(*records):
    return "".join(json.dumps(record) + "\n" for record in records)


def azure(*tuples):
    rules = [{"rule": "none", "flows": []}, {"rule": "r", "flows": [{"mac": "00", "flowTuples": tuples}]}]
    return json.dumps({"records": [{"time": "2024-01-01T00:00:00Z", "properties": {"flows": rules}}]})


def hubble(src, dst, sport, dport, **more):
    l4 = {"TCP": {"source_port": sport, "destination_port": dport, "flags": {"ACK": True}}}
    ip = {"source": src, "destination": dst}
    return {"time": ISO, "verdict": "FORWARDED", "IP": ip, "l4": l4, "event_type": {"type": 4}, **more}


# The format, the text, and how many of its records are not flows.
EXPORTS = {
    "nfdump line": ("nfdump", f"{NFDUMP}Packets Bytes Flows\n{DATE} 0.100 TCP {ENDS} 3 900 1\n{FOOTER}", 0),
    "nfdump long": (
        "nfdump",
        f"Top 1 flows\n{NFDUMP}Flags Tos Packets Bytes Flows\n"
        f"{DATE} 1d 00:00:00.100 TCP {ENDS} ...AP.SF 0 1.2 M 0.9 K 1\n",
        0,
    ),
    "nfdump -b": (
        "nfdump",
        f"{NFDUMP}Out Pkt In Pkt Out Byte In Byte Flows\n{DATE} 0.1 ICMP {A}:0 <-> {B}:8.0 1 1 400 500 1\n",
        0,
    ),
    "nfdump -q": ("nfdump", f"{DATE} 00:00:00.100 TCP {ENDS} 3 900 1\n", 0),
    "nfdump fmt": (
        "nfdump",
        f"Date first seen  Src IP Addr Src Pt Dst IP Addr Bytes\n{DATE}, {A}, 5,{B},900\n",
        0,
    ),
    "nfdump pipe": (
        "nfdump",
        f"2|{AT}000|{AT}100|6|0|0|0|167772161|5|0|0|0|167772162|80|0|0|0|0|0|0|3|900\n",
        0,
    ),
    "nfdump 1.6 pipe": (
        "nfdump",
        f"2|{AT}|0|{AT}|100|6|0|0|0|167772161|5|0|0|0|167772162|8|0|0|0|0|0|0|3|900",
        0,
    ),
    "nfdump raw": (
        "nfdump",
        f"\nFlow Record: \n  size = 76\n  first = {AT}000 [{DATE}]\n  in bytes = 900\n"
        f"  src addr = {A}\n  dst addr = {B}\n{FOOTER}",
        0,
    ),
    "nfdump -q csv": ("nfdump", f"{DATE},{DATE},0.0,{A},{B},5,80,TCP,.A,0,0,3,900{',0' * 10},10.9.9.9\n", 0),
    "ra": ("argus", RA + RA_MAN + RA_ROW + RA, 1),
    "ra with no header": ("argus", RA_ROW.replace("http", "80") + RA_MAN, 1),
    "ra -s": (
        "argus",
        f"   StartTime   SrcAddr  Sport   DstAddr TotBytes\n{DATE} {A}.5000 {B} 900\n".replace(
            f"{DATE} ", f"  {AT}  "
        ).replace(".5000 ", ".5000   "),
        0,
    ),
    "ra -c": (
        "csv",
        f"StartTime,Proto,SrcAddr,Sport,Dir,DstAddr,TotBytes\n{AT + 9},man,0,0,,0,0\n"
        f"{AT},tcp,{A},5,  ->,{B},900\n",
        1,
    ),
    "flow-export": (
        "csv",
        "#:unix_secs,unix_nsecs,sysuptime,exaddr,doctets,first,srcaddr,dstaddr\n"
        f"{AT + 4},500000000,94500,192.0.2.9,900,90000,{A},{B}\n",
        0,
    ),
    "pmacct formatted": (
        "csv",
        "SRC_IP     AS_PATH  DST_IP     TIMESTAMP_START            BYTES\n"
        f"{A}            {B}   {DATE}    900\n",
        0,
    ),
    "pmacct json": (
        "json",
        lines(
            {"event_type": "purge_init"},
            {
                "event_type": "purge",
                "peer_ip_src": "192.0.2.9",
                "ip_src": A,
                "ip_dst": B,
                "timestamp_start": f"{AT}.0",
                "flows": None,
                "bytes": 900,
            },
        ),
        1,
    ),
    "sflowtool -l, timed": ("sflowtool", f"{AT},CNTR,192.0.2.9{',0' * 19}\n{AT},{SAMPLE}", 1),
    "sflowtool": (
        "sflowtool",
        f"startDatagram ====\nunixSecondsUTC {AT}\nstartSample ----\nsampleType FLOWSAMPLE\n"
        f"sampledPacketSize 900\nsrcIP {A}\ndstIP {B}\nendSample   ----\nstartSample ----\n"
        "sampleType COUNTERSSAMPLE\nendSample   ----\nendDatagram   ====\n",
        1,
    ),
    "sflowtool -j": (
        "sflowtool",
        lines({"datagramSourceIP": "192.0.2.9", "unixSecondsUTC": str(AT), "samples": SAMPLES}),
        1,
    ),
    "gcp": (
        "json",
        lines({"timestamp": "2024-01-01T00:00:00Z", "jsonPayload": GCP}, {"textPayload": "hello"}),
        1,
    ),
    "gcp, listed": (
        "json",
        json.dumps({"entries": [{"jsonPayload": GCP}], "nextPageToken": "x"}, indent=1),
        0,
    ),
    "gcp as csv": (
        "csv",
        "timestamp,jsonPayload.start_time,jsonPayload.bytes_sent,jsonPayload.connection.src_ip,"
        f"jsonPayload.connection.dest_ip\n2024-01-01T00:00:00Z,{ISO},900,{A},{B}\n",
        0,
    ),
    "azure security group": (
        "azure",
        azure(
            f"{AT},{A},{B},5000,80,T,O,A,B,,,,",
            f"{AT + 300},{A},{B},5000,80,T,O,A,C,1,100,1,300",
            f"{AT + 600},{A},{B},5000,80,T,O,A,E,1,200,1,300",
        ),
        0,
    ),
    "azure virtual network": (
        "azure",
        azure(
            f"{AT}000,{A},{B},5000,80,6,O,B,NX,0,0,0,0", f"{AT + 300}000,{A},{B},5000,80,6,O,E,NX,3,400,2,500"
        ),
        0,
    ),
    "elasticsearch": (
        "json",
        json.dumps(
            {
                "took": 3,
                "hits": {
                    "total": {"value": 7},
                    "hits": [
                        {
                            "_source": {
                                "@timestamp": ISO,
                                "source": {"ip": A, "bytes": 900},
                                "destination": {"ip": B},
                            }
                        }
                    ],
                },
            }
        ),
        0,
    ),
    "cloudwatch": ("json", json.dumps({"events": [{"timestamp": 5, "message": VPC}]}), 0),
    "in a string": ("json", lines({"stream": "stdout", "log": json.dumps(FLOW)}), 0),
    "timed from outside": (
        "json",
        lines(
            {
                "time": AT,
                "from": "monday",
                "to": "friday",
                "count": 5,
                "flows": [{"src": A, "dst": B, "bytes": 900}],
            }
        ),
        0,
    ),
    "a comma too many": ("json", json.dumps(FLOW)[:-1] + ",}\n", 0),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_each_form_gives_the_same_flow_and_counts_the_rest(read, rows, name):
    format, text, others = EXPORTS[name]
    trace = read(text)
    assert (trace.format, rows(trace), trace.bytes) == (format, [(AT, A, B, 1)], 900)
    assert (sum(lost.count for lost in trace.skipped.values()), trace.warnings) == (others, [])


@pytest.mark.parametrize("name", [name for name, (_, text, _) in EXPORTS.items() if text[0] != "{"])
def test_each_form_reads_the_same_from_a_terminal_a_web_page_or_windows(read, rows, name):
    text = EXPORTS[name][1]
    for saved in (text.replace(A, f"\x1b[32m{A}\x1b[0m"), text.replace("\n", "\r\n").encode("utf-16")):
        assert rows(read(saved)) == [(AT, A, B, 1)]
    assert rows(read(text.replace(" ", "\u00a0"))) == [(AT, A, B, 1)]


@pytest.mark.parametrize(
    ("text", "flow"),
    [
        (
            "Sif  SrcIPaddress  DIf  DstIPaddress  Pr SrcP DstP  Pkts  Octets\n"
            " StartTime EndTime Active B/Pk Ts Fl\n\n"
            f"0000 {A} 0000 {B} 06 c952 50 6 900\n 0101.00:00:07.000  0101.00:00:08.000  1.000 150 00 1b\n",
            7,
        ),
        (
            "Start             End               Sif   SrcIPaddress    SrcP  DIf   DstIPaddress    DstP"
            "    P Fl Octets\n\n"
            f"0101.00:00:07.000 0101.00:00:08.000 0     {A}        5000  0     {B}        80    6   3  900\n",
            7,
        ),
    ],
)
def test_flow_print_has_times_without_a_year(read, rows, text, flow):
    ((time, *ends, _),) = rows(trace := read(text))
    assert (time % 86400, ends, trace.bytes) == (flow, [A, B], 900)


def test_flow_tools_without_its_clock_counts_from_the_exporters_start(read):
    assert read(f"#:doctets,first,srcaddr,dstaddr\n9,90000,{A},{B}\n").start == 90


@pytest.mark.parametrize("delimiter", ",;\t")
def test_sflowtools_lines_of_one_connection_are_one_flow_with_no_time(read, rows, delimiter):
    arp = SAMPLE.replace(f"{A},{B}", "-,-")
    trace = read((SAMPLE + arp + SAMPLE + SAMPLE.replace(",5000,", ",5001,")).replace(",", delimiter))
    assert (rows(trace), trace.records, list(trace.skipped)) == ([(None, A, B, 1)] * 2, 3, ["not IP"])


def test_columns_by_number_still_read_sflowtools_lines(read):
    assert read(SAMPLE, columns={"src": "2", "dst": "11"}).endpoints == ["192.0.2.9", B]


@pytest.mark.parametrize("wrapped", [False, True])
def test_hubbles_events_are_folded_into_connections_from_their_clients(read, rows, wrapped):
    arp = {
        "verdict": "FORWARDED",
        "ethernet": {"source": "02:00:00:00:00:01", "destination": "ff:ff:ff:ff:ff:ff"},
    }
    flows = [
        hubble(B, A, 80, 5000, is_reply=True),
        hubble(A, B, 5000, 80),
        hubble(A, B, 0, 80, Type="SOCK"),
        arp,
    ]
    trace = read(
        lines({"lost_events": {"source": "RING"}}, *({"flow": one} if wrapped else one for one in flows))
    )
    assert (trace.format, rows(trace), trace.records, len(trace.skipped)) == ("hubble", [(AT, A, B, 1)], 2, 3)


def test_hubbles_pods_can_be_the_hosts(read):
    flow = hubble(A, B, 5000, 80, source={"pod_name": "web"}, destination={"pod_name": "db"})
    columns = {"src": "source.pod_name", "dst": "flow.destination.pod_name"}
    assert read(lines({"flow": flow}), columns=columns).endpoints == ["web", "db"]


def test_hubbles_compact_lines_have_the_client_on_the_left(read, rows):
    line = "Jul  4 15:09:42.581: shop/web:5000 (ID:7) {} [fd00::2]:80 to-stack FORWARDED (TCP Flags: {})\n"
    trace = read(line.format("<-", "SYN, ACK") + line.format("->", "ACK"))
    assert [row[1:] for row in rows(trace)] == [("shop/web", "fd00::2", 1)]


def test_each_tuple_of_azures_first_version_is_a_flow(read):
    assert read(azure(*[f"{AT},{A},{B},5000,80,T,O,A"] * 2, f"{AT},{A},{B},5000,80,T,I,D")).flows == 3


def test_what_nfdump_leaves_out_of_a_printed_table_is_reported(read):
    row = "1970-01-01 00:00:00.000 INVALID Ignore UDP fe80::3..52:c324.65373 -> fd00::1.53"
    trace = read(row + " 0.0.0.0:0 -> 0.0.0.0:0 9 0\n")
    assert (trace.endpoints, trace.timed) == (["fe80::3..52:c324", "fd00::1"], False)
    assert ["no times" in trace.warnings[0], "nfdump -6" in trace.warnings[1]] == [True, True]


def test_nfdumps_statistics_are_refused_with_the_command_that_gives_flows(read):
    with pytest.raises(ValueError, match=r"one end of its flows only.*nfdump -o csv"):
        read(f"Top 10 ordered by flows:\nDate first seen  Src IP Addr  Flows(%)\n{DATE} {A} 3(1.0)\n")


@pytest.mark.parametrize("indent", [None, 1])
@pytest.mark.parametrize("kind", ["records", "tuples"])
def test_an_object_too_large_to_hold_is_read_element_by_element(read, monkeypatch, kind, indent):
    monkeypatch.setattr(source, "BLOCK_BYTES", 1000)
    monkeypatch.setattr(objects, "_LARGEST_RECORD", 6000)
    tuples = [f"{AT},{A},{B},{port},80,T,O,A" for port in range(600)]
    wrapper = {"about": {"note": "a { brace"}, "data": {"flows": [FLOW] * 300, "n": 3}, "more": [FLOW] * 300}
    trace = read(json.dumps(wrapper if kind == "records" else json.loads(azure(*tuples)), indent=indent))
    assert (trace.flows, trace.warnings) == (600, [])


def test_json_that_is_cut_short_gives_its_whole_records(read):
    trace = read(json.dumps({"records": [FLOW] * 5})[:-20])
    assert trace.flows == 4 and "cut short" in trace.warnings[0]


def test_the_keys_that_a_refusal_advises_read_the_file(read):
    text = lines({"id": "x", "peers": {"near": A, "far": B}})
    with pytest.raises(ValueError, match=r"--columns src=peers\.near,dst=peers\.far"):
        read(text)
    assert read(text, columns={"src": "peers.near", "dst": "peers.far"}).endpoints == [A, B]


def test_json_with_no_keys_to_name_gets_no_advice(read):
    with pytest.raises(ValueError, match=r"no record holds a flow, as on line 1$"):
        read('{"groups": [["a", "b"]]}')


TEXTS = [text.encode() for _, text, _ in EXPORTS.values()] + [lines({"flow": hubble(A, B, 1, 2)}).encode()]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("part", range(3))
@given(st.data())
def test_a_damaged_export_is_read_or_refused_with_the_name_of_the_file(read, part, data):
    try:
        trace = read(data.draw(damaged(*TEXTS[part::3])))
    except ValueError as error:
        assert "input: " in str(error)
    else:
        assert all((batch.weight >= 0).all() and batch.src.max() < len(trace.endpoints) for batch in trace)
