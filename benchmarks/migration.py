"""A real bridge migrates between two controllers under 5,000 numbered packet-ins a second. Needs root."""

import statistics

from benchmarks.figures import Figure, main
from lazyctrl.lab.drills.handovers import hand_over, handover_spec
from lazyctrl.lab.network import Lab


def measure(args):
    for configuration, count in (
        ("consistency", 100 if args.quick else 1000),
        ("performance", 100 if args.quick else 300),
    ):
        with Lab.up(handover_spec(configuration)) as lab:
            run = hand_over(lab, count, rate=5000)
        times = [1000 * seconds for seconds in run.seconds]
        wrong = run.sent - len(set(run.answered)) + len(run.answered) - len(set(run.answered))
        late = sum(one > two for one, two in zip(run.answered, run.answered[1:], strict=False))
        yield Figure(f"{configuration}: {count} migrations", "ms", times)
        yield Figure(
            f"{configuration}: their 95th percentile",
            "ms",
            [statistics.quantiles(times, n=20)[-1]],
            at_most=20,
        )
        yield Figure(f"{configuration}: packet-ins meanwhile", "a second", [run.rate], at_least=4900)
        yield Figure(f"{configuration}: lost or answered twice", f"of {run.sent:,}", [wrong], at_most=0)
        yield Figure(
            f"{configuration}: out of order",
            f"of {run.sent:,}",
            [late],
            at_most=0 if configuration == "consistency" else None,
        )


if __name__ == "__main__":
    main(measure, __doc__)
