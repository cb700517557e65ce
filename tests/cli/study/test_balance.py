import io
import json

import pytest

from lazyctrl.balancing import POLICIES
from lazyctrl.cli.main import main

HOT = {
    "controllers": [{"name": "a", "capacity": 100}, {"name": "b", "capacity": 100}],
    "switches": [{"name": f"s{n}", "load": 10, "controller": "a"} for n in range(11)]
    + [{"name": "pinned", "load": 10, "controller": "a", "candidates": ["a"]}],
}


@pytest.fixture
def file(tmp_path):
    path = tmp_path / "loads.json"
    path.write_text(json.dumps(HOT), "utf-16")
    return path


@pytest.mark.parametrize("policy", POLICIES)
def test_each_policy_prints_an_assignment_within_the_capacities(policy, file, capsys):
    assert main(["balance", str(file), "--policy", policy, "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert len(result["assignment"]) == 12
    assert result["assignment"]["pinned"] == "a"
    assert max(result["loads"].values()) <= 100
    assert {m["switch"] for m in result["migrations"]} == {
        s for s, c in result["assignment"].items() if c == "b"
    }


def test_standard_input_is_read_and_the_table_sums_up(monkeypatch, capsys):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(json.dumps(HOT).encode())))
    assert main(["balance", "-"]) == 0
    assert "default: moved 6 of 12 switches; deviation 60 before, 0 after" in capsys.readouterr().out


def test_a_controller_left_over_capacity_gets_a_warning_and_names_cannot_drive_the_terminal(file, capsys):
    controllers = [{"name": "\x1b[2J", "capacity": 1}]
    file.write_text(json.dumps({"controllers": controllers, "switches": [{"name": "s", "load": 2}]}))
    assert main(["balance", str(file)]) == 0
    out, err = capsys.readouterr()
    assert "over capacity" in err
    assert "\x1b" not in out + err


def test_a_bad_file_gets_one_line_that_names_it(file, capsys):
    file.write_text("name,load")
    assert main(["balance", str(file), "--json"]) == 1
    assert capsys.readouterr() == (
        "",
        f"lazyctrl balance: {file}: not JSON: Expecting value (line 1, column 1)\n",
    )
