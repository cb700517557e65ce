"""Shows on standard error how much of a long job is done."""

import sys
from typing import NoReturn, Self

from tqdm import tqdm

from .output import progress

_LINE = "{desc}: [{bar:30}] {n:,} of {total:,}"
_BAR = "{desc}: [{bar}] {n:,} of {total:,}, {remaining} left"


class ProgressBar:
    """Redrawn in place on a terminal. A log gets a line for each quarter."""

    def __init__(self, label: str, total: int) -> None:
        self._label = label
        self._total = total
        self._quarters = 0
        self._bar: tqdm[NoReturn] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def show(self, done: int) -> None:
        if sys.stderr.isatty():
            if self._bar is None:  # only now, or the time to set the job up would spoil the estimate
                self._bar = tqdm(desc=self._label, total=self._total, initial=done, bar_format=_BAR)
            self._bar.update(done - self._bar.n)
        elif (quarters := 4 * done // self._total) > self._quarters:
            self._quarters = quarters
            progress(
                tqdm.format_meter(done, self._total, 0, prefix=self._label, ascii=" #", bar_format=_LINE)
            )
