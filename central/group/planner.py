"""Runs SGI on the measured matrix: says when a plan is due, and puts it in force.

Making the plan takes long, so whoever drives the planner runs that apart, on a snapshot.
"""

from collections.abc import Callable

from ...grouping import Capacity, Matrix, Plan, Regrouper, negotiate
from ..core import Central
from .regrouping import Regrouping


class Planner:
    def __init__(self, central: Central, config: Regrouping) -> None:
        self._central = central
        self._config = config
        self._regrouper = Regrouper(
            central.assigner.limit, high=config.high, low=config.low, interval=config.interval
        )

    def is_due(self, now: float) -> bool:
        """A limit that has changed is itself a reason."""
        central, config, regrouper = self._central, self._config, self._regrouper
        load = central.measurements.load()
        edges = [central.edges[address] for address in central.groups.memberships]
        stated = [
            Capacity(one.capacity, central.wheel.liveness[one.address].health.pressure) for one in edges
        ]
        regrouper.limit = negotiate(
            stated, central.assigner.limit, load / config.high if config.high else 0.0
        )
        if config.filters is not None:
            regrouper.filters = {edge.name: min(edge.capacity, config.filters) for edge in edges}
        return regrouper.due(load, now)

    def job(self) -> Callable[[], Plan]:
        """What makes the plan, in any thread. Call `done` after it."""
        central = self._central
        names = {address: central.edges.name(address) for address in central.groups.memberships}
        present, load = set(names.values()), central.measurements.load()
        counts = central.measurements.matrix()
        groups = [[name for name in members if name in present] for members in central.groups.members]
        guests = {
            name: present.intersection(held)
            for name, held in central.groups.guests.items()
            if name in present
        }

        def plan() -> Plan:
            pairs = {
                (names[source], names[target]): count
                for (source, target), count in counts.items()
                if source in names and target in names
            }
            matrix = Matrix.from_pairs(pairs, sorted(present))
            return self._regrouper.job(matrix, filter(None, groups), load, guests=guests).run()

        return plan

    def done(self, plan: Plan | None, now: float) -> None:
        """With None if the job has failed."""
        self._regrouper.done(plan, now)
        if plan is not None and plan.changed:
            self._central.assigner.regroup(plan.grouping.groups, plan.grouping.guests, now)
