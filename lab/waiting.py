"""Waits on a condition."""

import time
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


def wait_for(condition: Callable[[], T | None], what: str, timeout: float = 30.0, pause: float = 0.02) -> T:
    """Returns the condition's first true result. An OSError from it means not yet, and is told at the end."""
    deadline = time.monotonic() + timeout
    while True:
        cause = ""
        try:
            if result := condition():
                return result
        except OSError as error:
            cause = f": {error}"
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {timeout:g} s for {what}{cause}")
        time.sleep(pause)
