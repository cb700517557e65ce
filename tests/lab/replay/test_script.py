from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lazyctrl.grouping import Matrix, evaluate
from lazyctrl.lab.replay.script import busiest, make_script
from lazyctrl.traffic import Placement, Site, open_trace


@pytest.fixture
def script_of(tmp_path):
    def make(text, placement=None, edges=12, most=1000, replies=False):
        path = tmp_path / "flows.csv"
        path.write_text(text)
        trace = open_trace(path)
        script = make_script(trace, placement or Placement(), edges, most, replies=replies)
        pairs = [
            trace.endpoints[src] + trace.endpoints[dst]
            for src, dst in zip(script.src, script.dst, strict=True)
        ]
        return script, pairs

    return make


def test_a_row_gives_as_many_flows_as_its_weight_in_time_order(script_of):
    script, pairs = script_of("time,src,dst,weight\n12,a,b,2\n10,b,c,1\n")
    assert pairs == ["bc", "ab", "ab"]
    assert script.time.tolist() == [0, 2, 2]
    assert not script.left_out


def test_a_flow_keeps_its_direction_and_gets_a_reply_only_if_asked(script_of):
    text = "time,src,dst\n10,b,c\n12,a,b\n"
    assert evaluate(script_of(text)[0].matrix, [], {"b": ["c"], "a": ["b"]}).central_share == 0
    script, pairs = script_of(text, replies=True)
    assert (pairs, script.time.tolist()) == (["bc", "cb", "ab", "ba"], [0, 0, 2, 2])


def test_every_flow_that_is_left_out_is_counted_with_its_reason(script_of):
    sites = {"a": Site("1"), "b": Site("2"), "c": Site("1"), "d": Site("2", 7), "e": Site("3")}
    rows = "time,src,dst,weight\n0,a,b,1e12\n1,a,c,2\n2,a,d,3\n3,a,e,4\n"
    script, pairs = script_of(rows, Placement(sites), edges=2, most=10)
    assert pairs == ["ab"] * 10
    assert script.left_out == {
        "stay on one switch": 2,
        "cross from one tenant to another": 3,
        "have an end outside the 2 switches taken": 4,
        "are past the limit of 10": 10**12 - 10,
    }


@pytest.mark.parametrize("weights", [(9000, 1000), (0.9, 0.1)])
def test_a_matrix_of_counts_or_of_shares_is_sampled_in_proportion(script_of, weights):
    _, pairs = script_of("src,dst,weight\na,b,{}\nb,c,{}\n".format(*weights), most=100)
    assert abs(Counter(pairs)["ab"] - 90) <= 10 and len(pairs) == 100


def test_tenants_on_one_switch_get_a_port_each(script_of):
    sites = {"a": Site("x", 1), "b": Site("y", 1), "c": Site("x", 2), "d": Site("y", 2)}
    script, _ = script_of("src,dst\na,b\nc,d\n", Placement(sites))
    assert list(script.ports) == [("x", 1), ("x", 2), ("y", 1), ("y", 2)]
    assert sorted(script.port_of.tolist()) == [0, 1, 2, 3]


def test_a_trace_that_never_leaves_a_switch_is_refused_with_the_cause(script_of):
    with pytest.raises(ValueError, match="2 stay on one switch"):
        script_of("src,dst\n10.0.0.1,10.0.0.2\n10.0.0.2,10.0.0.3\n", Placement(subnet=(24, 64)))


def test_busy_switches_that_ignore_each_other_give_way_to_busy_pairs():
    matrix = Matrix.from_pairs({("a", "x"): 5, ("a", "y"): 4, ("b", "v"): 4, ("b", "w"): 4})
    assert set(busiest(matrix, 2).names) == {"a", "x"}
    for between, expected in ((0.1, {"a", "x"}), (1, {"a", "b"})):
        pairs = {(one, other): weight for one, other, weight in matrix.pairs()} | {("a", "b"): between}
        assert set(busiest(Matrix.from_pairs(pairs), 2).names) == expected


def test_the_schedule_is_never_early_and_never_over_the_rate(script_of):
    @given(st.lists(st.integers(0, 1000), min_size=1), st.floats(0.1, 100), st.floats(0.1, 100))
    def check(times, speed, rate):
        script, _ = script_of("time,src,dst\n" + "".join(f"{time},a,b\n" for time in times))
        due = script.schedule(speed, rate)
        expected = [0.0]
        for time in script.time[1:]:
            expected.append(max(time / speed, expected[-1] + 1 / rate))
        assert np.allclose(due, expected)

    check()
