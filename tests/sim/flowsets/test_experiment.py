import json

import numpy as np
import pytest

from lazyctrl.cli.main import main
from lazyctrl.flowsets import Fabric, SubnetPolicy
from lazyctrl.sim.flowsets.baselines import BalanceAware, BalanceOblivious, rerouting_messages
from lazyctrl.sim.flowsets.experiment import Experiment, measure
from lazyctrl.sim.flowsets.links import Paths, Shape
from lazyctrl.sim.flowsets.traffic import Flows, slots


def simulate(capsys, *words):
    assert main(["simulate", "flowsets", "--json", *map(str, words)]) == 0
    return json.loads(capsys.readouterr().out)


def test_aggreflow_needs_few_messages_and_nearly_as_little_energy_as_balance_aware(capsys):
    schemes = simulate(capsys, "--pods", 8, "--flows", 1000)["schemes"]
    ours, aware = schemes["aggreflow"], schemes["balance-aware"]
    assert 0 < ours["control_messages"] <= 0.02 * aware["control_messages"]
    assert ours["energy"] <= 1.08 * aware["energy"]
    assert ours["energy"] < 0.95 * schemes["balance-oblivious"]["energy"]
    assert ours["messages_by_cause"].keys() >= {"created", "lazy", "adaptive", "subnet"}


def test_the_papers_settings_run_its_lp_and_by_total_load_every_scheme_needs_the_same_energy(capsys):
    report = simulate(capsys, "--pods", 8, "--paper", "--grow-on", "load")
    ours, aware, ecmp = (report["schemes"][name] for name in ("aggreflow", "balance-aware", "ecmp"))
    assert report["flow_sets"] == 40
    assert 0 < ours["control_messages"] <= 0.02 * aware["control_messages"]
    assert aware["energy"] == ecmp["energy"] < ours["energy"] <= 1.03 * aware["energy"]
    assert aware["load_rmse"] < ours["load_rmse"] < ecmp["load_rmse"]
    assert ours["messages_by_cause"].keys() == {"created", "lazy", "adaptive", "subnet"}


def test_no_scheme_depends_on_another():
    experiment = Experiment(pods=6, flows=60)
    assert measure(experiment, ["ecmp"])["schemes"]["ecmp"] == measure(experiment)["schemes"]["ecmp"]


def test_a_seed_fixes_the_result_and_a_size_file_changes_it(capsys, tmp_path):
    small = "--pods", 4, "--flows", 50
    sizes, plot = tmp_path / "sizes.txt", tmp_path / "plot.svg"
    sizes.write_text("0 0\r\n100 90\r\n100000 100\r\n", encoding="utf-16")
    first = simulate(capsys, *small, "--plot", plot)
    assert "Control messages" in plot.read_text()
    assert simulate(capsys, *small) == first
    assert simulate(capsys, *small, "--seed", 2)["schemes"] != first["schemes"]
    assert simulate(capsys, *small, "--flow-sizes", sizes)["schemes"] != first["schemes"]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--pods", "5"], "even number"),
        (["--flows", "1000000"], "lower --flows"),
        (["--plot", "out.txt"], ".png"),
        (["--plot", "missing/out.png"], "no folder"),
        (["--flow-sizes", "missing.txt"], "No such file"),
        (["--flow-sizes", "missing.txt", "--encoding", "hex"], "not a text encoding"),
    ],
)
def test_bad_input_is_refused_in_one_line(capsys, words, cause):
    assert main(["simulate", "flowsets", *words]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line


def test_traffic_crosses_pods_and_rises_to_the_peak_twice():
    load = []
    for slot in slots(4, 1000, 0.5, None, 1):
        assert (slot.flows.source_pod != slot.flows.target_pod).all()
        load.append(slot.ingress.sum() / 16)
    assert len(load) == 124
    assert [load[i] for i in (19, 39, 59, 99, 123)] == pytest.approx([0.25, 0.5, 0, 0.5, 0], abs=0.02)


@pytest.mark.parametrize(
    ("old", "new", "planes", "messages"), [(3, 0, 2, 7), (3, 0, 1, 4), (1, 0, 2, 3), (0, 0, 2, 0)]
)
def test_a_reroute_costs_a_message_for_each_entry_in_a_switch_that_is_on(old, new, planes, messages):
    assert rerouting_messages(np.array([old]), np.array([new]), Shape(2, planes, 2)) == messages


def test_what_one_link_drops_is_not_lost_again_at_the_next():
    zeros = np.zeros(3, dtype=np.int64)
    flows = Flows(zeros, zeros + 2, zeros, zeros + 1, zeros, np.array([0.9, 0.6, 0.7]))
    paths = Paths(flows, 2)
    paths.assign(np.arange(3), np.array([0, 0, 2]))
    assert paths.lost(paths.loads(flows.rate), flows.rate) == pytest.approx(0.5)


def test_balance_aware_levels_the_links_and_balance_oblivious_packs_the_left():
    fabric = Fabric.fat_tree(4)
    aware, oblivious = BalanceAware(fabric, SubnetPolicy()), BalanceOblivious(fabric, SubnetPolicy(), 0.8)
    for slot in slots(4, 400, 0.3, None, 1):
        for scheme in (aware, oblivious):
            if slot.number == 0:
                scheme.begin(slot.flows)
            scheme.route(slot)
        if slot.number == 39:
            break
    means = slot.flows.rate * 5 / 6
    level, packed = (scheme.paths.loads(means)[1].reshape(4, 4) for scheme in (aware, oblivious))
    assert np.ptp(level, axis=1).max() < 0.02
    assert 0.75 < packed[:, 0].min() <= packed.max() < 0.82
    assert not packed[:, 2:].any()
