"""Runs a trace past the control plane's decision code. docs/tuning.md says what is modelled."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...central.group.groups import Groups
from ...central.group.measure import LOAD_WINDOW
from ...central.group.planner import Planner, Regrouped
from ...central.group.regrouping import Regrouping
from ...edge.group.guests import LIFETIME
from ...grouping import Matrix
from ...traffic import Flows
from ...traffic.flows import Floats
from ...wire.links.messages import Settings
from .costs import FIRST_ADDRESS, Cost, FlowReports
from .coverage import Coverage
from .guests import Demand
from .plane import Census, Gfibs, Plane
from .routes import Routes, Step
from .rules import PRELOAD_LIFE, Outcome, Rules

HOUR = 3600
MOST_BINS = 100_000
_BINS = (1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, HOUR, 2 * HOUR, 6 * HOUR, 12 * HOUR, 24 * HOUR)
_WANTED_BINS = 30
_MESSAGES_PER_REQUEST = 3  # the packet-in, the packet-out and the rule


@dataclass(frozen=True)
class Scenario:
    """What `lazyctrl central` would be started with. Without `regrouping` the groups are static."""

    settings: Settings
    limit: int
    groups: Sequence[Sequence[str]]
    guests: Mapping[str, Sequence[str]]
    regrouping: Regrouping | None = None


class Run:
    """One scenario, fed with steps in time order."""

    def __init__(self, routes: Routes, census: Census, scenario: Scenario, width: int, bins: int) -> None:
        self._routes, self._width = routes, width
        self._requests, self._lookups, self._regroupings = np.zeros((3, bins))
        self._strays = self._moved = self._asked = 0
        known = set(census.names)
        groups = Groups(
            ([name for name in members if name in known] for members in scenario.groups), scenario.guests
        )
        window = (scenario.regrouping or Regrouping()).interval
        plane = Plane(census, scenario.settings, scenario.limit, groups, window)
        self._gfibs = Gfibs(census, plane)
        self._rules = Rules(routes, scenario.settings, self._gfibs)
        self._costs: defaultdict[str, Cost] = defaultdict(Cost, setup=plane.setup, regrouping=Cost())
        self._plane, self._groups, self._settings = plane, groups, scenario.settings
        self._keepalives, self._keepalives_since = plane.keepalives(), 0.0
        self._reports = FlowReports(
            scenario.settings.report_interval * plane.central.monitor.report_pace, routes.pair_edge
        )
        self._coverage = coverage = Coverage(routes, census, plane)
        self._demand = Demand(routes, plane, self._rules, coverage) if plane.central.router.grants else None
        self._watch = _Watch(routes, plane, scenario.regrouping) if scenario.regrouping else None

    def recall(self, used_at: Floats) -> None:
        """Starts with the guests that earlier flows would have brought. Times are by pair, and negative."""
        if self._demand:
            self._demand.recall(used_at)

    def forward(self, step: Step) -> Outcome:
        rows = self._demand.first_rows(step) if self._demand else np.zeros(0, np.int64)
        self._coverage.count(step, rows)
        if self._demand is None or not len(rows):
            return self._forward(step)
        first, *rest = step.split_off(rows)
        outcomes = [self._forward(first, is_granted=True)]
        self._demand.grant(first)
        outcomes += map(self._forward, rest)
        return Outcome(*map(np.concatenate, zip(*outcomes, strict=True)))

    def _forward(self, step: Step, is_granted: bool = False) -> Outcome:
        outcome = self._rules.forward(step)
        requests = int(outcome.requests.sum())
        self._asked += requests
        self._requests[step.start // self._width] += requests
        self._lookups[step.start // self._width] += outcome.looked_up.sum()
        self._strays += int(outcome.strays.sum())
        if outcome.looked_up.any():
            counted = _by_row(step, outcome.looked_up)
            rows = np.flatnonzero(counted)
            pairs = self._routes.pair[step.routes][step.place[rows]]
            self._reports.add(step.time[rows], pairs, counted[rows], self._plane.designated)
        if requests and not is_granted:  # a filter is all the answer that an agent needs
            rows = np.flatnonzero(_by_row(step, outcome.requests))
            ticks = ((step.time[rows] - step.start) // self._settings.keepalive).astype(np.int64)
            asks = np.unique(ticks << 32 | self._routes.edge[step.routes][step.place[rows]])
            self._costs["keepalives"].add(self._plane.exchange(), len(asks))
        if self._watch:
            self._watch.count(step, outcome)
        return outcome

    def tick(self, now: int) -> None:
        if self._watch and (plan := self._watch.tick(self._asked, now)) and plan.changed:
            self._moved += plan.moved
            self._regrouped(now)

    def regroup(self, groups: Iterable[Iterable[str]], guests: Mapping[str, Iterable[str]], now: int) -> None:
        self._plane.central.assigner.regroup(groups, guests, now)
        self._regrouped(now)

    def _regrouped(self, now: int) -> None:
        self._regroupings[now // self._width] += 1
        self._pay_keepalives(now)
        changed = self._plane.push_groups(self._costs["regrouping"])
        for edge, leaving in changed.items():
            self._rules.regrouped(edge, leaving, now)
        self._coverage.follow(changed)
        if self._demand:
            self._demand.regrouped()
        self._keepalives = self._plane.keepalives()

    def result(self, duration: float) -> dict[str, Any]:
        self._pay_keepalives(duration)
        gfibs = map(self._gfibs, range(len(self._plane.peers)))
        sizes, rates = np.array([(gfib.size(), gfib.false_positive_rate()) for gfib in gfibs]).T
        self._reports.close(self._plane.designated)
        costs = self._costs | {
            "flow_reports": self._reports.cost,
            "guests": self._demand.cost if self._demand else Cost(),
        }
        kinds = "setup", "regrouping", "flow_reports", "keepalives", "guests"
        running = (
            sum(costs[kind].central_messages for kind in kinds[1:]) + _MESSAGES_PER_REQUEST * self._asked
        )
        return {
            "requests": self._asked,
            "uncovered_flows": self._coverage.uncovered,
            "uncovered_by_chance": self._coverage.by_chance,
            "central_messages": round(running),
            "requests_by_bin": self._requests.astype(int).tolist(),
            "lookups_by_bin": self._lookups.astype(int).tolist(),
            "regroupings": int(self._regroupings.sum()),
            "regroupings_by_bin": self._regroupings.astype(int).tolist(),
            "regroupings_per_hour": float(self._regroupings.sum()) * HOUR / duration,
            "switches_moved": self._moved,
            "stray_copies": self._strays,
            "final_groups": len(self._groups.members),
            "gfib_bytes": {"mean": float(sizes.mean()), "max": int(sizes.max())},
            "peak_gfib_bytes": {"mean": self._coverage.most_mean_bytes, "max": self._coverage.most_bytes},
            "false_positive_rate": {"mean": float(rates.mean()), "max": float(rates.max())},
            "state": {kind: _rounded(costs[kind]) for kind in kinds},
            "host_change": _rounded(self._plane.host_change()),
        }

    def _pay_keepalives(self, now: float) -> None:
        self._costs["keepalives"].add(self._keepalives, now - self._keepalives_since)
        self._keepalives_since = now


def _by_row(step: Step, by_route: Floats) -> Floats:
    """A route has either all its flows counted, or only the first."""
    whole = by_route == step.flows
    weight: Floats = step.weight * whole[step.place]
    weight[step.first_row[~whole]] = by_route[~whole]
    return weight


class _Watch:
    """Feeds central's measurements, and drives its planner."""

    def __init__(self, routes: Routes, plane: Plane, config: Regrouping) -> None:
        self.plane = plane
        self._routes, self._interval = routes, config.interval
        self._measurements = plane.central.measurements
        self._planner = Planner(plane.central, config)
        self._unreported = np.zeros(len(routes.pair_edge))
        self._turn = 0.0

    def count(self, step: Step, outcome: Outcome) -> None:
        np.add.at(self._unreported, self._routes.pair[step.routes], outcome.requests + outcome.looked_up)

    def tick(self, requests: int, now: int) -> Regrouped | None:
        # Central turns its window over at this tick, so counts need reach it only now and before a job.
        if now >= self._turn:
            self._turn = now + self._interval
            self._report()
        self._measurements.tick(requests, now)
        if not requests or not self._planner.is_due(now):
            return None
        self._report()
        plan = self._planner.job()()
        self._planner.done(plan, now)
        return plan

    def _report(self) -> None:
        at, routes = np.flatnonzero(self._unreported), self._routes
        rows: defaultdict[int, Counter[int]] = defaultdict(Counter)
        columns = routes.pair_edge[at], routes.pair_owner[at], self._unreported[at].astype(np.int64)
        for edge, owner, count in zip(*(column.tolist() for column in columns), strict=True):
            rows[FIRST_ADDRESS + edge][FIRST_ADDRESS + owner] = count
        self._measurements.add(rows, local=True)
        self._unreported[at] = 0


