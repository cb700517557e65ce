"""Switch grouping: cuts beside METIS's and KaHIP's, and time and memory as the network grows.

The exit status is 1 if a peer cuts less within the limit, than any one of our runs.
"""

import json
import pickle
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import kahip
import networkx
import numpy as np
import pymetis

from benchmarks.figures import DATA, JOB, Figure, main, megabytes, peak_megabytes
from lazyctrl.cli.output import progress
from lazyctrl.grouping import Matrix, evaluate, group, inc_update
from lazyctrl.grouping.graph import SECOND, TOTAL, Graph
from lazyctrl.grouping.operators import Operators
from lazyctrl.lab.commands import COMMAND
from lazyctrl.traffic import read_matrix, synthetic, to_matrix

ARCHIVE = {"add20": 536, "data": 181, "3elt": 87}
"""The best bisections with 5% slack in Chris Walshaw's Graph Partitioning Archive."""
SCALE_LIMIT, HUB_LIMIT = 46, 128


def numbered(count: int, sources: Any, targets: Any, weights: Any) -> Matrix:
    return Matrix.from_indices(map(str, range(count)), sources, targets, np.ceil(weights))


def stars(count: int, random: np.random.Generator) -> Matrix:
    odds = 1 / np.arange(1, 31)
    hubs = random.choice(len(odds), 2 * count, p=odds / odds.sum())
    return numbered(count, random.integers(count, size=len(hubs)), hubs, random.lognormal(1, 1.5, len(hubs)))


def clients(count: int, random: np.random.Generator) -> Matrix:
    """Each talks to most of the one to four servers of its kind. There are 25 servers."""
    kinds = [random.choice(25, random.integers(1, 5), False) for _ in range(30)]
    odds = 1 / np.arange(1, len(kinds) + 1)
    kind = random.choice(len(kinds), count, p=odds / odds.sum())
    ends = [
        (one, server) for one in range(25, count) for server in kinds[kind[one]] if random.random() < 0.85
    ]
    return numbered(count, *np.array(ends).T, random.integers(1, 24, len(ends)))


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


