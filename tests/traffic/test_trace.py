from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lazyctrl.traffic import Flows, Placement, Site, aggregate, open_trace, read_hosts, to_matrix
from lazyctrl.traffic import trace as trace_module
from lazyctrl.traffic.ordering import interleave, sort_by_time
from lazyctrl.traffic.text import source

time_lists = st.lists(st.lists(st.integers(0, 20), min_size=1, max_size=9), max_size=9)


def batches(groups):
    """Every column is the time, so a row that is torn apart shows."""
    for times in map(np.array, groups):
        yield Flows(times * 1.0, times.astype(np.int32), times.astype(np.int32), times * 1.0, times * 1.0)


def columns(flows):
    flows = list(flows)
    names = ("time", "src", "dst", "weight", "bytes")
    return [[value for batch in flows for value in getattr(batch, name).tolist()] for name in names]


@given(time_lists, st.integers(1, 12))
def test_sorting_through_a_file_loses_and_tears_no_row(groups, run_rows):
    expected = sorted(time for times in groups for time in times)
    assert columns(sort_by_time(batches(groups), run_rows)) == [expected] * 5


@given(time_lists, time_lists)
def test_two_sorted_streams_interleave_in_order(one, other):
    merged = interleave(sort_by_time(batches(one), 3), sort_by_time(batches(other), 4))
    assert columns(merged) == [sorted(time for times in one + other for time in times)] * 5


def test_a_trace_too_large_to_keep_reads_the_same_each_time(save, rows, monkeypatch):
    monkeypatch.setattr(trace_module, "KEPT_ROWS", 5)
    monkeypatch.setattr(source, "BLOCK_BYTES", 64)
    trace = open_trace(
        save("time,src,dst\n" + "".join(f"{n * 7 % 50},a{n},b\n" for n in range(50)) + "x,y,z\n")
    )
    next(iter(trace))
    first = rows(trace)
    assert rows(trace) == first
    assert rows(trace, trace.in_time_order()) == sorted(first)
    assert (trace.records, [lost.count for lost in trace.skipped.values()]) == (50, [1])


def test_untimed_flows_cannot_be_put_in_time_order(read):
    with pytest.raises(ValueError, match="no times"):
        read("src,dst\na,b\n").in_time_order()


@given(st.lists(st.tuples(st.sampled_from("abcde"), st.sampled_from("abcde"), st.integers(1, 9)), min_size=1))
def test_the_matrix_sums_both_directions_between_different_switches(save, flows):
    switch = dict(zip("abcde", "XXYZW", strict=True))
    expected = Counter()
    for src, dst, weight in flows:
        expected[frozenset((switch[src], switch[dst]))] += weight
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(aggregate, "_FEWEST_WAITING", 2)
        patch.setattr(source, "BLOCK_BYTES", 20)
        trace = open_trace(save("src,dst,weight\n" + "".join(f"{a},{b},{n}\n" for a, b, n in flows)))
        matrix = to_matrix(trace, Placement({host: Site(name) for host, name in switch.items()}))
    assert {frozenset((a, b)): weight for a, b, weight in matrix.pairs()} == {
        pair: weight for pair, weight in expected.items() if len(pair) == 2
    }


def test_the_most_specific_rule_places_a_host():
    hosts = {"10.0.0.0/8": Site("wide"), "10.1.0.0/16": Site("narrow", 2), "10.1.0.9": Site("own", 3)}
    sites = Placement(hosts, (24, 64)).locate(
        ["10.1.0.9", "10.1.0.8", "10.2.0.1", "11.0.0.5", "fd00::1", "x"]
    )
    assert sites.switches == ["own", "narrow", "wide", "11.0.0.0/24", "fd00::/64", "outside"]
    assert sites.tenant.tolist() == [3, 2, 1, 1, 1, 1]
    assert Placement().site("10.1.0.9") == Site("10.1.0.9", 1)


@pytest.mark.parametrize(
    "text",
    [
        "host,switch,tenant\nFD00::1,s1,1\n10.0.0.7/24,s 2,red\n",
        "Inventory\n\nTenant;Rack;IP\n;s1;fd00::1\n;;\nred;s 2;10.0.0.0/24\n".encode("utf-16"),
        '# host switch tenant\nfd00::1 s1\n10.0.0.0/24   "s 2" 2\n',
    ],
)
def test_a_host_map_reads_the_same_however_it_was_saved(save, text):
    assert read_hosts(save(text)) == {"fd00::1": Site("s1", 1), "10.0.0.0/24": Site("s 2", 2)}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,s1\na,s2\n", "line 2: 'a' is already listed"),
        ("a,s1\nb\n", "line 2 lacks"),
        ("a,s1,0\n", "tenant 0"),
        ("a;s1;1.200\n", "tenant 1.200"),
        ("host,tenant\na,7\n", "needs both"),
        ("10.0.0.0/40,s1\n", "not a prefix"),
        ("host,switch\n", "no hosts"),
    ],
)
def test_a_wrong_host_map_is_refused(save, text, message):
    with pytest.raises(ValueError, match=message):
        read_hosts(save(text))
