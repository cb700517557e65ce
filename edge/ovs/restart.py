"""Carries a bridge's rules over a restart of ovs-vswitchd, with or without its agent.

`ovs-ctl restart` fails at this twice. It saves no meters, without which the rules are refused. And it
restores under `flow-restore-wait`, at whose end a bridge gains its controllers, and so is wiped. That setting
is still of use, since under it a starting switch leaves the kernel's cached flows alone. So the caller lifts
it between `until_back` and `restore`.
"""

import asyncio
import contextlib
from pathlib import Path
from typing import NamedTuple

from ...wire.layout import CENTRALS_TABLES, Table
from ...wire.openflow import groups
from ...wire.openflow import messages as openflow
from ...wire.openflow.messages import Flow, Meter, MeterCommand, Type
from .lanes import Subscriber

_SAVE_AGAIN = 1.0
_RETRY = 0.01


class Tables(NamedTuple):
    flows: list[Flow]
    meters: dict[int, Meter | None]
    groups: list[bytes]
    ports: dict[int, bytes]


class _Connection(Subscriber):
    def __init__(self) -> None:
        super().__init__()
        self.refused_rules = 0

    def event(self, kind: int, data: bytes) -> None:
        """A meter is refused if the agent was quicker, which does no harm."""
        self.refused_rules += kind == Type.ERROR and data[13:14] == bytes((Type.FLOW_MOD,))

    async def ports(self) -> dict[int, bytes]:
        return openflow.parse_ports(await self.request(openflow.ports_request()))


class Carrier:
    def __init__(self, management: Path) -> None:
        self.saved = Tables([], {}, [], {})
        self._management = management
        self._old, self._new = _Connection(), _Connection()

    async def save(self) -> None:
        if self._old.datapath_id is None:
            await self._old.connect(self._management)
        ports = await self._old.ports()
        flows = openflow.parse_flows(await self._old.request(openflow.flows_request()))
        fleeting = Table.RECENT, Table.LEASE
        flows = [flow for flow in flows if flow.table not in fleeting]
        meters = openflow.parse_meters(await self._old.request(openflow.meters_request()))
        self.saved = Tables(flows, meters, await groups.read(self._management), ports)

    async def until_stopped(self) -> None:
        """Keeps the copy fresh, since an upgrade may take its time before it stops the switch."""
        while not self._old.closed.is_set():
            with contextlib.suppress(OSError):
                await asyncio.wait_for(self._old.closed.wait(), _SAVE_AGAIN + len(self.saved.flows) / 1000)
            with contextlib.suppress(OSError):
                await self.save()

    async def until_back(self) -> None:
        while self._new.datapath_id is None:
            await asyncio.sleep(_RETRY)
            self._new = _Connection()
            with contextlib.suppress(ConnectionError, FileNotFoundError):
                await self._new.connect(self._management)

    async def restore(self) -> int:
        """Returns how many rules the switch has refused, as a stock one does the filters."""
        saved, new = self.saved, self._new
        ports = await new.ports()
        for group in saved.groups:
            await groups.install(self._management, group)
        messages = [openflow.meter_mod(MeterCommand.ADD, *one) for one in saved.meters.items() if one[1]]
        messages += [openflow.addition(flow, flow.table not in CENTRALS_TABLES) for flow in saved.flows]
        messages += [
            openflow.deletions_for_port(number)
            for number, name in saved.ports.items()
            if ports.get(number, name) != name
        ]
        new.send(b"".join(messages))
        await new.barrier()
        return new.refused_rules
