"""Runs SGI on the measured matrix: says when a plan is due, and puts it in force.

Making the plan takes long, so whoever drives the planner runs that apart, on a snapshot.

Each edge has a limit of its own, from its capacity and its bargain with central, which binds only the group
that it is in. A group that is too large for one of its members is split, and the groups of each limit are
then planned among themselves.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from typing import NamedTuple

from ...grouping import Capacity, Matrix, Plan, Regrouper, negotiate
from ..core import Central
from .regrouping import Regrouping

_FIRST_REPORTS = 4  # of each edge, that the first plan waits for
_WORTH = 0.2  # by what part a bargained limit must change to count

Pairs = Mapping[tuple[str, str], int]


class Regrouped(NamedTuple):
    groups: list[tuple[str, ...]]
    guests: dict[str, tuple[str, ...]]
    moved: int
    changed: bool
    main: Plan  # of the groups with the highest limit
    agreed: dict[str, int]


class Planner:
    def __init__(self, central: Central, config: Regrouping) -> None:
        self._central = central
        self._config = config
        self._regrouper = Regrouper(
            central.assigner.limit, high=config.high, low=config.low, interval=config.interval
        )
        self._load = 0.0
        self._agreed: dict[str, int] = {}
        self._rests_until = 0.0
        self._looks_at: float | None = None

    def is_due(self, now: float) -> bool:
        """A bargain that has changed is itself a reason."""
        central, high = self._central, self._config.high
        if self._looks_at is None:  # central counts its own flows at once, and at first would see no others
            self._looks_at = (
                now + _FIRST_REPORTS * central.settings.report_interval * central.monitor.report_pace
            )
        if now < self._looks_at:
            return False
        self._load = requests = central.measurements.load()
        if central.router.grants and high is None:
            self._looks_at = now + self._config.interval / 4
            self._load = max(requests, self._crossing(now))
        self._agreed = self._bargain(requests / high if high else 0.0)
        has_news = self._agreed != central.assigner.agreed and now >= self._rests_until
        return bool(central.groups.memberships) and (self._regrouper.due(self._load, now) or has_news)

    def job(self) -> Callable[[], Regrouped]:
        """What makes the plan, in any thread. Call `done` after it."""
        central, agreed = self._central, self._agreed
        edges = [central.edges[address] for address in central.groups.memberships]
        names, counts = {edge.address: edge.name for edge in edges}, central.measurements.matrix()
        wish, filters = central.assigner.limit, self._config.filters
        limits = {edge.name: min(agreed.get(edge.name, wish), edge.capacity + 1) for edge in edges}
        budgets = None if filters is None else {edge.name: min(edge.capacity, filters) for edge in edges}
        groups = [[name for name in members if name in limits] for members in central.groups.members]
        guests = dict(central.groups.guests)

        def plan() -> Regrouped:
            pairs = {
                (names[source], names[target]): count
                for (source, target), count in counts.items()
                if source in names and target in names
            }
            fitted = [part for members in groups for part in _split(members, limits, pairs)]
            tiers = defaultdict(list)
            for members in fitted:
                tiers[min(map(limits.__getitem__, members))].append(members)
            plans = [
                self._plan(limit, tiers[limit], pairs, guests, budgets, is_main=limit == max(tiers))
                for limit in sorted(tiers, reverse=True)
            ]
            return Regrouped(
                [members for one in plans for members in one.grouping.groups],
                {name: held for one in plans for name, held in one.grouping.guests.items()},
                sum(len(one.moved) for one in plans),
                any(one.changed for one in plans) or len(fitted) > sum(map(bool, groups)),
                plans[0],
                agreed,
            )

        return plan

    def done(self, outcome: Regrouped | None, now: float) -> None:
        """With None if the job has failed."""
        self._regrouper.done(outcome and outcome.main, now)
        self._rests_until = now + self._config.interval
        if outcome is not None:
            self._central.assigner.agree(outcome.agreed, now)
            if outcome.changed:
                self._central.assigner.regroup(outcome.groups, outcome.guests, now)

    def _crossing(self, now: float) -> float:
        """New flows a second between groups. Guests on demand hide them from central's own load."""
        central = self._central
        first = {edge: one.group[0] for edge, one in central.groups.memberships.items()}
        counts = central.measurements.matrix().items()
        flows = sum(count for (source, target), count in counts if first.get(source) != first.get(target))
        return flows / max(central.measurements.span(now), self._config.interval / 4)

    def _bargain(self, load: float) -> dict[str, int]:
        """An edge states the filters of a full group as its capacity, so that all of its pressure tells."""
        central, agreed = self._central, {}
        wish = central.assigner.limit
        for address, pressure in central.pressures.pressed().items():
            edge = central.edges[address]
            most = min(wish, edge.capacity + 1)
            limit = negotiate([Capacity(most - 1, min(pressure, 1.0))], wish, load)
            standing = central.assigner.agreed.get(edge.name, most)
            if (limit := limit if abs(limit - standing) >= _WORTH * standing else standing) < most:
                agreed[edge.name] = limit
        return agreed

    def _plan(
        self,
        limit: int,
        groups: list[list[str]],
        pairs: Pairs,
        guests: Mapping[str, tuple[str, ...]],
        budgets: Mapping[str, int] | None,
        is_main: bool,
    ) -> Plan:
        names = {name for members in groups for name in members}
        regrouper = self._regrouper if is_main else Regrouper(limit)
        regrouper.limit = limit
        regrouper.filters = budgets and {name: budgets[name] for name in names}
        matrix = Matrix.from_pairs(
            {pair: n for pair, n in pairs.items() if names.issuperset(pair)}, sorted(names), directed=True
        )
        held = {name: [one for one in guests[name] if one in names] for name in sorted(names & guests.keys())}
        return regrouper.job(matrix, groups, self._load, guests=held).run()


def _split(members: list[str], limits: Mapping[str, int], pairs: Pairs) -> list[list[str]]:
    """The member with the lowest limit takes along those that it talks to most, until all parts fit."""
    parts, rest = [], list(members)
    while rest and len(rest) > limits[tightest := min(rest, key=limits.__getitem__)]:
        part, affinity = [tightest], Counter[str]()
        rest.remove(tightest)
        while len(part) < limits[tightest]:
            for name in rest:
                affinity[name] += pairs.get((name, part[-1]), 0) + pairs.get((part[-1], name), 0)
            part.append(max(rest, key=affinity.__getitem__))
            rest.remove(part[-1])
        parts.append(part)
    return [*parts, rest] if rest else parts
