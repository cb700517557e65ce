"""What an idle network costs on real bridges, beside the last release in a lab of the same shape."""

import re
import tempfile
import time
from pathlib import Path

from benchmarks.figures import Figure, cpu_seconds, megabytes
from benchmarks.release import RELEASE, lab_of, unpack_release
from lazyctrl.cli.output import progress
from lazyctrl.lab.drills.frame import standard_spec
from lazyctrl.lab.network import Lab
from lazyctrl.lab.spec import AGENT, CENTRAL

EDGES, GROUP = 12, 4


def _packets_sent(lab: Lab) -> int:
    """By central's machine, with TCP's acknowledgements."""
    lines = re.findall(
        r"^ *(?!lo:)\S+:(.*)", (lab.sandbox.proc(CENTRAL, CENTRAL) / "net/dev").read_text(), re.M
    )
    return sum(int(line.split()[9]) for line in lines)


def _rest(kind: type[Lab], seconds: int) -> dict[str, list[float]]:
    spec = standard_spec(EDGES, GROUP)
    spec.central_flags = []
    with kind.up(spec) as lab:
        time.sleep(10)  # for central's roll call, and the hosts' first frames
        agents = [lab.sandbox.proc(edge, AGENT) for edge in spec.edges]
        before, sent = list(map(cpu_seconds, agents)), _packets_sent(lab)
        time.sleep(seconds)
        return {
            "packets": [(_packets_sent(lab) - sent) / seconds / EDGES],
            "cpu": [
                100 * (cpu_seconds(one) - used) / seconds for one, used in zip(agents, before, strict=True)
            ],
            "memory": list(map(megabytes, agents)),
        }


def measure(args):
    seconds, peer = 10 if args.quick else 60, f"commit {RELEASE}"
    progress(f"{EDGES} real edges at rest")
    with tempfile.TemporaryDirectory() as folder:
        old = _rest(lab_of(unpack_release(Path(folder))), seconds)
    new = _rest(Lab, seconds)
    what = "an idle central's packets for each real edge"
    yield Figure(what, "a second", new["packets"], at_most=1)
    yield Figure(what, "a second", new["packets"], peer, old["packets"])
    yield Figure("an idle agent", "% of a core", new["cpu"], peer, old["cpu"], at_most=0.333)
    yield Figure("its memory", "MB", new["memory"], peer, old["memory"])
