import csv
import io
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lazyctrl.grouping import Matrix
from lazyctrl.traffic import (
    Flows,
    Placement,
    Site,
    average_centrality,
    draw_flows,
    expand,
    read_curve,
    synthetic,
    to_matrix,
)
from lazyctrl.traffic.endpoints import canonical
from lazyctrl.traffic.generate import draw
from lazyctrl.traffic.generate.curves import with_sizes
from lazyctrl.traffic.generate.synthetic import PROFILES
from lazyctrl.traffic.write import write_flows

CHAIN = Matrix.from_pairs({(f"s{n}", f"s{n + 1}"): n + 1 for n in range(12)})


@given(
    st.lists(st.floats(0.001, 1000), min_size=1, max_size=8),
    st.integers(1, 400),
    st.integers(1, 4),
    st.integers(0, 99),
)
def test_drawn_flows_keep_each_share_to_within_one_flow(rows, weights, count, hosts, seed):
    matrix = Matrix.from_pairs({("hub", f"s{n}"): weight for n, weight in enumerate(weights)})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(draw, "BATCH_ROWS", 37)
        trace, placement = draw_flows(matrix, count, duration=10, hosts_per_switch=hosts, seed=seed)
        drawn = to_matrix(trace, placement)
    assert (drawn.names, drawn.total) == (matrix.names, count)
    assert abs(drawn.weights - matrix.weights * (count / matrix.total)).max() <= 1
    times = [row[0] for row in rows(trace)]
    assert times == sorted(times) and times[0] >= 0 and times[-1] < 10


def test_each_hour_gets_its_share_and_a_fair_mix_of_pairs(rows, monkeypatch):
    monkeypatch.setattr(draw, "BATCH_ROWS", 700)
    flows = rows(draw_flows(CHAIN, 7800, duration=3 * 3600, curve=[1, 0, 2])[0])
    assert Counter(time // 3600 for time, *_ in flows) == {0: 2600, 2: 5200}
    assert sum("s12" in row for row in flows[:2600]) == pytest.approx(400, rel=0.1)


def test_the_seed_decides_the_draw(rows):
    one, same, other = (rows(draw_flows(CHAIN, 50, seed=seed)[0]) for seed in (1, 1, 2))
    assert one == same != other


@pytest.mark.parametrize(("limit", "pairs"), [(None, 16), (3, 3)])
def test_flows_spread_over_as_many_host_pairs_as_asked(rows, limit, pairs):
    trace, _ = draw_flows(Matrix.from_pairs({("a", "b"): 1}), 1000, hosts_per_switch=4, host_pairs=limit)
    assert len({frozenset(row[1:3]) for row in rows(trace)}) == pairs


def test_drawing_from_a_trace_keeps_directions_and_tenants(read, rows):
    placement = Placement({"a": Site("s1", 7), "b": Site("s2", 7)})
    trace, placed = draw_flows(read("src,dst,weight\nb,a,20\n"), hosts_per_switch=2, placement=placement)
    assert Counter((placed.site(row[1]), placed.site(row[2])) for row in rows(trace)) == {
        (("s2", 7), ("s1", 7)): 20
    }


@pytest.mark.parametrize("name", PROFILES)
def test_synthetic_traces_have_the_papers_centrality_and_skew(rows, name):
    profile = PROFILES[name]
    trace, placement = synthetic(name, 0.1, 200_000)
    matrix = to_matrix(trace, placement)
    assert (len(matrix.names), len(trace.endpoints)) == (271, 6509)
    assert average_centrality(matrix) == pytest.approx(profile.centrality, abs=0.03)
    counts = sorted(Counter(row[1:3] for row in rows(trace)).values(), reverse=True)
    hot_share = sum(counts[: round(11_602 * profile.hot_pairs)]) / 200_000
    assert hot_share == pytest.approx(
        profile.hot_flows + (1 - profile.hot_flows) * profile.hot_pairs, abs=0.01
    )


def test_the_papers_full_size_streams():
    trace, _ = synthetic("syn-c")
    batch = next(iter(trace))
    assert len(trace.endpoints) == 65_090
    assert len(batch) / batch.time[-1] == pytest.approx(5_071_000_000 / 86400, rel=0.01)


def test_expanding_adds_flows_only_between_silent_pairs_of_a_tenant_after_hour_8(rows):
    placement = Placement({name: Site(name, 1 + (n > 6)) for n, name in enumerate(CHAIN.names)})
    day, _ = draw_flows(CHAIN, 2000)
    before, after = rows(day), rows(expand(day, placement))
    talked = {frozenset(row[1:3]) for row in before}
    added = [row for row in after if frozenset(row[1:3]) not in talked]
    assert [row for row in after if frozenset(row[1:3]) in talked] == before
    assert after == sorted(after, key=lambda row: row[0])
    assert (len(added), len({frozenset(row[1:3]) for row in added})) == (600, 4)
    for time, src, dst, _ in added:
        assert 8 * 3600 <= time < 24 * 3600
        assert src != dst and placement.site(src).tenant == placement.site(dst).tenant


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("src,dst\na,b\nb,c\n", "no times"),
        ("time,src,dst\n0,a,b\n60,b,c\n", "ends before hour 8"),
        ("time,src,dst\n0,a,b\n80000,b,a\n", "already talks"),
    ],
)
def test_a_trace_that_cannot_be_expanded_is_refused(read, text, message):
    with pytest.raises(ValueError, match=message):
        expand(read(text))


@pytest.mark.parametrize(
    "text", ["other,flows,hour\n9,1.5,2\n9,4,0\n", "Load\nHour;Flows\n00:00;4\n\n02:00;1,5\n"]
)
def test_a_curve_is_ordered_by_hour_and_a_missing_hour_is_empty(save, text):
    assert read_curve(save(text)) == [4, 0, 1.5]


@pytest.mark.parametrize("text", ["0,1\n0,2\n", "0,-1\n", "0,0\n", "hour,flows\n", "hour,flows\nx,1\n1,2\n"])
def test_a_wrong_curve_is_refused(save, text):
    with pytest.raises(ValueError, match="input: "):
        read_curve(save(text))


def test_sizes_follow_their_distribution(save):
    trace = with_sizes(draw_flows(CHAIN, 5000)[0], save("0 0\n100 80\n10000 100\n"))
    assert (Flows.join(list(trace)).bytes <= 100).mean() == pytest.approx(0.8, abs=0.02)


risky = st.text("=+-@#'\",;a1 \t", min_size=1, max_size=5).map(canonical).filter(bool) | st.just("NULL")


@given(st.lists(risky, min_size=2, max_size=6, unique=True), st.floats(0, 1e20))
def test_written_names_read_back_and_are_never_formulas(read, rows, names, weight):
    ends, text = np.arange(len(names), dtype=np.int32), io.StringIO()
    write_flows(text, names, [Flows(None, ends, ends[::-1], np.full(len(names), weight))])
    assert rows(read(text.getvalue())) == [
        (None, a, b, weight) for a, b in zip(names, names[::-1], strict=True)
    ]
    assert not any(cell[0] in "=+-@" for row in csv.reader(text.getvalue().splitlines()) for cell in row)
