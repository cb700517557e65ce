import ast
import configparser
import graphlib
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
ROWS = [
    {"bloom", "grouping", "flowsets", "balancing"},
    {"wire"},
    {"traffic"},
    {"edge", "central", "plugins"},
    {"sim"},
    {"lab"},
    {"cli"},
]
FOLDERS = sorted(set().union(*ROWS))
SOCKETS = {"asyncio", "http", "ovs", "select", "selectors", "socket", "ssl", "urllib", "uvloop", "subprocess"}
# All other files of the two daemons are decisions.
SHELL = ("edge/agent.py", "edge/api/", "edge/kernel/", "edge/links/", "edge/ovs/")
SHELL += (
    "central/daemon.py",
    "central/api/",
    "central/jobs/",
    "central/links/",
    "central/node/",
    "central/store/",
)
MOST_FILES = 16
OUTSIDE_WORLD = {
    *SOCKETS,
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


@pytest.fixture(scope="module")
def graph():
    """For each source file, the files of ours and the names of the other modules that it imports."""
    found = {str(path.relative_to(ROOT)): set() for one in FOLDERS for path in (ROOT / one).rglob("*.py")}
    for path, name in (pair for folder in FOLDERS for pair in imports(folder)):
        stems = ("/".join(name[1:end]) for end in (len(name), len(name) - 1))
        files = (stem + end for stem in stems for end in (".py", ".pyi", "/__init__.py"))
        files = (file for file in files if (ROOT / file).exists())
        found[path].add(next(files) if name[0] == "lazyctrl" else name[0])
    return found


def test_every_package_has_a_row_and_is_installed():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    packages = setup["options"]["packages"].split()
    assert {package.split(".")[1] for package in packages} == set(FOLDERS)
    rooms = {path.parent.relative_to(ROOT) for folder in FOLDERS for path in (ROOT / folder).rglob("*.py")}
    assert sorted(packages) == sorted(".".join(("lazyctrl", *room.parts)) for room in rooms)


def test_no_file_imports_itself_by_way_of_others_not_even_for_type_checking(graph):
    graphlib.TopologicalSorter(graph).prepare()  # raises CycleError, with the circle


def test_a_daemons_decisions_reach_no_socket_and_no_clock_not_even_by_way_of_other_files(graph):
    decisions = [one for one in graph if one.startswith(("edge/", "central/")) and not one.startswith(SHELL)]
    assert {"edge/core.py", "central/core.py"} < set(decisions)
    ways = {one: one for one in decisions}
    for path in (pending := list(decisions)):
        for other in graph.get(path, set()) - ways.keys():
            ways[other] = f"{ways[path]} > {other}"
            pending.append(other)
    assert [ways[name] for name in (SOCKETS | {"sqlite3", "time"}) & ways.keys()] == []


@pytest.mark.parametrize("daemon", ["edge", "central"])
def test_nobody_reaches_through_a_daemons_parts(daemon):
    """Its callers use a part's own methods: they neither set its fields nor call those of what it holds."""

    def depth(node):
        words = ast.unparse(node).removeprefix("self.").lstrip("_").split(".")
        is_a_parts = words[0] == daemon and "outbox" not in words  # which is the shell's to empty
        return len(words) - 1 if is_a_parts and all(map(str.isidentifier, words)) else 0

    reading = ("get", "items", "keys", "values", "lookup", "excludes", "intersection", "total")
    found = []
    for path, node in nodes(daemon):
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and depth(node):
            found.append(f"{path}: {ast.unparse(node)}")
        elif isinstance(node, ast.Call) and depth(node.func) > 2 and node.func.attr not in reading:
            found.append(f"{path}: {ast.unparse(node.func)}")
    assert found == []


def test_no_folder_hides_rooms():
    files = (path for folder in (*FOLDERS, "tests", "benchmarks") for path in (ROOT / folder).rglob("*.py"))
    counts = Counter(str(path.parent.relative_to(ROOT)) for path in files if path.name != "__init__.py")
    assert {folder: count for folder, count in counts.items() if count > MOST_FILES} == {}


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
