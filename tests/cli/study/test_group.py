import gzip
import json

import pytest

from lazyctrl.cli.main import main
from lazyctrl.traffic import draw_flows, read_matrix, to_matrix

FLOWS = "src,dst,weight\na,b,40\nb,a,10\nc,d,30\nb,c,20\n"


@pytest.fixture
def run(tmp_path, capfd):
    def run(text, *flags):
        (tmp_path / "traffic").write_text(text)
        status = main(["group", str(tmp_path / "traffic"), *flags])
        return status, *capfd.readouterr()

    return run


def test_json_has_the_groups_and_their_share(run):
    status, out, _ = run(FLOWS, "--limit", "2", "--json")
    assert status == 0
    assert json.loads(out) == {"groups": [["a", "b"], ["c", "d"]], "inter_group_share": pytest.approx(0.2)}


def test_filters_add_every_switchs_guests_and_centrals_share(run):
    document = json.loads(run(FLOWS, "--limit", "2", "--filters", "2", "--json")[1])
    assert document["guests"] == {"a": [], "b": ["c"], "c": [], "d": []}
    assert (document["central_share"], document["central_share_with_replies"]) == (0, pytest.approx(0.1))


def test_with_replies_or_no_directions_both_ends_of_a_pair_need_a_guest(run):
    flags = "--limit", "2", "--filters", "2", "--json"
    answered = json.loads(run(FLOWS, *flags, "--replies")[1])
    assert answered["guests"] == {"a": [], "b": ["c"], "c": ["b"], "d": []}
    graph = json.loads(run("4 3 001\n2 50\n1 50 3 20\n2 20 4 30\n3 30\n", *flags)[1])
    assert graph["guests"] == {"1": [], "2": ["3"], "3": ["2"], "4": []}
    assert not answered["directed"] and not graph["directed"]


def test_a_converted_file_keeps_its_directions(run, tmp_path, capfd):
    flags, source, result = (
        ("--limit", "1", "--filters", "1", "--json"),
        tmp_path / "in.csv",
        tmp_path / "out.csv",
    )
    source.write_text("src,dst,weight\na,b,10\nb,a,40\nc,b,30\nb,c,20\n")
    assert main(["traffic", "convert", str(source), "--to", "pairs", "-o", str(result)]) == 0
    assert to_matrix(*draw_flows(read_matrix(result))).sent.tolist() == [10, 40, 20, 30]
    capfd.readouterr()
    assert json.loads(run(result.read_text(), *flags)[1])["central_share"] == pytest.approx(0.2)


def test_the_share_left_to_central_equals_a_count_of_the_files_rows(public_data, capfd):
    path = public_data / "traffic/cisco-g7.csv.gz"
    assert main(["group", str(path), "--limit", "8", "--filters", "15", "--budget", "0.2", "--json"]) == 0
    plan = json.loads(capfd.readouterr().out)
    held = {name: {*members, *plan["guests"][name]} for members in plan["groups"] for name in members}
    rows = [line.split(",")[1:] for line in gzip.decompress(path.read_bytes()).decode().split()[1:]]
    assert plan["central_share"] == pytest.approx(sum(dst not in held[src] for src, dst in rows) / len(rows))


def test_a_metis_graphs_switches_are_numbered_from_1_isolated_ones_too(run):
    document = json.loads(run("5 3 001\n2 9\n1 9 3 1\n2 1 4 9\n3 9\n\n", "--limit", "2", "--json")[1])
    assert document["groups"] == [["1", "2"], ["3", "4"], ["5"]]


def test_the_table_shows_members_centrality_and_the_share(run):
    lines = run(FLOWS, "--limit", "2")[1].splitlines()
    assert [line.split() for line in lines[:2]] == [
        ["group", "size", "centrality", "members"],
        ["1", "2", "0.71", "a", "b"],
    ]
    assert lines[-1] == "Traffic between groups: 20.00%"


def test_a_long_group_is_abridged_and_says_so(run):
    out = run("src,dst\n" + "".join(f"hub,leaf{number}\n" for number in range(300)), "--limit", "999")[1]
    assert "(+" in out
    assert "--json lists every member" in out


def test_a_limit_of_0_is_refused(run, capfd):
    with pytest.raises(SystemExit):
        run(FLOWS, "--limit", "0")
    assert "not a whole number from 1" in capfd.readouterr().err


def test_a_missing_file_gets_one_line(tmp_path, capfd):
    assert main(["group", str(tmp_path / "absent.csv"), "--limit", "2"]) == 1
    out, err = capfd.readouterr()
    assert (out, err.count("\n"), "absent.csv" in err) == ("", 1, True)
