"""Runs the operator's command to restart a dead switch or agent."""

import asyncio
import contextlib
import logging
import os
import signal
import subprocess
from collections.abc import Mapping, Sequence

from ...wire.addresses import dotted
from ..core import Central
from ..failover.wheel import DEATHS, Failure

log = logging.getLogger(__name__)

TIMEOUT = 60.0
AGAIN_AFTER = 30.0
_AT_ONCE = 4


async def run_hook(command: Sequence[str], variables: Mapping[str, str]) -> bool:
    """Facts reach the command through its environment, so that no name is ever read as shell syntax."""
    try:
        process = await asyncio.create_subprocess_exec(
            *command, env={**os.environ, **variables}, stdin=subprocess.DEVNULL, start_new_session=True
        )
    except OSError as error:
        log.error("cannot run %s: %s", command[0], error.strerror)
        return False
    try:
        status = await asyncio.wait_for(process.wait(), TIMEOUT)
    except TimeoutError:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        log.error("%s was stopped after %g seconds", command[0], TIMEOUT)
        return False
    if status:
        log.error("%s ended with status %d", command[0], status)
    return status == 0


async def keep_restarting(central: Central, command: Sequence[str], delay: float) -> None:
    """Waits `delay` first, since an edge that is being restarted by hand needs no help."""
    loop = asyncio.get_running_loop()
    due: dict[Failure, float] = {}
    running: dict[int, asyncio.Task[bool]] = {}
    while True:
        await asyncio.sleep(central.settings.keepalive)
        dead = [failure for failure in central.wheel.failures if failure.fault in DEATHS]
        due = {failure: due.get(failure, loop.time() + delay) for failure in dead}
        running = {edge: task for edge, task in running.items() if not task.done()}
        for failure in dead:
            if due[failure] <= loop.time() and failure.edge not in running and len(running) < _AT_ONCE:
                due[failure] = loop.time() + AGAIN_AFTER
                log.warning("running the restart hook for the %s", central.monitor.describe(failure))
                variables = {
                    "LAZYCTRL_EDGE": central.edges.name(failure.edge),
                    "LAZYCTRL_ADDRESS": dotted(failure.edge),
                    "LAZYCTRL_FAILURE": failure.fault.value,
                }
                running[failure.edge] = asyncio.create_task(run_hook(command, variables))
