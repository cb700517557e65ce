"""The machine as a daemon's links see it: its sockets and its time of day. The simulation has its own."""

import asyncio
import ssl
import time
from collections.abc import Callable
from pathlib import Path

from . import streams
from .streams import P


class System:
    async def dial(
        self,
        factory: Callable[[], P],
        host: str,
        port: int,
        source: str | None = None,
        tls: ssl.SSLContext | None = None,
    ) -> P:
        return await streams.dial(factory, host, port, source, tls)

    async def dial_unix(self, factory: Callable[[], P], path: Path) -> P:
        return await streams.dial_unix(factory, path)

    async def listen(
        self, factory: Callable[[], asyncio.Protocol], host: str, port: int, tls: ssl.SSLContext | None = None
    ) -> object:
        """It listens for as long as the result is kept."""
        return await streams.listen(factory, host, port, tls)

    def time_of_day(self) -> float:
        return time.time()

    async def next_tick(self, period: float) -> None:
        """Sleeps for about a period, until the time of day is a multiple of it.

        Waking up costs a daemon more than its keep-alives do. Where clocks agree, they all come in one go.
        """
        await asyncio.sleep(1.5 * period - (self.time_of_day() + period / 2) % period)
