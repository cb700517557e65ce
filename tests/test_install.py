"""The package as users get it: in a clean virtual environment, away from the checkout."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from support.labs import require_lab

ROOT = Path(__file__).resolve().parents[1]


def run(*command, cwd):
    return subprocess.run(
        list(map(str, command)), cwd=cwd, check=True, stdout=subprocess.PIPE, text=True
    ).stdout


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """The working tree as a commit, without anything that git ignores."""
    copy = tmp_path_factory.mktemp("repository")
    git = "git", "-c", "safe.directory=*", "-c", "user.name=test", "-c", "user.email=test@example.org"
    for name in run(*git, "ls-files", "--cached", "--others", "--exclude-standard", cwd=ROOT).splitlines():
        if (ROOT / name).is_file():
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, copy / name)
    for words in (("init", "-q"), ("add", "-A"), ("commit", "-qm", "all")):
        run(*git, *words, cwd=copy)
    return copy


@pytest.mark.timeout(900)
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_it_installs_and_runs_the_demo(repository, tmp_path, source):
    require_lab()
    if source == "wheel":
        run(
            sys.executable, "-m", "build", "--outdir", tmp_path, repository, cwd=tmp_path
        )  # by way of an sdist
    wanted = next(tmp_path.glob("*.whl")) if source == "wheel" else f"git+file://{repository}"
    run(sys.executable, "-m", "venv", "--without-pip", "venv", cwd=tmp_path)
    run(
        sys.executable,
        "-m",
        "pip",
        "--python",
        "venv/bin/python",
        "install",
        "-q",
        "--no-compile",
        wanted,
        cwd=tmp_path,
    )
    report = json.loads(
        run("venv/bin/lazyctrl", "demo", "--edges", 4, "--flows", 200, "--json", cwd=tmp_path)
    )
    assert [(mode["sent"], mode["delivered"]) for mode in report["modes"].values()] == [(200, 200)] * 2
