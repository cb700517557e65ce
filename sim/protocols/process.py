"""A simulated process: an asyncio event loop on the network's clock, which can be frozen and killed.

The daemons' own coroutines run on it, so a simulated second costs only what they do in it.
"""

import asyncio
import contextvars
from collections.abc import Callable
from typing import Any

from .clock import Clock


class Process(asyncio.AbstractEventLoop):
    def __init__(self, clock: Clock) -> None:
        self.alive = True
        self._clock = clock
        self._frozen = 0
        self._backlog: list[tuple[Callable[..., object], tuple[Any, ...]]] = []
        self._tasks: dict[asyncio.Task[Any], None] = {}  # in an order that a seed repeats

    @classmethod
    def start(cls, clock: Clock) -> "Process":
        """Type checkers refuse a plain call, since it has only what the daemons use of an event loop."""
        return cls(clock)

    @property
    def frozen(self) -> bool:
        return self._frozen > 0

    def enter(self, action: Callable[..., object], *arguments: Any) -> None:
        """Runs something in this process: at once, or when it thaws."""
        if self.frozen:
            self._backlog.append((action, arguments))
            return
        outer = asyncio._get_running_loop()
        asyncio._set_running_loop(self)
        try:
            action(*arguments)
        finally:
            asyncio._set_running_loop(outer)

    def freeze(self) -> None:
        self._frozen += 1

    def thaw(self) -> None:
        self._frozen = max(self._frozen - 1, 0)
        backlog, self._backlog = self._backlog, []
        for action, arguments in backlog:
            self.enter(action, *arguments)

    def kill(self) -> None:
        """Its tasks still unwind, but with no timer and no socket."""
        self.alive, self._frozen = False, 0
        self.thaw()
        for task in list(self._tasks):
            task.cancel()

    def run_main(self, main: Any) -> None:
        """Starts a coroutine whose failure is the simulation's."""
        self.create_task(main).add_done_callback(lambda task: task.cancelled() or task.result())

    def time(self) -> float:
        return self._clock.now

    def call_soon(self, callback: Any, *args: Any, context: Any = None) -> asyncio.Handle:  # type: ignore[override]
        handle = asyncio.Handle(callback, args, self, context := context or contextvars.copy_context())
        self._clock.after(0, self.enter, self._run, handle, context, callback, args)
        return handle

    def call_later(self, delay: float, callback: Any, *args: Any, context: Any = None) -> asyncio.TimerHandle:  # type: ignore[override]
        context = context or contextvars.copy_context()
        handle = asyncio.TimerHandle(self.time() + delay, callback, args, self, context)
        self._clock.after(max(delay, 0), self.enter, self._ring, handle, context, callback, args)
        return handle

    def call_at(self, when: float, callback: Any, *args: Any, context: Any = None) -> asyncio.TimerHandle:  # type: ignore[override]
        return self.call_later(when - self.time(), callback, *args, context=context)

    def create_future(self) -> asyncio.Future[Any]:
        return asyncio.Future(loop=self)

    def create_task(self, coro: Any, **options: Any) -> asyncio.Task[Any]:
        task = asyncio.Task(coro, loop=self, **options)
        self._tasks[task] = None
        task.add_done_callback(self._tasks.pop)
        if not self.alive:
            task.cancel()
        return task

    def run_in_executor(self, executor: Any, func: Any, *args: Any) -> asyncio.Future[Any]:  # type: ignore[override]
        """The result comes a moment later, so that events can overtake it."""
        future, result = self.create_future(), func(*args)
        self.call_later(0.05, lambda: None if future.done() else future.set_result(result))
        return future

    def call_exception_handler(self, context: dict[str, Any]) -> None:
        if self.alive:
            self._clock.after(0, _fail, context)

    def get_debug(self) -> bool:
        return False

    def _timer_handle_cancelled(self, handle: asyncio.TimerHandle) -> None:
        """`_run` looks for itself."""

    def _ring(self, *call: Any) -> None:
        if self.alive:
            self._run(*call)

    def _run(self, handle: asyncio.Handle, context: contextvars.Context, callback: Any, args: Any) -> None:
        if not handle.cancelled():
            context.run(callback, *args)


def _fail(context: dict[str, Any]) -> None:
    raise context.get("exception") or RuntimeError(context["message"])
