"""What central costs under TLS with default flags, beside the last release.

Needs root.
"""

from benchmarks.figures import main
from benchmarks.scale import growth, resting, workload


def measure(args):
    yield from workload.measure(args)
    yield from growth.measure(args)
    yield from resting.measure(args)


if __name__ == "__main__":
    main(measure, __doc__, seconds=600)
