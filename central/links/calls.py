"""Requests to one other process that wait for their answers."""

import asyncio
import itertools
from collections.abc import Callable
from typing import Generic, TypeVar

Reply = TypeVar("Reply")


class Calls(Generic[Reply]):
    """`callee` names the other end in errors."""

    def __init__(self, callee: str) -> None:
        self._callee = callee
        self._numbers = itertools.count()
        self._waiting: dict[int, asyncio.Future[Reply]] = {}

    async def make(self, send: Callable[[int], None], timeout: float) -> Reply:
        """`send` is given the number that the answer must name."""
        number = next(self._numbers)
        self._waiting[number] = asyncio.get_running_loop().create_future()
        try:
            send(number)
            return await asyncio.wait_for(self._waiting[number], timeout)
        except TimeoutError:
            raise TimeoutError(f"{self._callee} does not answer") from None
        finally:
            del self._waiting[number]

    def answer(self, number: int, reply: Reply) -> None:
        if number in self._waiting and not self._waiting[number].done():
            self._waiting[number].set_result(reply)

    def abandon(self) -> None:
        for waiting in self._waiting.values():
            if not waiting.done():
                waiting.set_exception(ConnectionError(f"the link to {self._callee} was lost"))
