"""Several files as one trace."""

import bz2
import gzip
import lzma

import pytest
from scapy.layers.inet import IP, TCP

from lazyctrl.traffic import open_trace
from lazyctrl.traffic.text import source
from support.captures import pcap

A, B = "10.0.0.1", "10.0.0.2"
FLOWS = "time,src,dst\n1,a,b\n"
ZEEK = "#fields\tts\tid.orig_h\tid.resp_h\n1.0\ta\tb\n"


@pytest.fixture
def folder(tmp_path):
    def fill(files):
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path

    return fill


def test_a_folder_is_its_rotated_files_and_says_what_else_it_holds(folder, rows):
    files = {
        "log.10.gz": gzip.compress(b"dst;src;time\na;c;3\n"),
        "log.2": FLOWS,
        "old/log": FLOWS + "x,a,b\n",
    }
    others = {"log": "", "README": "Flows of\nthe lab\n", "hosts.csv": "host,rack\na,r1\n", ".log.swp": FLOWS}
    trace = open_trace(path := folder(files | others))
    assert rows(trace, trace.in_time_order()) == [(1, "a", "b", 1), (1, "a", "b", 1), (3, "c", "a", 1)]
    assert {reason[:10]: (lost.count, lost.where) for reason, lost in trace.skipped.items()} == {
        "empty file": (1, f"{path}/log"),
        "file that ": (2, f"{path}/README"),
        "unreadable": (1, f"{path}/old/log, line 3"),
    }


def test_of_zeeks_logs_only_the_conn_logs_are_read(folder):
    assert (
        open_trace(
            folder(
                {
                    "conn.log": ZEEK,
                    "conn.01:00:00-02:00:00.log": ZEEK,
                    "dns.log": ZEEK,
                    "x.log": f"{A}\t{B}\t10.0.0.3\n",
                }
            )
        ).flows
        == 2
    )


def test_a_connection_goes_on_from_one_capture_to_the_next_whatever_their_names(folder, rows):
    out, back = (
        IP(src=A, dst=B) / TCP(sport=9, flags="A"),
        IP(src=B, dst=A) / TCP(sport=80, dport=9, flags="A"),
    )
    ring = {
        "ring0": pcap([(100, back)], 101),
        "ring1": pcap([(1, out)], 101),
        "ring2": pcap([(50, back)], 101),
    }
    assert rows(open_trace(folder(ring))) == [(1, A, B, 1)]


def test_the_parts_of_a_split_table_share_its_header(folder, rows):
    trace = open_trace(folder({"xaa": "dst,bytes,src\na,5,b\n", "xab": "c,6,d\n"}))
    assert ([row[1:3] for row in rows(trace)], trace.bytes) == ([("b", "a"), ("d", "c")], 11)


def test_a_host_map_is_no_later_part_of_a_table(folder):
    assert open_trace(folder({"flows": f"src,dst\n{A},{B}\n", "hosts": f"{A},rack1\n"})).scan().endpoints == [
        A,
        B,
    ]


def test_one_files_dates_settle_anothers(folder):
    days = {"1": FLOWS.replace("1,", "01/02/1970,"), "2": FLOWS.replace("1,", "01/03/1970,")}
    with pytest.raises(ValueError, match="--date-order"):
        open_trace(folder(days)).scan()
    assert open_trace(folder({"3": FLOWS.replace("1,", "01/13/1970,")})).start == 86400


def test_files_of_several_kinds_are_one_trace_only_if_each_is_named(folder):
    path = folder({"a": "time,src,dst,bytes\n1,a,b,5\n", "b": ZEEK, "c": pcap([(1, IP(src=A, dst=B))], 101)})
    with pytest.raises(ValueError, match=r"several kinds.*zeek \(b\)"):
        open_trace(path)
    trace = open_trace([path / "a", path / "b", path / "c", path / "a"])
    assert (trace.format, trace.flows, trace.bytes) == ("csv+zeek+pcap", 3, 25)
    assert list(trace.skipped) == ["file that was named twice"]


def test_graphs_and_matrices_add_up_by_name(folder, rows):
    path = folder({"a": ",x,2\nx,0,5\n2,0,0\n", "b": "2 1 1\n2 7\n1 7\n"})
    assert [row[1:] for row in rows(open_trace([path / "a", path / "b"]))] == [("x", "2", 5), ("1", "2", 7)]


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({}, "no file with anything in it"),
        ({"notes": "hello\n"}, "notes: this is not a known kind"),
        ({"a": FLOWS, "b": "src,dst\na,b\n"}, "b: these flows have no times"),
        ({"a": FLOWS, "b": FLOWS.encode() + b"2,\xff,b\n"}, "b: line 3 is not utf-8"),
        ({"a": FLOWS, "nfcapd.1": b"\x0c\xa5\x02\x00" + bytes(40)}, "nfcapd.1: this is an nfcapd file"),
    ],
)
def test_a_refusal_names_the_file(folder, files, message):
    with pytest.raises(ValueError, match=message):
        open_trace(folder(files)).scan()


def test_one_file_that_is_cut_short_costs_the_next_nothing(folder):
    cut = gzip.compress(FLOWS.encode() + b"2,a,b\n")[:-8]
    trace = open_trace(folder({"a.gz": cut, "b": FLOWS.strip()}))
    assert trace.flows == 3 and "a.gz: the compressed file is cut short" in trace.warnings[0]


SECTION = b"\n\r\r\n\x1c\0\0\0\x4d\x3c\x2b\x1a\1\0\0\0" + bytes(8) + b"\x1c\0\0\0"
BARREN = {
    "empty lines": (FLOWS.encode(), b"\n"),
    "one line": (FLOWS.encode(), b"a"),
    "comments": (FLOWS.encode(), b"# " + b"no flow " * 20 + b"\n"),
    "blanks in json": (b"[", b" "),
    "objects": (b"", b'{"text": "' + b"no flow " * 50 + b'"}\n'),
    "a graph's comments": (b"2 1\n", b"%" * 99 + b"\n"),
    "sections": (b"", SECTION),
}


@pytest.mark.parametrize("name", BARREN)
def test_a_compressed_file_that_expands_without_records_is_refused_early(read, monkeypatch, name):
    head, filler = BARREN[name]
    blocks, sizes = source.Source.blocks, []

    def counted(self, notes):
        for block in blocks(self, notes):
            sizes.append(len(block))
            yield block

    monkeypatch.setattr(source.Source, "blocks", counted)
    with pytest.raises(ValueError, match="with no record in it"):
        read(gzip.compress(head) + gzip.compress(filler * (2**20 // len(filler))) * 1000)
    assert sum(sizes) < 20 * 2**20


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress])
def test_records_that_compress_as_well_are_read(read, pack):
    assert read(pack(b"src,dst,note\n") + pack((b"a,b," + b"x" * 500 + b"\n") * 1000) * 14).records == 14_000
