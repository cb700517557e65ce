"""Runs the benchmarks one after another, and keeps each one's JSON and plot."""

import argparse
import subprocess
import sys
from pathlib import Path

from benchmarks.figures import ROOT

NAMES = (
    "controllers",
    "ovn",
    "ovn.routed",
    "datapath",
    "scale",
    "declaring",
    "migration",
    "big_lab",
    "replay",
    "reading",
    "grouping",
    "advice",
    "flowsets",
)

parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(NAMES)} (default: all)")
parser.add_argument("--quick", action="store_true", help="smaller, and with fewer repeats")
parser.add_argument("--out", type=Path, default=ROOT / "build" / "benchmarks", metavar="DIR")
args = parser.parse_args()
if unknown := set(args.names).difference(NAMES):
    parser.error(f"there is no benchmark {min(unknown)!r}")
args.out.mkdir(parents=True, exist_ok=True)
failed = []
for name in args.names or NAMES:
    print(f"\n{name}", flush=True)
    stem = args.out.absolute() / name
    flags = ["--json", f"{stem}.json", "--plot", f"{stem}.png", *["--quick"] * args.quick]
    if subprocess.run([sys.executable, "-m", f"benchmarks.{name}", *flags], cwd=ROOT, check=False).returncode:
        failed.append(name)
print(f"\nThe results are in {args.out}.")
sys.exit(f"These did not run to the end: {', '.join(failed)}" if failed else 0)
