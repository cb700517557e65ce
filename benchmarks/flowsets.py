"""AggreFlow's power, loss and messages beside its baselines', simulated with a real fabric's defaults.

Each flow-size file of the public data is run with five seeds, and exponential rates with one.
"""

import sys

from benchmarks.figures import DATA, Figure, main
from lazyctrl.sim.flowsets.experiment import Experiment, measure
from lazyctrl.sim.flowsets.sizes import parse_flow_sizes

# A result's key, its unit and scale, the peer, and the most that the ratio may be.
COMPARISONS = (
    ("power_share", "% of all on", 100, "balance-aware", 1.03),
    ("power_share", "% of all on", 100, "balance-oblivious", 0.88),
    ("power_share", "% of all on", 100, "oblivious-slack", None),
    ("power_share", "% of all on", 100, "ecmp", 1),
    ("loss", "% lost", 100, "ecmp", 1),
    ("loss", "% lost", 100, "balance-aware", None),
    ("loss", "% lost", 100, "balance-oblivious", None),
    ("control_messages", "messages", 1, "balance-aware", 0.02),
    ("control_messages", "messages", 1, "balance-oblivious", None),
)
PROGRESS = "{power_share:.2%} of all on, {loss:.4%} lost, {control_messages:,} messages"


def figures(args):
    pods, seeds = (8, 1) if args.quick else (args.pods, args.seeds)
    files = sorted((DATA / "flow-sizes").glob("*.txt"))
    workloads = {file.stem: parse_flow_sizes(file.read_text().splitlines()) for file in files}
    workloads["exponential"] = None
    results = {name: [] for name in workloads}
    for seed in range(1, seeds + 1):
        for name, sizes in workloads.items():
            if sizes or seed == 1:
                results[name].append(measure(Experiment(pods, seed, sizes=sizes))["schemes"])
                for scheme, result in results[name][-1].items():
                    print(f"{name}, seed {seed}, {scheme}:", PROGRESS.format_map(result), file=sys.stderr)
    for name, runs in results.items():
        for key, unit, scale, peer, most in COMPARISONS:
            ours, theirs = ([scale * run[scheme][key] for run in runs] for scheme in ("aggreflow", peer))
            yield Figure(f"simulated, {pods} pods, {name}", unit, ours, peer, theirs, at_most=most)


if __name__ == "__main__":
    main(figures, __doc__, pods=32, seeds=5)
