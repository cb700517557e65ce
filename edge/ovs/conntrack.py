"""Keeps the datapath's zones of connections as the rules mean them: emptied for a new owner, and limited."""

import asyncio
import contextlib
import logging
import re
from collections.abc import Callable, Mapping
from pathlib import Path

from ...wire.openflow.messages import flush_zone
from ..part import Zone
from .appctl import appctl

log = logging.getLogger(__name__)

COUNT_EVERY = 10.0  # seconds
LEAST_FRAGMENT = 400  # bytes. The userspace datapath drops smaller ones, and by default those under 1,200
_PER_CALL = 500  # zones


def datapath_name(userspace: bool) -> str:
    return "netdev@ovs-netdev" if userspace else "system@ovs-system"


class Zones:
    """Lasts for one connection to the switch, which forgets the limits when it restarts."""

    def __init__(self, rundir: Path) -> None:
        self._rundir = rundir
        self._wanted: Mapping[int, Zone] | None = None
        self._limits: dict[int, int] = {}  # that the switch has been given
        self._due = asyncio.Event()

    def follow(self, wanted: Mapping[int, Zone]) -> bytes:
        """The messages to send ahead of the rules. The first call empties nothing, as after a restart."""
        before, self._wanted = self._wanted, wanted
        if wanted != (before or {}):
            self._due.set()
        if before is None:
            return b""
        return b"".join(
            flush_zone(one) for one in before.keys() | wanted.keys() if before.get(one) != wanted.get(one)
        )

    async def keep(self, userspace: bool, counted: Callable[[dict[int, int]], None]) -> None:
        trouble = ""
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(COUNT_EVERY if self._wanted else None):
                    await self._due.wait()
            is_due = self._due.is_set()
            self._due.clear()
            try:
                await self._limit(userspace)
                if not (is_due and self._wanted):
                    counted(await self._count(userspace) if self._wanted else {})
                trouble = ""
            except (OSError, ValueError) as error:
                if trouble != str(error):
                    log.warning("cannot limit or count connections: %s; trying on", trouble := str(error))

    async def _limit(self, userspace: bool) -> None:
        datapath = datapath_name(userspace)
        lacking = [
            (n, zone.limit) for n, zone in (self._wanted or {}).items() if self._limits.get(n) != zone.limit
        ]
        for family in ("v4", "v6") if lacking and userspace and not self._limits else ():
            await appctl(self._rundir, "dpctl/ipf-set-min-frag", datapath, family, str(LEAST_FRAGMENT))
        for part in (lacking[first : first + _PER_CALL] for first in range(0, len(lacking), _PER_CALL)):
            await appctl(
                self._rundir, "dpctl/ct-set-limits", datapath, *(f"zone={n},limit={most}" for n, most in part)
            )
            self._limits.update(part)

    async def _count(self, userspace: bool) -> dict[int, int]:
        text = await appctl(self._rundir, "dpctl/ct-get-limits", datapath_name(userspace))
        return {
            int(zone): int(count) for zone, count in re.findall(r"zone=(\d+),limit=\d+,count=(\d+)", text)
        }
