"""Real faults for a lab. Each lasts for its `with` block."""

import contextlib
import itertools
import os
import signal
from collections.abc import Iterator, Sequence

from ..wire.layout import PEER_PORT
from .network import Lab

TUNNELS = ("meta l4proto udp",)
PEER_LINKS = (f"tcp dport {PEER_PORT}", f"tcp sport {PEER_PORT}")

_numbers = itertools.count()


@contextlib.contextmanager
def cut(lab: Lab, one: str, two: str | Sequence[str], only: tuple[str, ...] = ("",)) -> Iterator[None]:
    """Silently drops what a node and others send each other: all, or what these nftables matches name."""
    family, *hooks = lab.cut_hooks
    machine = lab.sandbox.machine_of(one)
    table = f"{family} cut{os.getpid()}_{next(_numbers)}"
    others = ", ".join(map(lab.spec.address, [two] if isinstance(two, str) else two))
    ends = itertools.permutations((lab.spec.address(one), f"{{ {others} }}"))
    drops = "".join(f"ip saddr {a} ip daddr {b} {match} drop\n" for a, b in ends for match in only)
    chains = "".join(f"chain on_{hook} {{\ntype filter hook {hook} priority 0\n{drops}}}\n" for hook in hooks)
    lab.run(machine, "nft", "-f", "-", feed=f"table {table} {{\n{chains}}}")
    try:
        yield
    finally:
        lab.run(machine, "nft", f"delete table {table}")


@contextlib.contextmanager
def frozen(lab: Lab, node: str, process: str) -> Iterator[None]:
    lab.sandbox.send_signal(node, process, signal.SIGSTOP)
    try:
        yield
    finally:
        lab.sandbox.send_signal(node, process, signal.SIGCONT)


@contextlib.contextmanager
def killed(lab: Lab, node: str, *processes: str) -> Iterator[None]:
    """The processes get SIGKILL, and are started again at the end."""
    for process in processes:
        lab.sandbox.stop(node, process)
    try:
        yield
    finally:
        for process in processes:
            lab.start(node, process)
