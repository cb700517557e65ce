"""`tune` and `simulate control`."""

import csv
import json
import re

import numpy as np
import pytest

from lazyctrl.cli.main import main

PNG = b"\x89PNG"


@pytest.fixture
def trace(tmp_path):
    """24 switches that talk in circles: of `early` size in the first half, and of `late` size after."""

    def write(early, late=None, count=4000):
        random = np.random.default_rng(0)
        half = np.arange(count) >= count // 2
        size, src = np.where(half, late or early, early), random.integers(24, size=count)
        dst = src // size * size + (src + random.integers(1, size)) % size
        path = tmp_path / "flows.csv"
        path.write_text("time,src,dst\n" + "".join(f"{n / 10},s{src[n]},s{dst[n]}\n" for n in range(count)))
        return str(path)

    return write


def report_of(capsys, *words):
    assert main([*map(str, words), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_tune_recommends_the_smallest_groups_that_hold_the_circles(trace, tmp_path, capsys):
    table, plot = tmp_path / "sweep.csv", tmp_path / "sweep.png"
    report = report_of(
        capsys, "tune", trace(4), "--limits", "2,4,12", "--filters", "0", "--csv", table, "--plot", plot
    )
    assert (report["recommended"]["limit"], report["recommended"]["requests"]) == (4, 0)
    assert "--group-size 4" in report["verdict"]
    rows = list(csv.DictReader(table.read_text().splitlines()))
    assert [(row["limit"], row["recommended"]) for row in rows] == [("2", "0"), ("4", "1"), ("12", "0")]
    for cost in ("gfib_bytes", "host_change_peer_bytes"):
        assert int(rows[0][cost]) < int(rows[1][cost])
    assert plot.read_bytes().startswith(PNG)


def test_flows_left_follow_the_direction_of_a_one_way_star(tmp_path, capsys):
    path = tmp_path / "star.csv"
    path.write_text("time,src,dst\n" + "".join(f"{n // 10 * 100},hub,s{n % 10}\n" for n in range(100)))
    words = "tune", path, "--limits", "2", "--filters", "2"
    for flags, shares in (((), [0.9, 0.8]), (("--replies",), [0.9, 0.4])):
        rows = report_of(capsys, *words, *flags)["settings"]
        assert [row["flow_share"] for row in rows] == [row["request_share"] for row in rows] == shares


@pytest.mark.parametrize("replies", [[], ["--replies"]])
@pytest.mark.parametrize("budget", [[], ["--filters", "5"]])
def test_the_recommended_flags_and_groups_give_that_share_in_the_simulator(budget, replies, tmp_path, capsys):
    """The second half repeats the first after two hours, when no guest on demand is left."""
    random, path, plan = np.random.default_rng(0), tmp_path / "flows.csv", tmp_path / "plan.json"
    ends = zip(random.zipf(1.5, 400) % 12, 12 + random.zipf(1.5, 400) % 12, strict=True)
    rows = [(n, f"s{src},s{dst}\n") for n, (src, dst) in enumerate(ends)]
    path.write_text("time,src,dst\n" + "".join(f"{at + n},{row}" for at in (0, 7200) for n, row in rows))
    report = report_of(capsys, "tune", path, "--limits", "3", *budget, *replies)
    chosen = report["recommended"]
    assert chosen["guests"] == ("planned" if budget else "on demand")
    plan.write_text(json.dumps(report))
    path.write_text("time,src,dst\n" + "".join(f"{n},{row}" for n, row in rows))
    words = "--groups", plan, "--static-groups", "--bin", 60, *chosen["flags"].split(), *replies
    simulated = report_of(capsys, "simulate", "control", path, *words)
    static = simulated["scenarios"]["static"]
    assert static["requests"] == chosen["requests"] > 0
    assert static["uncovered_flows"] / simulated["flows"] == chosen["flow_share"]


def test_tune_explains_each_column_and_does_not_praise_two_endpoints(tmp_path, capsys):
    path = tmp_path / "pair.csv"
    path.write_text("time,src,dst\n" + "".join(f"{n * 100},a,b\n" for n in range(200)))
    assert main(["tune", str(path)]) == 0
    _, table, legend, verdict, _ = capsys.readouterr().out.split("\n\n")
    explained = [line[:12].strip() for line in legend.splitlines() if line[0] != " "]
    assert re.split("  +", table.splitlines()[0].strip()) == explained
    assert verdict.startswith("This trace is too small to tell: only 2 switches")


@pytest.mark.parametrize("early", [24, 4])
def test_tune_says_that_grouping_will_not_help_if_later_flows_have_no_locality(trace, early, capsys):
    report = report_of(capsys, "tune", trace(early, 24), "--limits", "4", "--filters", "5")
    assert report["recommended"] is None and report["verdict"].startswith("Grouping will not help")
    assert (report["settings"][0]["fitted_share"] == 0) == (early == 4)
    assert report["fitted_flows"] == report["scored_flows"] == 2000


def test_tune_offers_one_group_to_a_network_that_fits_in_one(trace, capsys):
    report = report_of(capsys, "tune", trace(24), "--limits", "4,1000", "--filters", "0")
    assert (report["recommended"]["limit"], report["recommended"]["requests"]) == (24, 0)


def test_fewer_filter_bits_cost_false_positives_and_meet_a_byte_limit(trace, capsys):
    words = "tune", trace(6), "--limits", "4", "--filters", "0", "--filter-bits", "0.5,28"
    report = report_of(capsys, *words, "--max-bytes", 10)
    small, large = report["settings"]
    assert small["stray_copies"] > large["stray_copies"] == 0
    assert small["false_positive_rate"] > 100 * large["false_positive_rate"]
    assert report["recommended"] == small
    assert "No setting tried fits" in report_of(capsys, *words, "--max-bytes", 1)["verdict"]


def test_tune_finds_the_circles_in_a_bare_list_of_pairs(tmp_path, capsys):
    path = tmp_path / "pairs.csv"
    path.write_text("src,dst\n" + "".join(f"a{n},b{n}\n" for n in range(10)))
    report = report_of(capsys, "tune", path, "--limits", "2")
    assert report["recommended"]["requests"] == 0 and not report["timed"]


def test_tune_finds_no_locality_in_the_coflow_trace(public_data, capsys):
    assert main(["tune", str(public_data / "traffic/coflow-fb2010.txt"), "--limits", "32"]) == 0
    assert "Grouping will not help" in capsys.readouterr().out


def test_simulate_prints_each_scenario_over_time(trace, capsys):
    assert (
        main(["simulate", "control", trace(4), "--group-size", "4", "--rules", "flow", "--bin", "200"]) == 0
    )
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert ["200", "2,000", "2,000", "0", "0", "0"] in lines
    assert ["fewer", "than", "normal", "0.0%", "100.0%", "100.0%"] in lines


def test_the_papers_figures_come_from_a_matrix_and_a_curve(tmp_path, capsys):
    matrix, curve, plot = tmp_path / "pairs.csv", tmp_path / "curve.csv", tmp_path / "paper.png"
    matrix.write_text("src,dst,weight\na,b,90\nc,d,90\na,c,20\n")
    curve.write_text("hour,flows\n" + "".join(f"{hour},{1 + 2 * (hour < 12)}\n" for hour in range(24)))
    groups = tmp_path / "groups.json"
    groups.write_text('{"groups": [["a", "b"], ["c", "d"]]}')
    flags = "--curve", curve, "--group-size", 2, "--paper", 0.005, "--plot", plot, "--static-groups"
    report = report_of(capsys, "simulate", "control", matrix, *flags, "--bin", 43_200, "--groups", groups)
    assert report["flows"] == 200 and report["flows_by_bin"][0] == pytest.approx(150, abs=5)
    assert report["scenarios"]["static"]["reduction"] == pytest.approx(0.9)
    assert report["expanded"]["flows"] + sum(report["expanded"]["left_out"].values()) == 260
    for rows in report["figure6"].values():
        assert rows[0]["inter_group_share"] < rows[-1]["inter_group_share"]
    assert plot.read_bytes().startswith(PNG)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("tune FILE --csv FILE", "also an input"),
        ("tune FILE --plot out.txt", "must end in"),
        ("tune FILE --csv /nowhere/out.csv", "folder that exists"),
        ("tune FILE --subnet 8", "2 stay on one switch"),
        ("tune FILE", "one instant"),
        ("simulate control FILE --flows 5", "times of its own"),
        ("simulate control FILE --low-load 5", "needs a --high-load"),
    ],
)
def test_bad_input_is_refused_with_its_cause(words, cause, tmp_path, capsys):
    path, text = tmp_path / "flows.csv", "time,src,dst\n5,10.0.0.1,10.0.0.2\n5,10.0.0.2,10.0.0.3\n"
    path.write_text(text)
    assert main([str(path) if word == "FILE" else word for word in words.split()]) == 1
    assert cause in capsys.readouterr().err
    assert path.read_text() == text
