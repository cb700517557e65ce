"""System calls that Python 3.11 lacks, and entering a network namespace by them."""

import contextlib
import ctypes
import os
from collections.abc import Iterator

NEW_MOUNTS, NEW_PIDS, NEW_NETWORK = 0x20000, 0x20000000, 0x40000000

_libc = ctypes.CDLL(None, use_errno=True)


def call(name: str, *arguments: object) -> None:
    if getattr(_libc, name)(*arguments):
        raise OSError(ctypes.get_errno(), f"{name}: {os.strerror(ctypes.get_errno())}")


@contextlib.contextmanager
def inside(namespace: os.PathLike[str] | str) -> Iterator[None]:
    """Sockets that this thread opens meanwhile belong to that network namespace for good."""
    with open("/proc/thread-self/ns/net", "rb") as home, open(namespace, "rb") as target:
        call("setns", target.fileno(), NEW_NETWORK)
        try:
            yield
        finally:
            call("setns", home.fileno(), NEW_NETWORK)
