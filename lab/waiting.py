"""Waits on a condition."""

import math
import os
import time
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


def slowdown() -> float:
    """How many times longer a lab waits on slow machines, such as emulated ones."""
    text = os.environ.get("LAZYCTRL_SLOWDOWN") or "1"
    try:
        factor = float(text)
    except ValueError:
        factor = math.nan
    if not 1 <= factor <= 1000:
        raise ValueError(f"LAZYCTRL_SLOWDOWN is a number from 1 to 1000, not {text!r}")
    return factor


def wait_for(condition: Callable[[], T | None], what: str, timeout: float = 30.0, pause: float = 0.02) -> T:
    """Returns the condition's first true result. An OSError from it means not yet, and is told at the end."""
    timeout, pause = timeout * slowdown(), pause * slowdown()
    started = time.monotonic()
    while True:
        cause = ""
        try:
            if result := condition():
                return result
        except OSError as error:
            cause = f": {error}"
        waited = time.monotonic() - started
        if waited > timeout:
            raise TimeoutError(f"waited {timeout:g} s for {what}{cause}")
        time.sleep(max(pause, min(waited / 20, 0.5)))  # asking takes CPU from what is waited for
