import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lazyctrl.traffic import open_trace, read_matrix

A, B, AT = "10.0.0.1", "10.0.0.2", 1700000000
ZEEK = "#separator \\x09\n#path\tconn\n#fields\t{}\n#types\ttime\taddr\n{}\n#close\t2023-11-14-23-00-00\n"
VPC = f"2 123456789010 eni-0a1 {A} {B} 20641 22 6 20 900 {AT} {AT + 60} ACCEPT OK\n"
NODATA = f"2 123456789010 eni-0a1 - - - - - - - {AT} {AT + 60} - NODATA\n"
SUMMARY = "Summary\nflows,bytes,packets,avg_bps,avg_pps,avg_bpp\n1,900,3,0,0,300\n"
OLD_NFDUMP = f"ts,te,td,sa,da,ibyt,obyt\n2023-11-14 22:13:20,2023-11-14 22:13:21,1.0,{A},{B},400,500\n"
CONN = {"id.orig_h": A, "id.resp_h": B, "orig_ip_bytes": 400, "resp_ip_bytes": 500}

EXPORTS = {
    "zeek": ("zeek", ZEEK.format("\t".join(["ts", *CONN]), f"{AT}.000000\t{A}\t{B}\t900\t-")),
    "zeek json": ("zeek-json", json.dumps({"ts": AT, **CONN})),
    "zeek json, iso": ("zeek-json", json.dumps({"ts": "2023-11-14T22:13:20.000000Z", **CONN})),
    "zeek json, millis": ("zeek-json", json.dumps({"ts": AT * 1000, **CONN})),
    "nfdump 1.6": ("nfdump", OLD_NFDUMP + SUMMARY),
    "nfdump, resaved": ("nfdump", OLD_NFDUMP + SUMMARY.replace("\n", ",\n").replace("y,", "y,,,,,,")),
    "nfdump 1.7.5": ("nfdump", "firstSeen,duration,proto,srcAddr,srcPort,dstAddr,dstPort,packets,bytes,"
                     f"flows\n2023-11-14 22:13:20.000,1.000,6,{A},5,{B},80,3,900,1\n"),
    "nfdump json": ("json", json.dumps([{"first": "2023-11-14T22:13:20.000", "in_bytes": 900,
                                         "src4_addr": A, "dst4_addr": B}], indent=1)),
    "vpc": ("aws-vpc", VPC),
    "vpc from cloudwatch": ("aws-vpc", "2023-11-14T22:15:00.000Z " + VPC),
    "vpc, custom": ("aws-vpc", f"bytes dstaddr srcaddr start log-status\n900 {B} {A} {AT} OK\n"),
    "silk": ("csv", f"   sIP|   dIP|pro| bytes|  sTime|\n {A}|  {B}|  6|   900|2023/11/14T22:13:20.000|\n"),
    "argus": ("csv", "StartTime,Dur,SrcAddr,Dir,DstAddr,TotBytes\n"
              f"2023/11/14 22:13:20.0,1,{A},  ->,{B},900\n"),
    "cicflowmeter": ("csv", "Flow ID, Src IP, Dst IP, Timestamp, TotLen Fwd Pkts, TotLen Bwd Pkts\n"
                     f"x,{A},{B},14/11/2023 10:13:20 PM,400.0,500.0\n"),
    "pmacct": ("csv", f"SRC_IP,DST_IP,TIMESTAMP_START,PACKETS,BYTES\n{A},{B},2023-11-14 22:13:20.0,3,900\n"),
    "goflow2": ("json", json.dumps({"time_received_ns": 5, "time_flow_start_ns": AT * 10**9, "bytes": 900,
                                    "src_addr": A, "dst_addr": B})),
    "ipfix": ("csv", "flowStartMilliseconds,sourceIPv4Address,destinationIPv4Address,octetDeltaCount\n"
              f"{AT}000,{A},{B},900\n"),
    "suricata": ("json", json.dumps({"timestamp": "2024-01-01T00:00:00.0+0000", "event_type": "flow",
                                     "src_ip": A, "dest_ip": B, "flow": {"bytes_toserver": 400,
                                     "bytes_toclient": 500, "start": "2023-11-14T23:13:20.0+0100"}})),
}  # fmt: skip


@pytest.mark.parametrize("tool", EXPORTS)
def test_each_exporter_gives_the_same_flow(read, rows, tool):
    format, text = EXPORTS[tool]
    trace = read(text)
    assert (trace.format, rows(trace), trace.bytes) == (format, [(AT, A, B, 1)], 900)
    assert (trace.skipped, trace.warnings) == ({}, [])


@pytest.mark.parametrize(
    ("text", "flow"),
    [
        (f"eni-0a1 123456789010 {A} {B} 6 {AT} OK\n", (AT, A, B, 1)),
        (f"{AT}.5\tCx1\t{A}\t1032\t{B}\t80\n", (AT + 0.5, A, B, 1)),
        ("web,db,7\ndb,cache,2\n", (None, "web", "db", 7)),
        ("client,server,7\nserver,db,2\n", (None, "client", "server", 7)),
        ("host1,host2\nhost3,host4\n", (None, "host1", "host2", 1)),
        ("h1 h2\nh3 h4\n", (None, "h1", "h2", 1)),
    ],
)
def test_columns_guessed_without_a_header_are_reported(read, rows, text, flow):
    trace = read(text)
    assert rows(trace)[0] == flow
    assert "--columns" in trace.warnings[0]


