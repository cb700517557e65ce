"""Cuts a trace down to what a lab can send: the busiest switches, and one packet for each flow."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ...grouping import Matrix
from ...sim.control.traffic import answered, nothing_to_carry, tunneled
from ...traffic import Flows, Placement, Sites, Trace, draw_flows, to_matrix

MOST_FLOWS = 2_000_000
MOST_PORTS = 1000
MOST_HOSTS = 20_000
_HARDLY = 0.1


@dataclass(frozen=True, eq=False)
class Script:
    """Flow i goes from the trace's endpoint `src[i]` to `dst[i]`, `time[i]` seconds after the first."""

    sites: Sites
    time: NDArray[np.float64]
    src: NDArray[np.int64]
    dst: NDArray[np.int64]
    left_out: Counter[str]

    def __len__(self) -> int:
        return len(self.src)

    @cached_property
    def hosts(self) -> NDArray[np.int64]:
        return np.union1d(self.src, self.dst)

    @cached_property
    def matrix(self) -> Matrix:
        """Over the switches that have flows, which become the lab's edges in this order."""
        names, at = self.sites.switches, self.sites.switch
        everywhere = Matrix.from_indices(names, at[self.src], at[self.dst], np.ones(len(self)), directed=True)
        return everywhere.over(names[switch] for switch in np.unique(at[self.hosts]))

    @cached_property
    def ports(self) -> dict[tuple[str, int], int]:
        """A number for each switch and tenant. All of a tenant's hosts on a switch share one port."""
        places = zip(
            self.sites.switch[self.hosts].tolist(), self.sites.tenant[self.hosts].tolist(), strict=True
        )
        return {(self.sites.switches[at], tenant): n for n, (at, tenant) in enumerate(sorted(set(places)))}

    @cached_property
    def port_of(self) -> NDArray[np.int64]:
        """By endpoint."""
        sites, numbers = self.sites, np.full(len(self.sites.switch), -1)
        for host in self.hosts.tolist():
            numbers[host] = self.ports[sites.switches[sites.switch[host]], int(sites.tenant[host])]
        return numbers

    def schedule(self, speed: float, rate: float) -> NDArray[np.float64]:
        """When each flow is due: `speed` times as fast as in the trace, and at most `rate` a second."""
        earliest = np.arange(len(self)) / rate
        return np.maximum.accumulate(self.time / speed - earliest) + earliest


def busiest(matrix: Matrix, count: int) -> Matrix:
    """The busiest switches, unless they hardly talk to each other. Then, a busy neighbourhood."""
    chosen = matrix.busiest(count)
    if count >= len(matrix.names):
        return chosen
    totals = matrix.weights.sum(axis=1)
    pull, taken = np.zeros(len(totals)), []
    for _ in range(count):
        taken.append(int(pull.argmax() if pull.max() > 0 else np.where(pull < 0, -1, totals).argmax()))
        pull += matrix.weights[taken[-1:], :].toarray()[0]
        pull[taken[-1]] = -np.inf
    grown = matrix.over(matrix.names[row] for row in sorted(taken))
    return grown if chosen.total < _HARDLY * grown.total else chosen


def make_script(
    trace: Trace, placement: Placement, edges: int, most: int, seed: int = 0, replies: bool = False
) -> Script:
    """The first `most` flows among the busiest switches. A trace with no times gives a fair sample.

    With `replies`, each of them is followed by one more, the other way.
    """
    sites, left_out = placement.locate(trace.scan().endpoints), Counter[str]()
    if not trace.timed and trace.flows < trace.records:  # the weights are shares, not counts
        trace, _ = draw_flows(trace, most, duration=1e-6, seed=seed)
    matrix = to_matrix(trace, placement, tunneled(trace, sites, left_out))
    if not matrix.total:
        raise nothing_to_carry(trace.name, left_out)
    kept = busiest(matrix, edges)
    in_lab = np.array([name in kept.index for name in sites.switches])[sites.switch]
    count = min(round(kept.total), most)

    def among(batches: Iterable[Flows]) -> Iterator[Flows]:
        return (batch[in_lab[batch.src] & in_lab[batch.dst]] for batch in tunneled(batches, sites))

    if trace.timed:
        flows = _first(among(trace.in_time_order()), count)
    else:
        pairs = Trace(trace.name, trace.format, lambda *_: among(trace), endpoints=trace.endpoints)
        flows = replace(_first(draw_flows(pairs, count, seed=seed)[0], count), time=None)
    left_out[f"have an end outside the {edges} switches taken"] = round(matrix.total - kept.total)
    left_out[f"are past the limit of {most:,}"] = round(kept.total) - count
    flows = answered(flows) if replies else flows
    time = np.zeros(len(flows)) if flows.time is None else flows.time - flows.time[0]
    script = Script(sites, time, flows.src.astype(np.int64), flows.dst.astype(np.int64), +left_out)
    if len(script.hosts) > MOST_HOSTS or len(script.ports) > MOST_PORTS:
        raise ValueError(
            f"{trace.name}: these flows need {len(script.hosts):,} hosts on {len(script.ports):,} ports,"
            f" and a replay has at most {MOST_HOSTS:,} on {MOST_PORTS:,}: give fewer --edges or --flows"
        )
    return script


def _first(batches: Iterable[Flows], count: int) -> Flows:
    """A row for each flow."""
    parts = []
    for batch in batches:
        repeats = np.diff(np.minimum(np.cumsum(batch.weight), count), prepend=0).astype(np.int64)
        parts.append(batch[np.repeat(np.arange(len(batch)), repeats)])
        count -= len(parts[-1])
        if not count:
            break
    return Flows.join(parts)
