"""Providers, which start and stop the controllers of an elastic pool."""

import asyncio
import contextlib
import itertools
import logging
import subprocess
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Protocol

from ...wire.addresses import address_of, dotted
from ..jobs.hook import run_hook

log = logging.getLogger(__name__)

PREFIX = "pool-"  # only a controller with such a name is ever retired


class Provider(Protocol):
    async def start(self, members: Mapping[str, int]) -> None:
        """Starts one more controller, besides those with these names and addresses."""

    async def stopped(self, name: str, address: int) -> None:
        """The controller has given up its edges and is ending by itself."""

    async def close(self) -> None: ...


def _free_name(taken: Collection[str]) -> str:
    return next(name for number in itertools.count(1) if (name := f"{PREFIX}{number}") not in taken)


class LocalProcesses:
    """Runs this controller's own command line again, on a spare address of this machine."""

    def __init__(self, command: Sequence[str], addresses: Sequence[str], state_dir: Path) -> None:
        self._command = command
        self._addresses = addresses
        self._state_dir = state_dir
        self._children: list[subprocess.Popen[bytes]] = []

    async def start(self, members: Mapping[str, int]) -> None:
        self._children = [child for child in self._children if child.poll() is None]
        address = next((one for one in self._addresses if address_of(one) not in members.values()), None)
        if address is None:
            log.warning("the pool cannot grow: all its addresses are in use")
            return
        name = _free_name(members)
        own = [
            "--listen",
            address,
            "--name",
            name,
            "--state-dir",
            str(self._state_dir / name),
            "--api",
            "none",
        ]
        self._children.append(subprocess.Popen([*self._command, *own], stdin=subprocess.DEVNULL))

    async def stopped(self, name: str, address: int) -> None:
        self._children = [child for child in self._children if child.poll() is None]

    async def close(self) -> None:
        for child in self._children:
            child.terminate()
        for child in self._children:
            with contextlib.suppress(subprocess.TimeoutExpired):
                await asyncio.to_thread(child.wait, 10)


class CommandHook:
    def __init__(self, command: Sequence[str]) -> None:
        self._command = command

    async def start(self, members: Mapping[str, int]) -> None:
        await run_hook(self._command, {"LAZYCTRL_ACTION": "start", "LAZYCTRL_NAME": _free_name(members)})

    async def stopped(self, name: str, address: int) -> None:
        await run_hook(
            self._command,
            {"LAZYCTRL_ACTION": "stop", "LAZYCTRL_NAME": name, "LAZYCTRL_ADDRESS": dotted(address)},
        )

    async def close(self) -> None:
        """What the hook has started is not this process's to end."""
