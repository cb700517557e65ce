"""The search for a low cut: many starts, then refinement of the best few, region by region."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .graph import Graph, compact
from .operators import PULL_ENTRIES, Operators, pack
from .regions import members, related
from .score import Labels

HEATS = ((4, 0.5), (2, 0.7), (1, 0.98))
"""How many candidates are still refined, and until what part of the work is spent."""
PARENTS = 6
BACKBONE_DEGREE = 64
"""Starts on a dense matrix see only this many pairs to a switch. Refinement sees them all."""


@dataclass
class Candidate:
    labels: Labels
    cut: int


def search(graph: Graph, limit: int, work: float, seed: int, metis: bool) -> Labels:
    """Labels from 0, with at most `limit` vertices to each and no two groups that would fit together."""
    if limit == 1 or limit >= len(graph) or not graph.weight.size:
        return np.arange(len(graph), dtype=np.int32) // limit
    return _Search(graph, limit, work, seed, metis).run()


class _Search:
    def __init__(self, graph: Graph, limit: int, work: float, seed: int, metis: bool) -> None:
        self.graph, self.limit, self.work, self.metis = graph, limit, work, metis
        self.do = Operators(limit, seed)
        self.widest = max(2, math.isqrt(PULL_ENTRIES // limit))

    def run(self) -> Labels:
        pool = self._starts(0.3 * self.work)
        for keep, until in HEATS:
            pool.sort(key=lambda candidate: candidate.cut)
            del pool[PARENTS:]
            while self.do.spent < until * self.work and all(candidate.cut for candidate in pool):
                for candidate in pool[:keep]:
                    self._refine(candidate, pool, until * self.work)
        labels = min(pool, key=lambda candidate: candidate.cut).labels
        if labels.max() < self.widest:
            labels = self.do.settle(self.graph, labels, 0.02 * self.work)
        return pack(labels, self.limit)

    def _starts(self, until: float) -> list[Candidate]:
        do, graph = self.do, self.graph.backbone(BACKBONE_DEGREE)
        do.charge(self.graph, 2 if graph is self.graph else 8)
        effort = min(max(2 * _effort(graph), until / 40), until / 4)
        hubs = do.hubs(graph)
        pool: list[Candidate] = []
        while not pool or (pool[-1].cut and (len(pool) < 3 or do.spent < until)):
            kind = len(pool) % 3
            # METIS cannot be stopped, and after its first turn must not crowd out the other starts.
            affordable = do.metis_work(graph) < (self.work / 2 if len(pool) == 1 else until / 4)
            labels = do.metis(graph) if self.metis and kind == 1 and affordable else do.grow(graph)
            if labels.max() < self.widest:
                if kind == 2:
                    labels = do.melt(graph, labels, 2 * effort)
                elif kind == 0 and len(hubs):
                    labels = do.relocate(graph, labels, hubs, 2 * effort)
                else:
                    labels = do.shift(graph, labels, effort)
            pool.append(Candidate(labels, self.graph.cut(labels)))
            do.charge(self.graph)
        return pool

    def _refine(self, candidate: Candidate, pool: list[Candidate], until: float) -> None:
        """One round over all groups. Gains in different regions add up, which a whole new try's do not."""
        do, labels = self.do, candidate.labels
        unused = int(labels.max()) + 1
        for vertices in self._regions(labels, unused):
            if do.spent >= until:
                break
            part = self.graph if len(vertices) == len(labels) else self.graph.among(vertices)
            do.charge(part, 6)
            old = compact(labels[vertices])
            if before := part.cut(old):
                new = self._vary(part, old, pool[do.random.integers(len(pool))].labels[vertices])
                if (gain := before - part.cut(new)) >= 0:
                    labels[vertices] = new + unused
                    unused += int(new.max()) + 1
                    candidate.cut -= gain
        candidate.labels = pack(labels, self.limit)

    def _regions(self, labels: Labels, count: int) -> list[NDArray[np.intp]]:
        span = min(round(self.do.between(2, 1.5 * (count + 1))), self.widest)
        self.do.spent += 1500 * count
        if span >= count:
            return [np.arange(len(labels))]
        self.do.charge(self.graph, 3)
        self.do.spent += 4000 * count
        return members(labels, related(self.graph.contract(labels, count), span, self.do.random))

    def _vary(self, graph: Graph, labels: Labels, other: Labels) -> Labels:
        do = self.do
        effort = min(_effort(graph) * do.between(0.25, 2.5), self.work / 20)
        if len(hubs := do.hubs(graph)) and do.random.random() < 0.25:
            return do.relocate(graph, labels, hubs, effort)
        match do.random.integers(8):
            case 0:
                return do.melt(graph, labels, effort)
            case 1:
                return do.reanneal(graph, labels, effort)
            case 2:
                return do.pin(graph, labels, effort)
            case 3:
                return do.shift(graph, do.grow(graph), effort)
            case 4 | 5:
                return do.shift(graph, labels, effort, other)
            case _:
                return do.shift(graph, labels, effort)


def _effort(graph: Graph) -> float:
    """Work for one annealing run: a few hundred visits to each vertex."""
    return 3000 * len(graph) + 100 * graph.bulk
