import ast
import configparser
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
ROWS = [
    {"bloom", "grouping", "flowsets", "balancing"},
    {"wire"},
    {"traffic"},
    {"edge", "central"},
    {"sim"},
    {"lab"},
    {"cli"},
]
FOLDERS = sorted(set().union(*ROWS))
OUTSIDE_WORLD = {
    *("asyncio", "http", "select", "selectors", "socket", "ssl", "urllib", "uvloop"),
    *("glob", "logging", "pathlib", "shutil", "sqlite3", "subprocess", "tempfile"),
    *("datetime", "sched", "time", "timeit"),
}


def nodes(folder):
    for path in sorted((ROOT / folder).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text())):
            yield path.relative_to(ROOT), node


def imports(folder):
    """Each file with the parts of each full name that it imports, at the top or inside a function."""
    for path, node in nodes(folder):
        if isinstance(node, ast.Import):
            yield from ((str(path), alias.name.split(".")) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = ["lazyctrl", *path.parts][: -node.level] if node.level else []
            module = node.module.split(".") if node.module else []
            yield from ((str(path), [*base, *module, alias.name]) for alias in node.names)


def test_every_package_has_a_row():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    assert {package.split(".")[1] for package in setup["options"]["packages"].split()} == set(FOLDERS)


@pytest.mark.parametrize("folder", FOLDERS)
def test_a_folder_imports_only_from_rows_above_its_own(folder):
    row = next(place for place, folders in enumerate(ROWS) if folder in folders)
    allowed = {folder}.union(*ROWS[:row])
    inside = [(path, name[1]) for path, name in imports(folder) if name[0] == "lazyctrl"]
    assert inside
    assert [(path, other) for path, other in inside if other not in allowed] == []


@pytest.mark.parametrize("folder", sorted(ROWS[0]))
def test_an_algorithm_does_no_io_and_reads_no_clock(folder):
    assert [(path, name[0]) for path, name in imports(folder) if name[0] in OUTSIDE_WORLD] == []
    uses = [ast.unparse(node) for _, node in nodes(folder) if isinstance(node, ast.Attribute)]
    uses += [".".join(name) for _, name in imports(folder)]
    assert {use for use in uses if use.startswith("os.")} <= {"os.cpu_count"}
    names = [(str(path), node.id) for path, node in nodes(folder) if isinstance(node, ast.Name)]
    assert [(path, name) for path, name in names if name in ("open", "print", "input")] == []


@pytest.mark.parametrize(("daemon", "other"), [("edge", "central"), ("central", "edge")])
def test_a_daemon_starts_without_the_heavy_libraries_and_without_the_other_daemon(daemon, other):
    code = f"import sys, lazyctrl.cli.main, lazyctrl.cli.daemons.{daemon}; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert f"lazyctrl.{daemon}.core" in loaded
    assert loaded & {"numpy", "scipy", "scapy", "os_ken", "networkx", f"lazyctrl.{other}"} == set()
