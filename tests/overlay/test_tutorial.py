"""Types docs/tutorial.md into a shell, and compares what comes back with the page."""

import contextlib
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from lazyctrl.lab.waiting import wait_for
from support.labs import require_lab
from support.manual import session

# Besides times and rates, what depends on timing is how often a host repeats itself while it waits for
# central. So a count of requests may differ, but none stays none.
VARYING = [
    (r"time \d+ms", "time Nms"),
    (r"\([\d.]+ a second\)", "(N a second)"),
    (r"\b[1-9]\d* requests", "some requests"),
    (r"(?m)^(e\d .* )[1-9]\d*$", r"\1some"),
]


def steady(text):
    for pattern, replacement in VARYING:
        text = re.sub(pattern, replacement, text)
    return text


def agrees(shown, printed):
    """A line of three dots on the page stands for one or more lines."""
    lines = steady(shown).splitlines(keepends=True)
    pattern = "".join(r"(?:.*\n)+" if line == "...\n" else re.escape(line) for line in lines)
    return re.fullmatch(pattern, steady(printed)) is not None


@pytest.fixture
def shell():
    """Runs a command with a folder of labs of its own, since the tutorial's lab has the default name."""
    require_lab()
    with tempfile.TemporaryDirectory() as labs:  # tmp_path is too long for the sockets
        path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
        environment = os.environ | {"LAZYCTRL_LABS": labs, "PATH": path, "LC_ALL": "C"}

        def run(command):
            words = "sh", "-c", command.replace("/run/lazyctrl-labs", labs)
            return subprocess.run(
                words, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
            ).stdout

        yield run
        run("lazyctrl lab down")


def check(shell, command, shown):
    """A question or a ping is repeated until the network has caught up. Any other command has one try."""
    printed = shell(command)
    if re.search(r"[ /](status|explain|ping -c) ", f"{command} ") and not agrees(shown, printed):
        with contextlib.suppress(TimeoutError):
            wait_for(lambda: agrees(shown, shell(command)), command, timeout=60, pause=0.5)
            return
        printed = shell(command)
    assert agrees(shown, printed), f"# {command}\n{printed}\nThe page has:\n{shown}"


def test_the_tutorial_prints_what_it_shows(shell):
    steps = session("docs/tutorial.md")
    assert steps[0][0].startswith("lazyctrl lab up") and steps[-1][0] == "lazyctrl lab down"
    for command, shown in steps:
        check(shell, command, shown)


@pytest.mark.parametrize(
    ("shown", "printed", "same"),
    [
        ("3 requests (0.6 a second)\n", "4 requests (0 a second)\n", True),
        ("0 requests\n", "1 requests\n", False),
        ("e2  up  designated  1  0\n", "e2  up  backup      1  0\n", False),
        ("a\n...\nd\n", "a\nb\nc\nd\n", True),
        ("a\n", "a\nwarning\n", False),
        ("", "no such node\n", False),
    ],
)
def test_only_what_depends_on_timing_may_differ(shown, printed, same):
    assert agrees(shown, printed) == same
