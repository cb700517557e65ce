"""Switch grouping: cuts beside METIS's and KaHIP's, and time and memory as the network grows.

KaHIP comes with the `bench` extra. The exit status is 1 if a peer cuts less within the limit.
"""

import argparse
import json
import pickle
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import networkx
import numpy as np
import pymetis

from lazyctrl.grouping import Matrix, evaluate, group, inc_update
from lazyctrl.traffic import read_matrix, synthetic, to_matrix

try:
    import kahip
except ImportError:
    kahip = None

Row = dict[str, Any]
ARCHIVE = {"add20": 536, "data": 181, "3elt": 87}
"""The best bisections with 5% slack in Chris Walshaw's Graph Partitioning Archive."""
SCALE_LIMIT = 46


def numbered(count: int, sources: Any, targets: Any, weights: Any) -> Matrix:
    return Matrix.from_indices(map(str, range(count)), sources, targets, np.ceil(weights))


def stars(count: int, random: np.random.Generator) -> Matrix:
    odds = 1 / np.arange(1, 31)
    hubs = random.choice(len(odds), 2 * count, p=odds / odds.sum())
    return numbered(count, random.integers(count, size=len(hubs)), hubs, random.lognormal(1, 1.5, len(hubs)))


def tenants(count: int, random: np.random.Generator) -> Matrix:
    """Overlapping tenants of 5 to 60 switches, with heavy-tailed traffic."""
    sizes = random.integers(5, 60, count // 22)
    ends = np.hstack([random.choice(random.choice(count, size, False), (2, 5 * size)) for size in sizes])
    return numbered(count, *ends, random.lognormal(2, 2, ends.shape[1]))


def gravity(count: int, random: np.random.Generator) -> Matrix:
    """Every pair talks, by the product of its ends' sizes, and 20 times more within a team."""
    mass, team = random.lognormal(0, 1.3, count), random.integers(count // 25, size=count)
    one, other = np.triu_indices(count, 1)
    weights = mass[one] * mass[other] * np.where(team[one] == team[other], 20, 1)
    return numbered(count, one, other, weights * random.lognormal(0, 1, len(one)))


def scale_free(count: int, random: np.random.Generator) -> Matrix:
    ends = np.array(networkx.barabasi_albert_graph(count, 2, int(random.integers(2**31))).edges).T
    return numbered(count, *ends, 1 + random.pareto(1.1, ends.shape[1]))


def cases(data: Path, quick: bool) -> Iterator[tuple[str, Matrix, int]]:
    files = {"lazyctrl-272.graph": (16, 32, 46, 55, 64), "cisco-g7.csv.gz": (16, 46)}
    if not quick:
        files |= {"cisco-g12.csv.gz": (16, 46), "cisco-g13.csv.gz": (16, 46)}
    for name, limits in files.items() if data.is_dir() else ():
        matrix = read_matrix(data / "traffic" / name)
        for limit in limits[-1:] if quick else limits:
            yield name.split(".")[0], matrix, limit
    made = [(stars, 1500, 46), (tenants, 1200, 46), (gravity, 400, 32), (scale_free, 1500, 100)]
    for make, count, limit in made[:1] if quick else made:
        yield f"generated {make.__name__}", make(count, np.random.default_rng(1)), limit


def peer_labels(peer: str, matrix: Matrix, parts: int, limit: int) -> list[int]:
    count, weights = len(matrix.names), matrix.weights
    start, target, weight = (
        part.astype(int).tolist() for part in (weights.indptr, weights.indices, weights.data)
    )
    if peer == "metis":
        options = pymetis.Options(ufactor=max(1, 1000 * limit * parts // count - 1000))
        adjacency = pymetis.CSRAdjacency(start, target)
        return list(
            pymetis.part_graph(parts, adjacency, eweights=weight, recursive=False, options=options)[1]
        )
    slack = (limit + 0.01) / -(-count // parts) - 1
    return list(
        kahip.kaffpa([1] * count, start, weight, target, parts, slack, True, 0, kahip.STRONGSOCIAL)[1]
    )


def peer_cut(peer: str, matrix: Matrix, limit: int) -> Row:
    """The better of the fewest groups and one more, each with all the slack that the limit allows."""
    fewest, tries, started = -(-len(matrix.names) // limit), [], time.process_time()
    for parts in (fewest, fewest + 1):
        groups: list[list[str]] = [[] for _ in range(parts)]
        for name, label in zip(matrix.names, peer_labels(peer, matrix, parts, limit), strict=True):
            groups[label].append(name)
        largest = max(map(len, groups))
        tries.append((largest > limit, evaluate(matrix, groups).inter_group_share, largest))
    over, cut, largest = min(tries)
    return {
        "cut": cut,
        "over_limit": over,
        "largest": largest,
        "seconds": (time.process_time() - started) / 2,
    }


def timed(work: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    started = time.process_time()
    return work(*arguments, **options), time.process_time() - started


def spread(values: list[float], form: str) -> str:
    return f"{statistics.median(values):{form}} ({min(values):{form}} to {max(values):{form}})"


def compare_cuts(data: Path, quick: bool, runs: int) -> Iterator[Row]:
    for name, matrix, limit in cases(data, quick):
        results = [timed(group, matrix, limit, seed=seed) for seed in range(runs)]
        cuts, seconds = [found.inter_group_share for found, _ in results], [spent for _, spent in results]
        peers = {peer: peer_cut(peer, matrix, limit) for peer in ("metis", "kahip")[: 2 if kahip else 1]}
        line = f"{name:<21}{len(matrix.names):>6} switches, limit {limit:<4}{spread(cuts, '.2%')}"
        line += f" in {statistics.median(seconds):.1f} s"
        for peer, found in peers.items():
            line += f"; {peer} {found['cut']:.2%} in {found['seconds']:.1f} s"
            line += f" (a group of {found['largest']})" if found["over_limit"] else ""
        print(line, flush=True)
        beaten = any(not found["over_limit"] and found["cut"] < max(cuts) - 1e-12 for found in peers.values())
        yield {"matrix": name, "limit": limit, "cuts": cuts, "seconds": seconds, "beaten": beaten, **peers}


def time_command(data: Path, runs: int) -> Iterator[Row]:
    for flags in ("--limit 16", "--limit 46", "--limit 55", "--limit 46 --filters 45"):
        path = data / "traffic" / "lazyctrl-272.graph"
        command = [sys.executable, "-m", "lazyctrl.cli", "group", str(path), "--json", *flags.split()]
        seconds = []
        for _ in range(runs):
            before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
            document = json.loads(subprocess.check_output(command))
            seconds.append(sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before)
        share = document.get("central_share", document["inter_group_share"])
        print(f"lazyctrl group {flags}: {share:.2%} to central, {spread(seconds, '.1f')} s", flush=True)
        yield {"flags": flags, "central_share": share, "seconds": seconds}


def compare_archive(data: Path, runs: int) -> Iterator[Row]:
    for name, best in ARCHIVE.items():
        matrix = read_matrix(data / "graphs" / f"{name}.graph")
        limit = int(1.05 * -(-len(matrix.names) // 2))
        results = [group(matrix, limit, seed=seed) for seed in range(runs)]
        cuts = [round(found.inter_group_share * matrix.weights.nnz / 2) for found in results]
        groups = max(len(found.groups) for found in results)
        print(
            f"{name}: {spread(cuts, '.0f')} edges cut, up to {groups} groups; the archive has {best}",
            flush=True,
        )
        yield {"graph": name, "cuts": cuts, "groups": groups, "archive": best}


def scale_job(path: Path) -> None:
    """Groups a matrix, then lets 1% of the switches trade places and updates the groups."""

    def megabytes(field: str) -> float:
        return int(Path("/proc/self/status").read_text().partition(field)[2].split()[0]) * 1024 / 1e6

    idle = megabytes("VmRSS:")
    matrix = pickle.loads(path.read_bytes())
    first, initial = timed(group, matrix, SCALE_LIMIT)
    memory = megabytes("VmHWM:") - idle
    names = np.array(matrix.names)
    traded = np.random.default_rng(1).choice(len(names), len(names) // 100, replace=False)
    names[traded] = names[np.roll(traded, 1)]
    shifted = Matrix(tuple(names.tolist()), matrix.weights).over(matrix.names)
    second, incremental = timed(inc_update, shifted, first.groups, SCALE_LIMIT, previous=matrix)
    cuts = [found.inter_group_share for found in (first, evaluate(shifted, first.groups), second)]
    print(json.dumps({"initial": initial, "incremental": incremental, "megabytes": memory, "cuts": cuts}))


def measure_scale(quick: bool, runs: int) -> Iterator[Row]:
    for scale in (0.1, 1) if quick else (1, 10):
        matrix = to_matrix(*synthetic("syn-a", scale, int(3e6 * scale)))
        with tempfile.NamedTemporaryFile(prefix="lazyctrl-grouping-") as file:
            Path(file.name).write_bytes(pickle.dumps(matrix))
            command = [sys.executable, "-m", "benchmarks.grouping", "--job", file.name]
            jobs = [json.loads(subprocess.check_output(command)) for _ in range(runs)]
        row = {key: [job[key] for job in jobs] for key in ("initial", "incremental", "megabytes")}
        faster = [job["initial"] / job["incremental"] for job in jobs]
        metis, (first, shifted, mended) = peer_cut("metis", matrix, SCALE_LIMIT), jobs[0]["cuts"]
        print(
            f"Syn-A, {len(matrix.names):,} switches: IniGroup {spread(row['initial'], '.1f')} s,"
            f" {max(row['megabytes']):.0f} MB, cut {first:.2%} (METIS {metis['cut']:.2%}, largest group"
            f" {metis['largest']}); IncUpdate {spread(row['incremental'], '.2f')} s,"
            f" {spread(faster, '.0f')} times faster, cut {shifted:.2%} to {mended:.2%}",
            flush=True,
        )
        yield {"switches": len(matrix.names), "cuts": jobs[0]["cuts"], "metis": metis, **row}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a few small cases, once each")
    parser.add_argument("--json", type=Path, metavar="FILE")
    parser.add_argument(
        "--data", type=Path, default=Path("../shared/data"), metavar="DIR", help="the public data"
    )
    parser.add_argument("--only", choices=("cuts", "command", "archive", "scale"), help="run one part")
    parser.add_argument("--job", type=Path, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.job:
        scale_job(args.job)
        return 0
    runs = 1 if args.quick else 3
    parts = {"cuts": compare_cuts(args.data, args.quick, runs), "scale": measure_scale(args.quick, runs)}
    if args.data.is_dir():
        parts |= {"command": time_command(args.data, runs), "archive": compare_archive(args.data, runs)}
    else:
        print(f"There is no {args.data}, so only generated matrices are used.")
    if not kahip:
        print("KaHIP is not installed, so METIS is the only peer.")
    print(f"Times are CPU seconds. Figures are the median (least to most) of {runs}.")
    results = {name: list(rows) for name, rows in parts.items() if args.only in (None, name)}
    if args.json:
        args.json.write_text(json.dumps(results, indent=2) + "\n")
    return int(any(row["beaten"] for row in results.get("cuts", ())))


if __name__ == "__main__":
    sys.exit(main())
