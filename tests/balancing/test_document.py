import contextlib
import json

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lazyctrl.balancing.document import parse
from support.algorithms.balancing import problems


def document(controller=(), switch=()):
    controllers = [{"name": "zürich", **dict(controller)}]
    switches = [{"name": "s", "load": 1, "controller": "zürich", **dict(switch)}]
    return json.dumps({"controllers": controllers, "switches": switches}, ensure_ascii=False)


@given(problems())
def test_a_problem_reads_back_as_it_was_written(problem):
    assert parse(msgspec.json.encode(problem)) == problem


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_every_unicode_encoding_reads_alike(encoding):
    assert parse(document().encode(encoding)) == parse(document().encode())


def test_numbers_serve_as_names_and_other_tools_keys_are_ignored():
    problem = parse(
        b'{"controllers": [{"name": 1, "x": 5}], "switches": [{"name": 7, "load": 2, "controller": 1}]}'
    )
    assert problem.loads() == {"1": 2}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ("{\n,", "line 2, column 1"),
        ("[]", "expected an object"),
        ("[" * 100_000, "nested too deeply"),
        ('{"controllers": []}', '"switches" must be a list'),
        ('{"controllers": [], "switches": []}', "no controllers"),
        ('{"controllers": ["a"], "switches": []}', r"controllers\[0\] must be an object"),
        ('{"controllers": [{"name": "a"}, {"name": "a"}], "switches": []}', "'a' is listed twice"),
        ('{"switches": [], "switches": []}', "'switches' appears twice"),
        (json.dumps({"controllers": [0] * 1001, "switches": []}), "limit of 1,000"),
        (json.dumps({"controllers": [0] * 1000, "switches": [0] * 10_001}), "limit of 10,000,000"),
        (document({"capacity": 0}), "capacity must be from"),
        (document({"Capacity": 5}), "did you mean 'capacity'"),
        (document({"neighbors": ["x"]}), "neighbor 'x' is not among"),
        (document(switch={"load": -1}), "switch 's': load must be from 0"),
        (document(switch={"load": float("nan")}), "not nan"),
        (document(switch={"load": 10**400}), "not inf"),
        (document(switch={"load": "1,5"}), 'load must be a number, but is "1,5"'),
        (document(switch={"load": True}), "load must be a number"),
        (document(switch={"load": None}), "load must be a number, but is missing"),
        (document(switch={"controller": "x"}), "controller 'x' is not among"),
        (document(switch={"candidates": []}), "no candidates"),
        (document(switch={"candidates": "zürich"}), "must be a list"),
        (document(switch={"candidates": ["x"]}), "candidate 'x' is not among"),
        (document(switch={"rtt": {"zürich": -1}}), "round-trip time"),
    ],
    ids=lambda value: value[-30:],
)
def test_a_bad_document_is_refused_with_its_cause(text, cause):
    with pytest.raises(ValueError, match=cause):
        parse(text.encode())


def test_a_legacy_code_page_is_refused_and_not_guessed():
    with pytest.raises(ValueError, match="save the file as UTF-8"):
        parse(document().encode("cp1252"))


VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=3), inner, max_size=2),
    max_leaves=4,
)
KEYS = st.sampled_from(["name", "load", "controller", "candidates", "rtt", "capacity", "neighbors"])


@given(st.binary() | st.builds(document, *[st.dictionaries(KEYS, VALUES, max_size=2)] * 2).map(str.encode))
def test_any_input_gives_a_usable_problem_or_a_value_error(data):
    with contextlib.suppress(ValueError):
        assert parse(data).deviation() >= 0
