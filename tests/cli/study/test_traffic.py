import json
import subprocess
import sys
from pathlib import Path

import pytest

from lazyctrl.cli.main import main
from lazyctrl.traffic import Placement, open_trace, read_hosts, read_matrix

FLOWS = (
    "ts,src_ip,dst_ip\n9,10.0.0.1,10.0.1.1\n5,10.0.0.2,10.0.1.1\nx,10.0.0.1,10.0.0.2\n7,10.0.2.1,10.0.2.2\n"
)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in.csv").write_text(FLOWS)


@pytest.fixture
def traffic(capsys):
    def run(words, status=0):
        assert main(["traffic", *words.split()]) == status
        out, err = capsys.readouterr()
        return json.loads(out) if "--json" in words and not status else out, err

    return run


def test_info_gives_counts_as_json_and_explains_skipped_rows(traffic):
    summary, err = traffic("info in.csv --subnet 24 --json")
    assert [summary[key] for key in ("format", "records", "endpoints", "switches")] == ["csv", 3, 5, 3]
    assert summary["skipped"][0]["where"] == "line 4"
    assert "skipped 1: unreadable time" in err


def test_info_reads_a_pipe_without_loading_the_slow_libraries():
    command = [sys.executable, "-X", "importtime", "-m", "lazyctrl.cli", "traffic", "info", "-"]
    done = subprocess.run(command, input=FLOWS, capture_output=True, text=True, check=True)
    assert ["records", "3"] in [line.split() for line in done.stdout.splitlines()]
    assert "scipy" not in done.stderr and "scapy" not in done.stderr


def test_hosts_missing_from_the_map_are_reported(traffic):
    Path("map").write_text("10.0.0.0/23,s1\n")
    assert "only 3 of 5 endpoints" in traffic("info in.csv --host-map map")[1]


def test_convert_sorts_to_standard_output(traffic):
    out, _ = traffic("convert in.csv --sort -o -")
    assert [line.split(",")[0] for line in out.splitlines()] == ["time", "5", "7", "9"]


def test_converted_matrices_keep_totals_idle_switches_and_names(traffic):
    traffic("convert in.csv --subnet 24 --to pairs -o pairs.csv.gz")
    assert read_matrix("pairs.csv.gz") == read_matrix("in.csv", Placement(subnet=(24, 64)))
    summary, _ = traffic("convert in.csv --subnet 24 -o out.graph --json")
    assert Path("out.graph").read_text() == "3 1 001\n2 2\n1 2\n\n"
    assert read_matrix("in.csv", Placement(read_hosts(summary["host_map"]))) == read_matrix("out.graph")


@pytest.mark.parametrize("output", ["in.csv", "link", "out.csv --output-map in.csv"])
def test_output_never_replaces_an_input(traffic, output):
    Path("link").symlink_to("in.csv")
    assert "also an input" in traffic(f"convert in.csv -o {output}", status=1)[1]
    assert Path("in.csv").read_text() == FLOWS
    assert not Path("out.csv").exists()


def test_a_failure_half_way_leaves_the_old_output_and_nothing_else(traffic):
    Path("in.csv").write_bytes(b"src,dst\n" + b"a,b\n" * 600_000 + b"\xff,b\n")
    Path("out.csv").write_text("old")
    assert "line 600002" in traffic("convert in.csv -o out.csv", status=1)[1]
    assert Path("out.csv").read_text() == "old"
    assert sorted(path.name for path in Path().iterdir()) == ["in.csv", "out.csv"]


def test_a_missing_output_folder_is_named(traffic):
    assert "nowhere/out.csv: No such file" in traffic("convert in.csv -o nowhere/out.csv", status=1)[1]


def test_a_generated_trace_has_the_centrality_that_was_reported(traffic):
    made, _ = traffic("generate syn-a --scale 0.02 --flows 20000 -o syn.csv.gz --json")
    found, _ = traffic(f"info syn.csv.gz --host-map {made['host_map']} --centrality --json")
    assert (found["flows"], found["switches"]) == (20000, made["switches"])
    assert found["centrality"] == pytest.approx(made["centrality"], abs=0.02)


def test_a_day_follows_its_curve_and_can_be_expanded(traffic):
    Path("ring.graph").write_text("4 4\n2 4\n1 3\n2 4\n1 3\n")
    Path("curve.csv").write_text("hour,flows\n1,0\n12,5\n")
    traffic("generate day ring.graph --curve curve.csv --flows 100 --hosts-per-switch 2 -o day.csv")
    day = open_trace("day.csv")
    assert 11 * 3600 <= day.start < day.end < 12 * 3600
    assert read_matrix("day.csv", Placement(read_hosts("day.hosts.csv"))).total == 100
    summary, _ = traffic("generate expanded day.csv --hours 0-1 -o more.csv --json")
    assert (summary["extra_flows"], open_trace("more.csv").flows) == (30, 130)


def test_names_in_the_map_that_match_nothing_are_reported(traffic):
    Path("map").write_text("10.0.0.0/16,s1\n10.0.0.1,s2\n10.9.0.0/16,s3\nwbe,s3\n")
    _, err = traffic("info in.csv --host-map map")
    assert "2 names in the host map match no endpoint of the trace: '10.9.0.0/16', 'wbe'" in err


def test_names_in_the_groups_that_match_nothing_are_reported(capsys):
    Path("in.csv").write_text("time,src,dst\n" + "".join(f"{n},rack 1,b\n" for n in range(9)))
    Path("groups").write_text(json.dumps({"groups": [["rack\u00a01", "b", "c"]], "guests": {"b": ["d"]}}))
    assert main(["simulate", "control", "in.csv", "--groups", "groups", "--static-groups", "--json"]) == 0
    assert "2 names in the groups match no switch of the trace: 'c', 'd'" in capsys.readouterr().err


@pytest.mark.parametrize(
    "words",
    ["traffic info", "group --limit 2", "tune --limits 2", "simulate control", "traffic generate day -o out"],
)
def test_each_command_takes_several_files_and_folders(capsys, words):
    Path("more").mkdir()
    Path("more/log").write_text("ts,src_ip,dst_ip\n9,10.0.0.1,10.0.1.1\n9,10.0.0.1,\n")
    assert main([*words.split(), "in.csv", "more"]) == 0
    assert (
        "in.csv and 1 more: skipped 1: no source or no destination (first: more/log"
        in capsys.readouterr().err
    )


def test_output_replaces_no_file_of_a_folder(traffic):
    Path("more").mkdir()
    Path("more/log").write_text(FLOWS)
    assert "also an input" in traffic("convert in.csv more -o more/log", status=1)[1]


def test_each_public_case_has_its_known_figures_with_no_flags(traffic, public_data):
    cases = json.loads((public_data / "cases" / "expected.json").read_text())
    for name, case in cases.items():
        if figures := {key: value for key, value in case.items() if key not in ("fault", "command")}:
            summary, _ = traffic(f"info {public_data / 'cases' / name} --json")
            assert {key: summary[key] for key in figures} == figures, name


def test_central_says_which_command_takes_the_flags_that_a_refusal_names(capsys):
    Path("in.csv").write_text("near,far\n10.0.0.1,10.0.0.2\n")
    assert main(["central", "--listen", "127.0.0.1", "--insecure", "--traffic", "in.csv"]) == 1
    assert "--columns src=NAME,dst=2 (to `lazyctrl traffic convert`" in capsys.readouterr().err
