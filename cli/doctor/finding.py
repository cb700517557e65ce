"""What one of `lazyctrl doctor`'s checks has found."""

from typing import Literal, NamedTuple


class Finding(NamedTuple):
    check: str
    state: Literal["ok", "warning", "fault", "skipped"]
    detail: str
    remedy: str = ""
