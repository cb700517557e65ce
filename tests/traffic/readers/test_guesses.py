"""A guess is checked against the rows. One that stays open stops the reading, and its option settles it."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lazyctrl.traffic import read_hosts

A, B, C, AT = "10.0.0.1", "10.0.0.2", "10.0.0.3", 1700000000


@pytest.mark.parametrize(
    ("cells", "hosts"),
    [
        (f"{A}:40000,{B}:https\n{A}.40001,{B}:3.1", [A, B]),
        ("[fd00::1]:5,[FD00::2]\nfd00::1.443,fd00::2.8.0", ["fd00::1", "fd00::2"]),
        ("fd00::1:40000,fd00::2:443", ["fd00::1", "fd00::2"]),
        (f"{A}:5,db:5432", [A, "db"]),
        ("web:40000,db:5432\nweb:40001,db:5432", ["web", "db"]),
        ("fd00::1:2,fd00::1:443", ["fd00::1:2", "fd00::1:443"]),
        ("leaf:1,spine:2", ["leaf:1", "spine:2"]),
        ("vm:10001,vm:10002", ["vm:10001", "vm:10002"]),
        ("02:00:00:00:00:80,02:00:00:00:00:22", ["02:00:00:00:00:80", "02:00:00:00:00:22"]),
    ],
)
def test_ports_are_taken_off_and_nothing_else(read, cells, hosts):
    assert read(f"src,dst\n{cells}\n").endpoints == hosts


@pytest.mark.parametrize("delimiter", ", ")
def test_a_no_break_space_in_a_name_is_a_space(read, save, delimiter):
    text = 'src,dst\nrack\u00a01,b\n"rack 1",b\u00a0\nrack\u202f1\u200b,b\n'
    trace = read(text.replace(",", delimiter))
    assert (trace.flows, trace.endpoints) == (3, ["rack 1", "b"])
    assert read_hosts(save("web\u00a01,rack\u00a01\n".replace(",", delimiter)))["web 1"].switch == "rack 1"


def timed(*times, header="time"):
    return f"{header};src;dst\n" + "".join(f"{time};a;b\n" for time in times)


@given(st.lists(st.integers(AT, AT + 30 * 86400), min_size=3, max_size=9, unique=True), st.integers(6, 11))
def test_serial_dates_read_back_to_the_second(read, rows, times, digits):
    cells = [f"{time / 86400 + 25569:.{digits}f}".replace(".", ",") for time in times]
    assert [row[0] for row in rows(read(timed(*cells)))] == times


@pytest.mark.parametrize(
    ("text", "span"),
    [
        (timed(45365, 45367, header="date"), 2 * 86400),
        (timed("45365,41668", "45365,5"), 7199),
        (timed("45365,5", 5), 45360.5),
        (timed(36000, 43200), 7200),
        (timed("36000,096535", "36006,596535"), 6.5),
        (timed("36000,500000", "36001,000000"), 0.5),
        (timed(45365, 45367, header="time (s)"), 2),
    ],
)
def test_other_rows_and_the_header_tell_days_from_seconds(read, text, span):
    trace = read(text)
    assert trace.end - trace.start == pytest.approx(span)


@pytest.mark.parametrize(
    ("text", "flow"),
    [
        (f"{AT}.0,{A},{B},60\n{AT}.5,{A},{B},1514\n", (AT, A, B, 1)),
        (f'"1,700,000,000.0",{A},{B},60.0,\n', (AT, A, B, 1)),
        (f"{AT},{A},{B},60\n{AT},{A},{B},2\n", (AT, A, B, 60)),
        (f"{A},{B},60\n{A},{C},70\n", (None, A, B, 60)),
        (f"2023-11-14 22:13:20 {A}:5 -> {B}:80\n", (AT, A, B, 1)),
        (f"192.0.2.9,{A},{B},0.0.0.0\n192.0.2.9,{B},{C},0.0.0.0\n", (None, A, B, 1)),
        (f"02:00:00:00:00:01,02:00:00:00:00:02,{A},{B},{A},{B}\n", (None, A, B, 1)),
        (f"{AT + 9},man,0,0,,0,0\n{AT},tcp,{A},5,->,{B},80\n", (AT, A, B, 1)),
    ],
)
def test_columns_with_no_header_are_told_from_what_they_hold(read, rows, text, flow):
    assert rows(read(text))[0] == flow


@pytest.mark.parametrize(
    ("text", "advice", "options", "flow"),
    [
        (f"{AT},{A},{B},60\n", "--columns weight=4", {"columns": {"weight": "4"}}, (AT, A, B, 60)),
        (f"{A},{B},60\n{A},{B},70\n", "--columns weight= ", {"columns": {"weight": ""}}, (None, A, B, 1)),
        (f"{A},{B},22\n{A},{C},443\n", "or a port", {"columns": {"weight": ""}}, (None, A, B, 1)),
        (f"{C},{A},{B}\n", "--columns src=1,dst=2", {"columns": {"src": "2", "dst": "3"}}, (None, A, B, 1)),
        ("src,dst\nweb:80,db:5432\n", "--ports drop or keep", {"ports": "drop"}, (None, "web", "db", 1)),
        (
            "src,dst\nweb:80,db:5432\n",
            "--ports drop or keep",
            {"ports": "keep"},
            (None, "web:80", "db:5432", 1),
        ),
        (timed("45365,5", 45366), "--time-unit s or d", {"time_unit": "s"}, (45365.5, "a", "b", 1)),
        (timed("45365,5", 45366), "--time-unit s or d", {"time_unit": "d"}, (1710417600, "a", "b", 1)),
        ("src,dst,flows\na,b,\n", "--columns weight=", {"columns": {"weight": ""}}, (None, "a", "b", 1)),
    ],
)
def test_an_open_guess_stops_with_the_option_that_settles_it(read, rows, text, advice, options, flow):
    with pytest.raises(ValueError, match=advice):
        read(text)
    assert rows(read(text, **options))[0] == flow


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (f"time,src\n{AT},{A}\n", "only column 2 holds hosts"),
        (b"\xef\xbb\xbfsrc,dst\nz\xfcrich,b\n", "mixes encodings"),
        (bytes(range(1, 256)) * 2, "control characters"),
        ('<?xml version="1.0"?>\n<flows a="1" b="2"/>\n', "XML"),
        (b"\x83\x10\x00\x20" + bytes(4) + b"\xe5\x71\x2d\xcb" + bytes(99), "an Argus file"),
        (b"\xcf\x10\x01\x03" + bytes(99), "a flow-tools file"),
    ],
)
def test_where_no_option_would_help_none_is_advised(read, content, cause):
    with pytest.raises(ValueError, match=cause) as error:
        read(content)
    assert "--" not in str(error.value)
