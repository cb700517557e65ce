import json
import math
from types import SimpleNamespace

from hypothesis import given
from hypothesis import strategies as st

from lazyctrl.lab.instruments.packets import Packets
from lazyctrl.lab.instruments.recorder import Recorder
from lazyctrl.lab.instruments.report import write
from lazyctrl.wire.notifier import Notifier

FAULT = 1000.0


def recorded(packets, fault=FAULT):
    """Of a lab whose central does not answer."""
    lab = SimpleNamespace(acted=Notifier(), measured=Notifier(), spec=SimpleNamespace(edges=[]))
    lab.api = lambda: "unix:/nowhere"
    with Recorder(lab) as recorder:
        lab.measured.notify(Packets([at for at, _ in packets], [taken for _, taken in packets]))
        lab.acted.notify("cut $e1$")
    return recorder.series(fault)


@given(st.lists(st.tuples(st.floats(990, 1010), st.just(math.nan) | st.floats(1e-5, 1)), max_size=200))
def test_every_packet_is_in_one_bin_and_every_loss_in_the_close_view(packets):
    series, lost = recorded(packets), sum(math.isnan(taken) for _, taken in packets)
    assert (sum(series["packets"]["sent"]), sum(series["packets"]["lost"])) == (len(packets), lost)
    assert sum(series["around_fault"]["lost"]) == lost
    json.dumps(series, allow_nan=False)


def test_a_report_keeps_names_as_text_and_is_drawn_with_no_packets_too(tmp_path):
    steady = recorded([(FAULT + n / 100, 0.002) for n in range(100)], None)
    assert set(steady["packets"]["median_ms"]) == {2} and set(steady["requests"]["per_second"]) == {None}
    plots = {"replay": {"normal": steady, "lazy": steady}, "silent": {"silent": recorded([])}}
    page = write(tmp_path, "<b>$x", [["<b>"], ["<b>"]], ["<b>"], plots, {"passed": True}).read_text()
    assert "<b>" not in page and page.count("&lt;b&gt;") == 5
    assert sorted(path.name for path in tmp_path.glob("*.png")) == ["replay.png", "silent.png"]
    assert json.loads((tmp_path / "report.json").read_text()) == {"passed": True, "series": plots}
