"""Central's daemon on the simulated network, with a store in memory and no API."""

import asyncio
from collections.abc import AsyncIterator, Mapping

from ...central.daemon import Config, Daemon
from ...central.store.records import PREFIX, Records
from ...central.store.store import Entry, Update
from ...wire.tls.security import Security
from .network import CENTRAL, Network, Program


class _Store:
    """Adds each of its states to `history`."""

    def __init__(self, history: list[dict[str, bytes]], program: Program) -> None:
        self._history = history
        self._program = program

    async def load(self, prefix: str) -> dict[str, Entry]:
        return {key: Entry(value, len(self._history)) for key, value in self._history[-1].items()}

    async def commit(self, changes: Mapping[str, bytes | None], expect: Mapping[str, int] = {}) -> int | None:
        if self._program.process.alive:
            stored = {**self._history[-1], **changes}
            self._history.append({key: value for key, value in stored.items() if value is not None})
        return len(self._history)

    async def watch(self, prefix: str) -> AsyncIterator[Update]:
        yield Update(await self.load(prefix), complete=True)

    async def close(self) -> None:
        """The history outlives it."""


class Controller(Daemon):
    """One run of central."""

    def __init__(self, network: Network, config: Config, history: list[dict[str, bytes]]) -> None:
        self.program = program = Program(network, CENTRAL)
        stored = {key.removeprefix(PREFIX): value for key, value in history[-1].items()}
        records = Records(stored, "the simulated store")
        super().__init__(config, Security(), _Store(history, program), records, program)
        program.process.run_main(self.run(asyncio.Event()))

    async def _serve_api(self) -> None:
        """The simulation reads the state itself."""
