"""Labs of real switches, replay and drills. docs/lab.md tells which parts of the names below are public."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .lookup import attach as attach
    from .network import Lab as Lab
    from .spec import Host as Host
    from .streams import Streams as Streams

_MODULES = {"Host": "spec", "Lab": "network", "Streams": "streams", "attach": "lookup"}
__all__ = ["Host", "Lab", "Streams", "attach"]


def __getattr__(name: str) -> object:
    """Imports on demand, since a lab's own small processes are modules of this package too."""
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_MODULES[name]}", __name__), name)