def bin_width(duration: float) -> int:
    """A round number of seconds that gives a table of one screen."""
    least = duration / _WANTED_BINS
    return next((width for width in _BINS if width >= least), math.ceil(least / _BINS[-1]) * _BINS[-1])


def between(routes: Routes, start: float, end: float) -> Iterator[Flows]:
    """The flows from `start` up to `end`, which is left out."""
    for batch in routes.trace.in_time_order():
        assert batch.time is not None
        if batch.time[0] >= end:
            return
        yield batch[slice(*np.searchsorted(batch.time, (start, end)))]


def matrix_between(routes: Routes, start: float, end: float) -> Matrix:
    total = np.zeros(len(routes.pair_edge))
    for batch in routes.carried(between(routes, start, end)):
        np.add.at(total, routes.pairs_in(batch), batch.weight)
    return Matrix.from_indices(
        routes.sites.switches, routes.pair_edge, routes.pair_owner, total, directed=True
    )


def _last_uses(routes: Routes, start: float) -> Floats:
    """By pair, its last flow within a guest's lifetime before `start`, in seconds from then."""
    used_at = np.full(len(routes.pair_edge), -np.inf)
    for batch in routes.carried(between(routes, start - LIFETIME, start)):
        assert batch.time is not None
        np.maximum.at(used_at, routes.pairs_in(batch), batch.time - start)
    return used_at


