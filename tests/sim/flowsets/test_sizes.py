from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lazyctrl.sim.flowsets.sizes import FlowSizes, parse_flow_sizes


@pytest.mark.parametrize(
    "text",
    [
        "0 0\n100 0.5\n1000 1",
        "# web\n\nbytes cdf\n0\t0\n100  50\n1e3 100 # all\n",
        'bytes,cdf\n"0","0%"\n100,50%\n1000,100%\n,\n',
        "0;0\n100;0,5\n1000;1",
    ],
)
def test_the_ways_people_save_a_distribution_read_alike(text):
    sizes = parse_flow_sizes(text.splitlines())
    assert sizes == FlowSizes((0, 100, 1000), (0, 0.5, 1))
    assert sizes.mean == 300


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no line"),
        ("0 0\n10 0.5", "line 2: the cdf ends at 0.5"),
        ("10 0.5\n5 1", "line 2: the size falls"),
        ("1 0.5\n2 0.4\n3 1", "line 2: the cdf falls"),
        ("1O 0.5\n20 1", "line 1: expected two numbers"),
        ("0,about 0\n20,1", "line 1: expected two numbers"),
        ("0 0\n5 nan", "line 2: expected two numbers"),
        ("0 0\n0.5 1000", "comes second"),
        ("-1 0\n5 1", "not a size"),
        ("0 1", "0 bytes"),
    ],
)
def test_a_bad_distribution_is_refused_with_its_cause(text, cause):
    with pytest.raises(ValueError, match=cause):
        parse_flow_sizes(text.splitlines())


@given(st.lists(st.text("01 .,;e-#%x", max_size=8), max_size=4))
def test_any_text_is_refused_or_gives_a_distribution(lines):
    with suppress(ValueError):
        sizes = parse_flow_sizes([*lines, "1e9 1"])
        assert list(sizes.shares) == sorted(sizes.shares) and sizes.shares[-1] == 1 and sizes.mean > 0


@pytest.mark.parametrize(
    ("name", "mean"), [("web-search", 1.71e6), ("data-mining", 1.27e7), ("hadoop", 1.2e5)]
)
def test_the_published_distributions_are_read(public_data, name, mean):
    lines = (public_data / "flow-sizes" / f"{name}.txt").read_text().splitlines()
    assert parse_flow_sizes(lines).mean == pytest.approx(mean, rel=0.02)
