import bz2
import csv
import gzip
import io
import lzma
import zipfile
from datetime import UTC, datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lazyctrl.traffic.text import source, spellings

CLEAN = "time,src,dst,weight\n0.5,zürich,b,1200.25\n2,b,c,3\n"
FLOWS = [(0.5, "zürich", "b", 1200.25), (2, "b", "c", 3)]


def zipped(data):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("flows.csv", data)
    return buffer.getvalue()


SAVED_FORMS = {
    "clean": CLEAN,
    "byte-order mark": "\ufeff" + CLEAN,
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.strip(),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "three decimals": "time;src;dst;weight\n0,500;zürich;b;1200,250\n2,000;b;c;3,000\n",
    "thousands": CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
    "quoted thousands": CLEAN.replace("1200.25", '"1,200.25"'),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned": CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "upper case": CLEAN.replace("time,src,dst,weight", "Time,SRC,Dst,WEIGHT"),
    "title": "Flows from A to B, by source and destination,,\n\n" + CLEAN,
    "sep line": "sep=,\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "comma rows": CLEAN.replace("\n", "\n,,,\n"),
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "all quoted": '"' + CLEAN.strip().replace(",", '","').replace("\n", '"\n"') + '"',
    "header repeated": CLEAN.replace("\n2,", "\n\ufefftime,src,dst,weight\n2,"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped(CLEAN),
}


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_a_csv_reads_the_same_however_it_was_saved(read, rows, form):
    trace = read(SAVED_FORMS[form])
    assert (trace.format, rows(trace), trace.skipped, trace.warnings) == ("csv", FLOWS, {}, [])


@pytest.mark.parametrize(
    ("content", "message", "option", "expected"),
    [
        (CLEAN.encode("cp1252"), "line 2 is not utf-8.*--encoding", {"encoding": "cp1252"}, FLOWS[0]),
        (
            "src|dst|weight\na|b|1,234\n",
            "1,234 may.*--decimal",
            {"decimal": "comma"},
            (None, "a", "b", 1.234),
        ),
        ("src;dst;weight\na;b;1.234\n", "1.234 may.*--decimal", {"decimal": "comma"}, (None, "a", "b", 1234)),
        (
            "left,right\na,b\n",
            "'left', 'right'.*--columns",
            {"columns": {"src": "Right", "dst": "1"}},
            (None, "b", "a", 1),
        ),
        (
            "time,src,dst\n01/02/1970,a,b\n01/03/1970,a,b\n",
            "--date-order",
            {"date_order": "mdy"},
            (86400, "a", "b", 1),
        ),
        (
            "time,src,dst\nsoon,a,b\n",
            "unreadable time.*line 2",
            {"columns": {"time": ""}},
            (None, "a", "b", 1),
        ),
        ("7 8\n8 9\n", "--format csv", {"format": "csv"}, (None, "7", "8", 1)),
    ],
)
def test_a_doubtful_file_is_refused_with_the_option_that_settles_it(
    read, rows, content, message, option, expected
):
    with pytest.raises(ValueError, match=message):
        read(content)
    assert rows(read(content, **option))[0] == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (bytes(range(256)), "neither text nor"),
        (b"\x0c\xa5\x02\x00" + bytes(40), "nfdump -r FILE -o csv"),
        (b"\x1f\x8b\x08" + bytes(range(60)), "damaged"),
        ("hello\n", "not a known kind"),
        pytest.param("1 " * 50_000, "not a known kind", id="one long line"),
    ],
)
def test_a_file_of_another_kind_is_named(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_every_bad_row_is_counted_and_adds_no_endpoint(read):
    trace = read('src,dst,weight\na,b,1\nx,y,-1\nx,y,nan\nx,,1\nx,y,1,5\n"x,y,1\n#x,y,1\nb,c,2\n')
    assert (trace.records, trace.endpoints) == (2, ["a", "b", "c"])
    assert {reason.split()[0]: (lost.count, lost.where) for reason, lost in trace.skipped.items()} == {
        "weight": (2, "line 3"),
        "no": (1, "line 5"),
        "more": (1, "line 6"),
        "quote": (1, "line 7"),
        "comment": (1, "line 8"),
    }


def test_a_cut_gzip_file_gives_its_whole_rows_and_a_warning(read, rows):
    packed = gzip.compress(("src,dst\n" + "".join(f"a{n},host{n}x\n" for n in range(3000))).encode())
    trace = read(packed[: len(packed) // 2])
    assert 1000 < trace.records < 3000
    assert all(dst.endswith("x") for _, _, dst, _ in rows(trace))
    assert "cut short" in trace.warnings[0]


def test_spellings_of_one_address_are_one_endpoint(read):
    trace = read("src,dst\n2001:DB8:0::1,010.000.000.001\n2001:db8::1,::ffff:10.0.0.1\n")
    assert trace.endpoints == ["2001:db8::1", "10.0.0.1"]


def test_multicast_is_left_out_unless_asked_for(read):
    text = "src,dst\n10.0.0.1,224.0.0.251\n10.0.0.1,10.0.0.2\nfe80::1,ff02::fb\n"
    trace = read(text)
    assert (trace.records, trace.flows, trace.endpoints) == (3, 1, ["10.0.0.1", "10.0.0.2", "fe80::1"])
    assert [lost.count for lost in trace.skipped.values()] == [2]
    assert read(text, multicast=True).flows == 3


def test_a_late_row_settles_the_date_order_and_decimal_mark_of_early_ones(read, rows, monkeypatch):
    monkeypatch.setattr(source, "BLOCK_BYTES", 64)
    trace = read("time;src;dst;weight\n" + "01/02/1970;a;b;1,250\n" * 20 + "01/13/1970;a;b;0,5\n")
    assert rows(trace)[0] == (86400, "a", "b", 1.25)


def test_a_single_doubtful_date_is_read_with_a_warning(read):
    trace = read("time,src,dst\n03/07/2017 08:55,a,b\n03/07/2017 08:56,a,b\n")
    assert trace.end - trace.start == 60
    assert "--date-order" in trace.warnings[0]


def test_a_clock_with_no_date_runs_on_past_midnight(read, rows):
    trace = read("time,src,dst\n23:59:58,a,b\n00:00:01,a,b\n23:59:59,a,b\n00:00:02,a,b\n")
    assert [row[0] for row in rows(trace)] == [86398, 86401, 86399, 86402]


def test_a_date_that_does_not_exist_is_skipped(read):
    trace = read("time,src,dst\n2023-02-29 10:00,a,b\n2024-02-29 10:00,a,b\n2024-13-01 10:00,a,b\n")
    assert (trace.records, [lost.count for lost in trace.skipped.values()]) == (1, [2])


TIME_FORMS = [
    "%Y-%m-%d %H:%M:%S.%f",
    "%Y-%m-%dT%H:%M:%S.%fZ",
    "%Y/%m/%dT%H:%M:%S.%f",
    "%d.%m.%Y %H:%M:%S,%f",
    "%m/%d/%Y %I:%M:%S.%f %p",
    "%b %d, %Y %H:%M:%S.%f000 UTC",
    "%a, %d %b %Y %H:%M:%S.%f +0000",
    "%d/%b/%Y:%H:%M:%S.%f +00:00",
    "%a %B %d %H:%M:%S.%f GMT %Y",
    "%Y%m%dT%H%M%S.%f",
]


@given(
    st.lists(
        st.tuples(st.datetimes(datetime(1971, 1, 1), datetime(2099, 1, 1)), st.sampled_from(TIME_FORMS)),
        min_size=1,
        max_size=8,
    )
)
def test_any_date_reads_back_in_any_spelling(read, rows, dates):
    trace = read("time|src|dst\n" + "".join(f"{date:{form}}|a|b\n" for date, form in dates), date_order="mdy")
    expected = [date.replace(tzinfo=UTC).timestamp() for date, _ in dates]
    assert [row[0] for row in rows(trace)] == pytest.approx(expected, abs=1e-6, rel=0)


@pytest.mark.parametrize(
    ("header", "cell", "seconds"),
    [
        ("ts", "1700000000500", 1700000000.5),
        ("ts", "1700000000500000", 1700000000.5),
        ("ts", "1700000000500000000", 1700000000.5),
        ("Time (ms)", "1500", 1.5),
        ("hour", "2", 7200),
        ("time", "1970-01-01T05:30:01+05:30", 1),
        ("time", "1969-12-31 19:00:01 EST", 1),
        ("date,time", "1970-01-02,00:00:01", 86401),
    ],
)
def test_units_and_zones_are_applied(read, header, cell, seconds):
    assert read(f"{header},src,dst\n{cell},a,b\n").start == pytest.approx(seconds, abs=1e-6, rel=0)


@given(st.lists(st.floats(0, 1e20) | st.decimals(0, 10**10, places=6), min_size=1, max_size=10))
def test_weights_read_exactly_as_float_reads_them(read, rows, weights):
    trace = read("src,dst,weight\n" + "".join(f"a,b,{weight}\n" for weight in weights))
    assert [row[3] for row in rows(trace)] == list(map(float, weights))


names = st.text('ab é,;"\n', max_size=6).map(lambda text: f"x{text}y")


@given(
    st.lists(st.tuples(names, names), min_size=1, max_size=30),
    st.sampled_from(",;\t|"),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.sampled_from([600, 4096]),
)
def test_whatever_the_csv_module_writes_reads_back_across_blocks(
    read, rows, pairs, delimiter, quoting, block
):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, quoting=quoting).writerows([("src", "dst"), *pairs * 4])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(source, "BLOCK_BYTES", block)
        assert [row[1:3] for row in rows(read(text.getvalue()))] == pairs * 4


def test_names_stay_apart_when_they_clash_in_the_cache(read, rows, monkeypatch):
    monkeypatch.setattr(spellings, "_SLOT_BITS", 6)
    monkeypatch.setattr(source, "BLOCK_BYTES", 40_000)
    pairs = [(f"h{n * 7 % 100}", "x" * (n // 2000 * 5) + f"y{n % 90}") for n in range(10_000)]
    assert [row[1:3] for row in rows(read("src,dst\n" + "".join(f"{a},{b}\n" for a, b in pairs)))] == pairs


HEADS = [
    "",
    "time,src,dst,weight,bytes\n",
    "src dst\n",
    "3 2 1\n",
    "3 1\n1 0 1 1 1 2:1\n",
    '{"src":"a","dst":',
]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("head", HEADS)
@given(st.text('0123456789 ,,,;.:-/\n\n"#e{}[]a\0é', max_size=60))
def test_any_text_is_read_or_refused_with_the_name_of_the_file(read, head, text):
    try:
        trace = read(head + text)
    except ValueError as error:
        assert "input: " in str(error)
        return
    for batch in trace:
        assert (batch.weight >= 0).all()
        assert 0 <= min(batch.src.min(), batch.dst.min()) <= batch.dst.max() < len(trace.endpoints)
