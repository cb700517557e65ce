"""Runs SGI on the measured matrix, off the event loop, and puts its plans in force."""

import asyncio
import importlib
import logging
from dataclasses import dataclass

from ..core import Central

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Regrouping:
    """When to regroup. Thresholds are requests a second at central."""

    interval: float = 120.0
    high: float | None = None
    low: float | None = None
    filters: int | None = None  # each edge's budget, for group peers and guests together


async def keep_regrouping(central: Central, config: Regrouping) -> None:
    loop = asyncio.get_running_loop()
    wish = central.limit
    pause = min(config.interval / 4, 1.0)
    while not central.measurements.load():  # an idle central does without numpy and its memory
        await asyncio.sleep(pause)
    await asyncio.to_thread(importlib.import_module, "...grouping", __package__)
    from ...grouping import Capacity, Matrix, Regrouper, negotiate

    regrouper = Regrouper(wish, high=config.high, low=config.low, interval=config.interval)
    while True:
        await asyncio.sleep(pause)
        load = central.measurements.load()
        edges = {address: central.edges[address] for address in central.briefing.seats}
        names = {edge.name for edge in edges.values()}
        stated = [
            Capacity(edge.capacity, central.wheel.vitals[at].health.pressure) for at, edge in edges.items()
        ]
        regrouper.limit = negotiate(stated, wish, load / config.high if config.high else 0.0)
        if config.filters is not None:
            regrouper.filters = {edge.name: min(edge.capacity, config.filters) for edge in edges.values()}
        if not regrouper.due(load, loop.time()):  # a limit that has changed is itself a reason
            continue
        pairs = {
            (edges[source].name, edges[target].name): count
            for (source, target), count in central.measurements.matrix().items()
            if source in edges and target in edges
        }
        groups = [[name for name in members if name in names] for members in central.groups.members]
        guests = {
            name: names.intersection(held) for name, held in central.groups.guests.items() if name in names
        }
        plan = None
        try:
            matrix = await asyncio.to_thread(Matrix.from_pairs, pairs, sorted(names))
            job = regrouper.job(matrix, [members for members in groups if members], load, guests=guests)
            plan = await asyncio.to_thread(job.run)
        except Exception:
            log.exception("regrouping failed, and the groups stay as they are")
        regrouper.done(plan, loop.time())
        if plan is not None and plan.changed:
            central.regroup(plan.grouping.groups, plan.grouping.guests, loop.time())