def cases(quick: bool) -> Iterator[tuple[str, Matrix, int]]:
    files = {"lazyctrl-272.graph": (16, 32, 46, 55, 64), "cisco-g7.csv.gz": (16, 46)}
    if not quick:
        files |= {"cisco-g12.csv.gz": (16, 46), "cisco-g13.csv.gz": (16, 46)}
    for name, limits in files.items() if DATA.is_dir() else ():
        matrix = read_matrix(DATA / "traffic" / name)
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
    if peer == "METIS":
        options = pymetis.Options(ufactor=max(1, 1000 * limit * parts // count - 1000))
        adjacency = pymetis.CSRAdjacency(start, target)
        return list(
            pymetis.part_graph(parts, adjacency, eweights=weight, recursive=False, options=options)[1]
        )
    slack = (limit + 0.01) / -(-count // parts) - 1
    return list(
        kahip.kaffpa([1] * count, start, weight, target, parts, slack, True, 0, kahip.STRONGSOCIAL)[1]
    )


def peer_cut(peer: str, matrix: Matrix, limit: int) -> tuple[float, int]:
    """The cut and the largest group: the better of the fewest groups and one more, with all the slack."""
    fewest, tries = -(-len(matrix.names) // limit), []
    for parts in (fewest, fewest + 1):
        groups: list[list[str]] = [[] for _ in range(parts)]
        for name, label in zip(matrix.names, peer_labels(peer, matrix, parts, limit), strict=True):
            groups[label].append(name)
        largest = max(map(len, groups))
        tries.append((largest > limit, 100 * evaluate(matrix, groups).inter_group_share, largest))
    return min(tries)[1:]


def beside(peer: str, name: str, cuts: list[float], matrix: Matrix, limit: int) -> Figure:
    """A peer that breaks the limit sets no target."""
    cut, largest = peer_cut(peer, matrix, limit)
    if largest > limit:
        return Figure(name, "% cut", cuts, f"{peer}, with a group of {largest}", [cut])
    return Figure(name, "% cut", cuts, peer, [cut], at_most=1)


def timed(work: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    started = time.process_time()
    return work(*arguments, **options), time.process_time() - started


def compare_cuts(quick: bool, runs: int) -> Iterator[Figure]:
    for name, matrix, limit in cases(quick):
        progress(case := f"{name}, {len(matrix.names):,} switches, limit {limit}")
        results = [timed(group, matrix, limit, seed=seed) for seed in range(runs)]
        cuts = [100 * found.inter_group_share for found, _ in results]
        yield from (beside(peer, case, cuts, matrix, limit) for peer in ("METIS", "KaHIP"))
        yield Figure(case, "s of CPU", [spent for _, spent in results])


def long_annealing(matrix: Matrix, limit: int, seconds: float) -> float:
    """The best of six runs that move single switches, each from its own start and heat."""
    graph, do = Graph.of(matrix), Operators(limit, 0)
    return (
        100 * min(graph.cut(do.melt(graph, do.grow(graph), seconds * SECOND / 6)) for _ in range(6)) / TOTAL
    )


def compare_hubs(quick: bool, runs: int) -> Iterator[Figure]:
    made = [(clients, 1200, 2), (stars, 6000, 4), (scale_free, 1500, 1)][: 1 if quick else None]
    matrices = {f"generated {make.__name__}": make(n, np.random.default_rng(seed)) for make, n, seed in made}
    for name in ("cisco-g12", "cisco-g13") if DATA.is_dir() and not quick else ():
        matrices[name] = read_matrix(DATA / "traffic" / f"{name}.csv.gz")
    for name, matrix in matrices.items():
        progress(case := f"{name}, {len(matrix.names):,} switches, limit {HUB_LIMIT}")
        cuts = [100 * group(matrix, HUB_LIMIT, seed=seed).inter_group_share for seed in range(runs)]
        annealed = long_annealing(matrix, HUB_LIMIT, 6 if quick else 30)
        yield Figure(case, "% cut", cuts, "long annealing", [annealed], at_most=1.01)


def time_command(runs: int) -> Iterator[Figure]:
    targets = {"--limit 16": 20.3, "--limit 46": 10.7, "--limit 55": 9.7, "--limit 46 --filters 45": 4.8}
    for flags, target in targets.items():
        command = [*COMMAND, "group", DATA / "traffic" / "lazyctrl-272.graph", "--json", *flags.split()]
        seconds = []
        for _ in range(runs):
            started = time.monotonic()
            document = json.loads(subprocess.check_output(command))
            seconds.append(time.monotonic() - started)
        share = 100 * document.get("central_share", document["inter_group_share"])
        yield Figure(f"lazyctrl group {flags}", "% left to central", [share], at_most=target)
        yield Figure(f"lazyctrl group {flags}", "s", seconds, at_most=5)


def compare_archive(runs: int) -> Iterator[Figure]:
    for name, best in ARCHIVE.items():
        matrix = read_matrix(DATA / "graphs" / f"{name}.graph")
        limit = int(1.05 * -(-len(matrix.names) // 2))
        results = [group(matrix, limit, seed=seed) for seed in range(runs)]
        cuts = [round(found.inter_group_share * matrix.weights.nnz / 2) for found in results]
        groups = max(len(found.groups) for found in results)
        yield Figure(f"{name}, in up to {groups} groups", "edges cut", cuts, "the archive", [best])


def scale_job(path: Path) -> None:
    """Groups a matrix, then lets 1% of the switches trade places and updates the groups."""
    idle = megabytes(Path("/proc/self"))
    matrix = pickle.loads(path.read_bytes())
    first, initial = timed(group, matrix, SCALE_LIMIT)
    memory = peak_megabytes() - idle
    names = np.array(matrix.names)
    traded = np.random.default_rng(1).choice(len(names), len(names) // 100, replace=False)
    names[traded] = names[np.roll(traded, 1)]
    shifted = Matrix(tuple(names.tolist()), matrix.weights).over(matrix.names)
    second, incremental = timed(inc_update, shifted, first.groups, SCALE_LIMIT, previous=matrix)
    cuts = [100 * found.inter_group_share for found in (first, evaluate(shifted, first.groups), second)]
    print(json.dumps([initial, incremental, memory, *cuts]))


def measure_scale(quick: bool, runs: int) -> Iterator[Figure]:
    costs = []
    for scale in (0.1, 1) if quick else (1, 10):
        matrix = to_matrix(*synthetic("syn-a", scale, int(3e6 * scale)))
        progress(case := f"Syn-A, {len(matrix.names):,} switches")
        with tempfile.NamedTemporaryFile(prefix="lazyctrl-grouping-") as file:
            Path(file.name).write_bytes(pickle.dumps(matrix))
            command = [sys.executable, "-m", "benchmarks.grouping", JOB, file.name]
            jobs = [json.loads(subprocess.check_output(command)) for _ in range(runs)]
        initial, incremental, memory, first, shifted, mended = map(list, zip(*jobs, strict=True))
        yield beside("METIS", case, first, matrix, SCALE_LIMIT)
        yield Figure(f"{case}: IncUpdate", "s of CPU", incremental, "IniGroup", initial, at_most=0.1)
        yield Figure(f"{case}: after IncUpdate", "% cut", mended, "before", shifted)
        costs.append({"s of CPU": initial, "MB": memory, "pairs": [matrix.weights.nnz // 2]})
    for unit, small in costs[0].items():
        yield Figure("ten times the switches", unit, costs[1][unit], "the smaller", small)


def measure(args):
    runs = 1 if args.quick else 3
    yield from compare_cuts(args.quick, runs)
    yield from compare_hubs(args.quick, runs)
    yield from measure_scale(args.quick, runs)
    if DATA.is_dir():
        yield from time_command(runs)
        yield from compare_archive(runs)
    else:
        progress(f"there is no {DATA}, so only generated matrices were used")


if __name__ == "__main__":
    if sys.argv[1:2] == [JOB]:
        scale_job(Path(sys.argv[2]))
    else:
        cuts = [one for one in main(measure, __doc__) if one.peer in ("METIS", "KaHIP")]
        sys.exit(any(one.theirs[0] < max(one.ours) - 1e-10 for one in cuts))
