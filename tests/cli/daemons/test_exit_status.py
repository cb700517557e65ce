import subprocess
import sys

import pytest

FAILING = """
import sys
from lazyctrl.central import daemon
from lazyctrl.cli.main import main

async def fail(*_):
    raise RuntimeError("out of order")

setattr(daemon if sys.argv[1].startswith("keep") else daemon.Daemon, sys.argv[1], fail)
sys.exit(main(sys.argv[2:]))
"""


@pytest.mark.parametrize("job", ["keep_regrouping", "_keep_saved"])
def test_central_ends_with_a_failure_when_a_background_job_does(tmp_path, job):
    flags = ["--listen", "127.0.47.1", "--insecure", "--api", "none", "--state-dir", tmp_path]
    ended = subprocess.run(
        [sys.executable, "-P", "-c", FAILING, job, "central", *flags],
        capture_output=True,
        text=True,
        timeout=60,
    )
    assert ended.returncode != 0 and "out of order" in ended.stderr
