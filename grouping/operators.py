"""Ways to make a grouping, or a different one from it. Each returns labels that keep the limit."""

import math

import numpy as np
from numpy.typing import NDArray

from .graph import TOTAL, Graph, Schedule, compact
from .score import Labels

STAGES = 30
SPARES_FOR_HUBS = 16
PULL_ENTRIES = 2**21
"""Annealing keeps a table of switches by groups. Past this size, it works on regions instead."""


class Operators:
    """Draws each operator's settings at random, since no one setting suits all traffic, and counts work."""

    def __init__(self, limit: int, seed: int) -> None:
        self.limit = limit
        self.random = np.random.default_rng(seed % 2**64)
        self.spent = 0.0

    def seed(self) -> int:
        return int(self.random.integers(2**31))

    def between(self, low: float, high: float) -> float:
        """Uniform on a logarithmic scale."""
        return float(low * (high / low) ** self.random.random())

    def charge(self, graph: Graph, passes: float = 1) -> None:
        self.spent += passes * (14_000 + 2 * graph.bulk)

    def fewest_groups(self, graph: Graph) -> int:
        return -(-len(graph) // self.limit)

    def metis_work(self, graph: Graph) -> float:
        # Asked for very small parts, METIS finds some empty and complains on standard output.
        if self.limit < 8 or len(graph) < 32:
            return math.inf
        return (20 * graph.bulk + 250 * len(graph)) * math.log2(self.fewest_groups(graph) + 1)

    def metis(self, graph: Graph) -> Labels:
        import pymetis  # central never loads it

        parts = self.fewest_groups(graph)
        parts += int(self.random.integers(2 + parts // 6))
        slack = 1000 * self.limit * parts // len(graph) - 1000
        options = pymetis.Options(seed=self.seed(), ufactor=max(1, slack if parts <= 64 else slack // 16))
        # METIS may be built with 32-bit sums.
        weights = np.maximum(graph.weight * (2**29 / graph.weight.sum()), 1).astype(np.int64)
        found = pymetis.part_graph(
            parts,
            pymetis.CSRAdjacency(graph.start.astype(np.int64), graph.target.astype(np.int64)),
            eweights=weights,
            recursive=parts > 64,  # direct k-way refinement grows with the square of the parts
            options=options,
        )
        self.spent += self.metis_work(graph)
        return self.repair(graph, np.asarray(found.vertex_part, np.int32))

    def grow(self, graph: Graph) -> Labels:
        """Merges along heavy ties, in rounds that allow ever larger clusters."""
        labels, bound, factor = np.arange(len(graph), dtype=np.int32), 1.0, self.between(2, 8)
        for _ in range(math.ceil(math.log(self.limit, factor)) + 1):
            bound = min(bound * factor, self.limit)
            clusters, count = graph.cluster(np.zeros(len(graph), np.int32), int(bound), self.seed())
            self.charge(graph, 8)
            labels, graph = clusters[labels], graph.contract(clusters, count)
        return pack(labels, self.limit)

    def melt(self, graph: Graph, labels: Labels, work: float) -> Labels:
        """Anneals from a heat at which most switches come loose."""
        hot = self.between(0.3, 1.2) * _quantile(graph, 1 - self.between(0.005, 0.3))
        return self._anneal(graph, labels, hot, work)

    def reanneal(self, graph: Graph, labels: Labels, work: float) -> Labels:
        """Anneals from a heat at which the heavier switches stay put."""
        hot = self.between(0.1, 0.5) * _quantile(graph, self.random.uniform(0.3, 0.9))
        return self._anneal(graph, labels, hot, work)

    def shift(self, graph: Graph, labels: Labels, work: float, other: Labels | None = None) -> Labels:
        """Anneals whole clusters, which single moves cannot take across.

        Given `other`, the clusters are parts on which the two groupings agree.
        """
        sides = labels
        if other is not None:
            sides = np.unique(labels.astype(np.int64) << 32 | other, return_inverse=True)[1].astype(np.int32)
        groups = _with_spares(labels)
        levels, coarse, bound = [], graph, 1.0
        largest, factor = self.between(2, max(2, self.limit)), self.between(3, 10)
        while bound < largest:
            bound = min(bound * factor, largest)
            clusters, count = coarse.cluster(sides, round(bound), self.seed())
            self.charge(coarse, 8)
            levels.append((coarse, clusters))
            coarse = coarse.contract(clusters, count)
            labels, sides = _lift(labels, clusters, count), _lift(sides, clusters, count)

        # A cluster seldom fits exactly, so overflow is allowed at about the price of evicting a switch.
        penalty = self.between(0.3, 4) * _quantile(graph, self.random.uniform(0.1, 0.7))
        hot = self.between(0.15, 1) * _quantile(coarse, self.random.uniform(0.5, 1))
        share = work * 0.4 / len(levels)
        for finer, clusters in reversed(levels):
            schedule = Schedule(groups, self.limit, cooling(coarse, hot, 0.03), share, self.seed())
            labels = coarse.anneal(labels, schedule, penalty)[clusters]
            self.spent += share
            self.charge(coarse, 4)
            coarse, hot = finer, 0.2 * _quantile(finer, 0.5)
        return self.reanneal(graph, self.repair(graph, labels), work * 0.6)

    def pin(self, graph: Graph, labels: Labels, work: float) -> Labels:
        """Holds a busy switch in another group while the rest adapt. Unforced, a hub never moves."""
        groups, home = _with_spares(labels), np.full(len(graph), -1, np.int32)
        crossing = labels[graph.source] != labels[graph.target]
        odds = np.cumsum(graph.weight * crossing if self.random.random() < 0.5 else graph.weight)
        edge = np.searchsorted(odds, self.random.integers(odds[-1]), side="right")
        one, other = graph.source[edge], graph.target[edge]
        if graph.degree[one] < graph.degree[other]:
            one, other = other, one
        if labels[one] != labels[other]:
            home[[one, other]] = labels[other] if self.random.random() < 0.7 else groups - 1
        else:
            home[one] = self.random.integers(groups)
            home[other] = labels[other]
        hot = self.between(0.1, 0.5) * _quantile(graph, self.random.uniform(0.3, 0.95))
        schedule = Schedule(groups, self.limit, cooling(graph, hot), work, self.seed(), home, 2 * TOTAL)
        self.spent += work
        self.charge(graph, 8)
        return self.settle(graph, compact(graph.anneal(labels, schedule)), work / 10)

    def hubs(self, graph: Graph) -> NDArray[np.intp]:
        """The vertices with far more neighbours than usual, if most of the traffic has an end among them."""
        is_hub = graph.degree > max(self.limit / 10, 3 * len(graph.target) / len(graph))
        if is_hub.sum() < 2:
            return np.zeros(0, np.intp)
        touched = graph.weight @ (np.repeat(is_hub, graph.degree) | is_hub.take(graph.target))
        return np.flatnonzero(is_hub & (touched > graph.weight.sum() / 2))

    def relocate(self, graph: Graph, labels: Labels, hubs: NDArray[np.intp], work: float) -> Labels:
        """Anneals where the hubs are, each with its followers, and then the light switches."""
        groups = _with_spares(labels) + min(len(hubs) // 4, SPARES_FOR_HUBS)
        inner = int(graph.weight.sum()) // 2 - graph.cut(labels)
        hot = self.between(0.005, 0.05) * inner / len(hubs)
        temperatures = np.append(hot * np.geomspace(1, 0.05, 8), [0, 0])
        labels = graph.anneal_hubs(
            labels, Schedule(groups, self.limit, temperatures, 0.7 * work, self.seed()), hubs
        )
        self.spent += 0.7 * work + len(graph) * groups / 2
        self.charge(graph, 5)
        hot = self.between(0.1, 0.3) * _quantile(graph, self.random.uniform(0.3, 0.7))
        return self._anneal(graph, self.repair(graph, labels), hot, 0.3 * work)

    def settle(self, graph: Graph, labels: Labels, work: float) -> Labels:
        """Takes only steps that do no harm."""
        return self._anneal(graph, labels, 0, work)

    def repair(self, graph: Graph, labels: Labels) -> Labels:
        self.charge(graph, 2)
        return compact(graph.repair(labels, max(_with_spares(labels), self.fewest_groups(graph)), self.limit))

    def _anneal(self, graph: Graph, labels: Labels, hot: float, work: float) -> Labels:
        groups = _with_spares(labels)
        self.spent += work + len(graph) * groups / 2
        self.charge(graph, 5)
        schedule = Schedule(groups, self.limit, cooling(graph, hot), work, self.seed())
        return compact(graph.anneal(labels, schedule))


def cooling(graph: Graph, hot: float, depth: float = 0.05) -> NDArray[np.float64]:
    """Temperatures that fall from `hot` until the light switches have settled, and end at 0."""
    cold = min(hot / 3, max(depth * _quantile(graph, 0.2), hot / 10_000))
    falling = hot * (cold / hot if hot else 0) ** np.linspace(0, 1, STAGES - 2)
    return np.append(falling, [cold / 4, 0])


def pack(labels: Labels, limit: int) -> Labels:
    """Puts groups together where they fit, largest first, each in the fullest place that has room."""
    sizes = np.bincount(labels)
    by_room: dict[int, list[int]] = {}
    place = np.arange(len(sizes), dtype=np.int32)
    for label in np.argsort(-sizes, kind="stable").tolist():
        size = int(sizes[label])
        room = min((room for room in by_room if room >= size), default=limit)
        if room in by_room:
            place[label] = by_room[room].pop()
            if not by_room[room]:
                del by_room[room]
        if size < room and (size or room < limit):
            by_room.setdefault(room - size, []).append(int(place[label]))
    return compact(place[labels])


def _with_spares(labels: Labels) -> int:
    """The groups in use and an empty one, since their number is free."""
    return int(labels.max()) + 2


def _quantile(graph: Graph, share: float) -> float:
    return float(graph.grip[int(share * (len(graph.grip) - 1))])


def _lift(values: Labels, clusters: Labels, count: int) -> Labels:
    lifted = np.empty(count, np.int32)
    lifted[clusters] = values
    return lifted