def simulate(
    routes: Routes,
    scenarios: Mapping[str, Scenario],
    width: int | None = None,
    start: float | None = None,
    progress: Callable[[str], None] = lambda _: None,
) -> dict[str, Any]:
    """Runs all scenarios in one pass over the trace from `start` on. Bins are `width` seconds long.

    Edges start with no rules, and with the guests that the flows before `start` would have left them.
    """
    trace = routes.trace
    assert trace.start is not None and trace.end is not None
    start = trace.start if start is None else start
    duration = math.floor(trace.end - start) + 1
    width = width or bin_width(duration)
    bins = math.ceil(duration / width)
    if bins > MOST_BINS:
        raise ValueError(f"{duration:,} s make over {MOST_BINS:,} bins of {width} s: give a larger --bin")
    censuses: dict[float, Census] = {}
    runs, used_at = {}, _last_uses(routes, start)
    for name, scenario in scenarios.items():
        bits = scenario.settings.filter_bits
        if bits not in censuses:
            censuses[bits] = Census(routes.sites, scenario.settings)
        runs[name] = Run(routes, censuses[bits], scenario, width, bins)
        runs[name].recall(used_at)

    length, memory = _timing(scenarios.values(), width)
    flows, clock, told = np.zeros(bins), -length, 0
    for step in routes.steps(between(routes, start, math.inf), start, length):
        ticks = range(clock + length, step.start + 1, length)
        # Once central has forgotten all traffic, nothing happens until just before the next flow.
        for now in ticks if len(ticks) <= 2 * memory else (*ticks[:memory], *ticks[-memory:]):
            for run in runs.values():
                run.tick(now)
        clock = step.start
        flows[step.start // width] += step.flows.sum()
        for run in runs.values():
            run.forward(step)
        if 4 * clock // duration > told:
            told = 4 * clock // duration
            progress(f"simulated {25 * told}% of the trace")
    return {
        "simulated": True,
        "switches": len(routes.sites.switches),
        "hosts": len(trace.endpoints),
        "flows": int(flows.sum()),
        "replies": routes.replies,
        "left_out": dict(routes.left_out),
        "duration": duration,
        "bin": width,
        "flows_by_bin": flows.astype(int).tolist(),
        "scenarios": {name: run.result(duration) for name, run in runs.items()},
    }


def _timing(scenarios: Iterable[Scenario], width: int) -> tuple[int, int]:
    """The length of a step, which straddles no bin and no timeout, and the steps that central remembers."""
    length, memory = width, 0.0
    for scenario in scenarios:
        timeout = scenario.settings.idle_timeout
        if scenario.regrouping is None:
            length = math.gcd(length, timeout)
        else:
            interval = scenario.regrouping.interval
            length = math.gcd(length, min(timeout, PRELOAD_LIFE), int(LOAD_WINDOW), math.ceil(interval))
            memory = max(memory, 2 * interval + LOAD_WINDOW)
    return length, math.ceil(memory / length) + 1


def _rounded(cost: Cost) -> dict[str, int]:
    return {key: round(value) for key, value in vars(cost).items()}
