"""What both daemons need of their process: a locked state folder, an alarm, and a clean exit."""

import asyncio
import fcntl
import os
import signal
from collections.abc import Callable, Coroutine
from pathlib import Path
from typing import Any

import uvloop

from .timers import Timers


def claim(state_dir: Path) -> int:
    """Makes the folder, and keeps other daemons out of it while the descriptor that it returns is open."""
    state_dir.mkdir(parents=True, exist_ok=True, mode=0o700)
    lock = os.open(state_dir / "lock", os.O_CREAT | os.O_RDWR, 0o600)
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(lock)
        raise OSError(f"another daemon is using the state folder {state_dir}") from None
    return lock


class Alarm:
    """Runs a decision object's timers on the event loop."""

    def __init__(self, timers: Timers, afterwards: Callable[[], None]) -> None:
        self._timers = timers
        self._afterwards = afterwards
        self._handle: asyncio.TimerHandle | None = None
        self._deadline: float | None = None

    def set(self) -> None:
        deadline = self._timers.deadline()
        if deadline is not None and deadline != self._deadline:
            if self._handle is not None:
                self._handle.cancel()
            self._deadline = deadline
            self._handle = asyncio.get_running_loop().call_at(deadline, self._ring, deadline)

    def _ring(self, deadline: float) -> None:
        self._deadline = None
        self._timers.expire(max(deadline, asyncio.get_running_loop().time()))
        self._afterwards()


def _report(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """uvloop calls it fatal when TLS has something left to write on a connection that has just closed."""
    if "SSL protocol" not in context["message"] or "the handler is closed" not in str(
        context.get("exception")
    ):
        loop.default_exception_handler(context)


def run_until_stopped(main: Callable[[asyncio.Event], Coroutine[Any, Any, None]]) -> None:
    """Runs a daemon, or raises the first error of any of its tasks. SIGTERM and SIGINT set its event."""

    async def supervise() -> None:
        stopping = asyncio.Event()
        asyncio.get_running_loop().set_exception_handler(_report)
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, stopping.set)
        task = asyncio.ensure_future(main(stopping))
        await asyncio.wait([task])
        error = None if task.cancelled() else task.exception()
        while isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
        if error is not None:
            raise error

    uvloop.run(supervise())
