"""The daemons of the last release, taken from this repository's history."""

import os
import subprocess
from pathlib import Path

import pytest

RELEASES = ["7e40694"]
_REPOSITORY = Path(__file__).resolve().parents[2]


def unpack(commit, folder):
    """Returns what PYTHONPATH must be. Without the history the test is skipped, except in CI."""
    done = subprocess.run(
        ["git", "-c", "safe.directory=*", "-C", _REPOSITORY, "archive", commit], capture_output=True
    )
    if done.returncode:
        reason = f"this checkout lacks the release {commit}: {done.stderr.decode().strip()}"
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)
    package = folder / "lazyctrl"
    package.mkdir()
    subprocess.run(["tar", "-x", "-C", package], input=done.stdout, check=True)
    (package / "__init__.py").touch()  # so that no folder of this checkout can stand in for one of its own
    return folder
