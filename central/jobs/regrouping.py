"""Drives the planner, with its jobs off the event loop."""

import asyncio
import importlib
import logging
from collections.abc import Callable

from ..core import Central
from ..group.regrouping import Regrouping

log = logging.getLogger(__name__)


async def keep_regrouping(central: Central, config: Regrouping, flush: Callable[[], None]) -> None:
    loop = asyncio.get_running_loop()
    pause = min(config.interval / 4, 1.0)
    # An idle central does without numpy and its memory.
    while not (
        central.measurements.load() or central.measurements.local_flows or central.pressures.pressed()
    ):
        await asyncio.sleep(pause)
    await asyncio.to_thread(importlib.import_module, "...grouping", __package__)
    from ..group.planner import Planner

    planner = Planner(central, config)
    while True:
        await asyncio.sleep(pause)
        if planner.is_due(loop.time()):
            plan = None
            try:
                plan = await asyncio.to_thread(planner.job())
            except Exception:
                log.exception("regrouping failed, and the groups stay as they are")
            planner.done(plan, loop.time())
            flush()
