"""The exhaustive check of the handoff finds no fault, and finds those that are put in."""

import pytest

from lazyctrl.central.cluster.gate import Gate, State
from lazyctrl.sim.handoff.search import SCENARIOS, main, search
from lazyctrl.sim.handoff.world import World


@pytest.mark.parametrize("name", SCENARIOS)
def test_no_interleaving_answers_twice_or_has_two_masters(name):
    outcome = search(World(*SCENARIOS[name]))
    assert (outcome.problem, outcome.story) == (None, [])
    assert outcome.states > 1000


def test_without_the_marker_a_packet_in_is_answered_twice(monkeypatch):
    def keep_all(gate, attempt):
        gate.cut, gate.state = attempt, State.HOLDING
        return True

    monkeypatch.setattr(Gate, "cut_at", keep_all)
    assert "twice" in search(World(*SCENARIOS["markers"])).problem


def test_without_the_fence_a_paused_master_stays_in_force():
    assert search(World(*SCENARIOS["a pause"], fences=False)).problem is not None


def test_an_unknown_scenario_is_refused(capsys):
    with pytest.raises(SystemExit):
        main(["nothing"])
    assert "no scenario 'nothing'" in capsys.readouterr().err
