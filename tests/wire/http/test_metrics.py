from hypothesis import example, given
from hypothesis import strategies as st

from lazyctrl.wire.http.metrics import counter, exposition, gauge, labelled
from support.descriptions import read_metrics


@given(st.dictionaries(st.text(), st.booleans() | st.floats(allow_nan=False, allow_infinity=False)))
@example({'a"} 1\nlazyctrl_forged{b="\\n\\': 2.0})
def test_any_label_and_value_are_read_back(values):
    text = exposition([gauge("up", "Up.", labelled("edge", values)), counter("packets", "Packets.", 7)]).body
    expected = {("up", name): value for name, value in values.items()}
    assert read_metrics(text.decode()) == expected | {"packets_total": 7}


def test_a_label_that_is_no_valid_text_does_not_spoil_the_answer():
    text = exposition([gauge("up", "Up.", labelled("edge", {"e\udcff": 1}))]).body
    assert read_metrics(text.decode()) == {("up", "e?"): 1}