def test_vpc_rows_without_data_are_counted_even_when_first(read):
    trace = read(NODATA + VPC + NODATA.replace("NODATA", "SKIPDATA"))
    assert (trace.format, trace.records, trace.skipped["NODATA or SKIPDATA record"].count) == (
        "aws-vpc",
        1,
        2,
    )


def test_joined_zeek_logs_may_change_their_fields(read, rows):
    one = ZEEK.format("ts\tid.orig_h\tid.resp_h", f"1.0\t{A}\t{B}")
    other = ZEEK.format("id.resp_h\tid.orig_h\tts", f"{A}\t{B}\t2.0")
    assert rows(read(one + other)) == [(1, A, B, 1), (2, B, A, 1)]


def test_tshark_rows_take_either_ip_version_and_an_unquoted_date(read, rows):
    date = "Nov 14, 2023 22:13:20.000000000 UTC"
    trace = read(f"frame.time,ip.src,ip.dst,ipv6.src,ipv6.dst\n{date},{A},{B},,\n{date},,,fd00::1,fd00::2\n")
    assert rows(trace) == [(AT, A, B, 1), (AT, "fd00::1", "fd00::2", 1)]
    assert "packet" in trace.warnings[0]


def test_a_broken_json_line_costs_only_itself(read):
    line = json.dumps({"ts": AT, **CONN}) + "\n"
    trace = read(line + line[:30] + "\n" + line)
    assert (trace.records, trace.skipped["not a JSON object"].where) == (2, "line 2")


def test_a_coflow_is_a_flow_from_each_mapper_to_each_reducer(read, rows):
    trace = read("5 3\n1 1500 2 0 1 2 2:4.0 3:2.0\n2 2000 1 9 1 0:1.0\n")
    assert (trace.format, trace.records, len(trace.endpoints), trace.bytes) == ("coflow", 1, 5, 6 * 2**20)
    assert rows(trace) == [(1.5, mapper, reducer, 1) for mapper in "01" for reducer in "23"]
    assert [lost.where for lost in trace.skipped.values()] == ["line 3"]
    assert "promises 3" in trace.warnings[0]


@given(
    st.dictionaries(st.tuples(st.integers(1, 4), st.integers(5, 8)), st.integers(1, 10**9), max_size=12),
    st.sampled_from(["", "0", "1", "001", "10", "011", "100", "101", "110 2", "111 3"]),
)
def test_a_metis_graph_reads_back_with_any_fmt_code(save, edges, code):
    fmt, constraints = [*code.split(), "1", "1"][:2] if code else ("0", "1")
    sizes, vertex_weights, weighted = (digit == "1" for digit in fmt.zfill(3))
    lines = ["% a comment", f"9 {len(edges)} {code}"]
    for vertex in range(1, 10):
        words = ["7"] * (sizes + vertex_weights * int(constraints))
        for pair, weight in edges.items():
            words += [str(sum(pair) - vertex), str(weight)][: 1 + weighted] * (vertex in pair)
        lines += [" ".join(words), "% another"]
    matrix = read_matrix(save("\n".join(lines)))
    assert matrix.names == tuple("123456789")
    assert {(int(a), int(b)): weight for a, b, weight in matrix.pairs()} == {
        pair: weight if weighted else 1 for pair, weight in edges.items()
    }


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("3 2\n2\n1 3\n", "ends after 2"),
        ("2 1\n3\n1\n", "line 2: 3 is not a METIS vertex"),
        ("3 1\n2\n3\n\n", "only one of them"),
        ("2 1 1\n2 5\n1 6\n", "two weights, 5 and 6"),
        ("2 1 1\n2\n1 6\n", "line 2: a neighbour has no weight"),
        ("2 1 1\n2 -1\n1 -1\n", "line 2: -1 is not a weight"),
        ("2 2\n2\n1\n", "promises 2 edges"),
        ("2 1\n2 2\n1 1\n", "twice"),
        ("99999999999 0\n", "limit"),
    ],
)
def test_a_wrong_metis_graph_is_refused(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("name", "format", "records", "endpoints", "flows"),
    [
        ("traffic/lazyctrl-272.graph", "metis", 4748, 272, 29_626_396),
        ("traffic/lazyctrl-hourly.csv", "hourly-curve", 24, 0, 0),
        ("traffic/cisco-g7.csv.gz", "csv", 10_570, 282, 10_570),
        ("traffic/cisco-g12.csv.gz", "csv", 47_494, 2358, 47_494),
        ("traffic/cisco-g13.csv.gz", "csv", 230_094, 5173, 230_094),
        ("traffic/coflow-fb2010.txt", "coflow", 526, 150, 706_397),
        ("graphs/add20.graph", "metis", 7462, 2395, 7462),
        ("flow-records/zeek_conn.log", "zeek", 360, 249, 360),
        ("flow-records/nfdump_1.7.1.csv", "nfdump", 57, 19, 57),
        ("flow-records/aws_vpc_v2.log", "aws-vpc", 5, 7, 5),
        ("flow-records/aws_vpc_v5_custom.log", "aws-vpc", 2, 2, 2),
    ],
)
def test_public_files_have_their_known_counts(public_data, name, format, records, endpoints, flows):
    trace = open_trace(public_data / name, multicast=True)
    assert (trace.format, trace.records, len(trace.endpoints), trace.flows) == (
        format,
        records,
        endpoints,
        flows,
    )
