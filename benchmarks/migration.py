"""A real bridge migrates between two controllers under 5,000 numbered packet-ins a second. Needs root.

The peer is the last release, which writes to etcd on the way.
"""

import statistics
import tempfile
from pathlib import Path

from benchmarks.figures import Figure, main
from benchmarks.release import RELEASE, lab_of, unpack_release
from lazyctrl.cli.output import progress
from lazyctrl.lab.drills.handovers import Handovers, hand_over, handover_spec
from lazyctrl.lab.network import Lab


def migrate(kind: type[Lab], configuration: str, count: int) -> Handovers:
    spec = handover_spec(configuration)
    progress(f"{configuration}: {'today' if kind is Lab else RELEASE}")
    if kind is not Lab:
        spec.central_flags.remove("--no-guests")  # which it has not got, and does not know
    with kind.up(spec) as lab:
        return hand_over(lab, count, rate=5000)


def measure(args):
    with tempfile.TemporaryDirectory() as folder:
        old = lab_of(unpack_release(Path(folder)))
        for configuration, count in (("consistency", 1000), ("performance", 300)):
            runs = [migrate(kind, configuration, 100 if args.quick else count) for kind in (Lab, old)]
            yield from figures(configuration, *runs)


def figures(name: str, run: Handovers, peer: Handovers):
    times, theirs = ([1000 * seconds for seconds in one.seconds] for one in (run, peer))
    slow, their_slow = ([statistics.quantiles(one, n=20)[-1]] for one in (times, theirs))
    wrong = run.sent - len(set(run.answered)) + len(run.answered) - len(set(run.answered))
    late = sum(one > two for one, two in zip(run.answered, run.answered[1:], strict=False))
    yield Figure(f"{name}: {len(times)} migrations", "ms", times, RELEASE, theirs, at_most=0.5)
    yield Figure(f"{name}: their 95th percentile", "ms", slow, RELEASE, their_slow, at_most=0.5)
    yield Figure(f"{name}: the same", "ms", slow, at_most=20)
    yield Figure(f"{name}: packet-ins meanwhile", "a second", [run.rate], at_least=4900)
    yield Figure(f"{name}: lost or answered twice", f"of {run.sent:,}", [wrong], at_most=0)
    yield Figure(
        f"{name}: out of order", f"of {run.sent:,}", [late], at_most=0 if name == "consistency" else None
    )


if __name__ == "__main__":
    main(measure, __doc__)
