"""What an agent remembers over a restart: its state file, and what it reads back from the switch.

All of it can be rebuilt from central and the hosts. It is there so that a restart changes no rule, and
works while central is down.
"""

import logging
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Annotated

import msgspec

from ..wire.addresses import pack_addresses
from ..wire.layout import TENANT
from ..wire.links import messages as m
from ..wire.links.facts import Facts
from ..wire.openflow import fields
from ..wire.openflow.messages import Flow
from .core import Edge
from .hosts.lfib import LocalFib
from .hosts.ports import HostKey
from .pipeline.rules import is_of
from .pipeline.tables import Source
from .signals import Serves

log = logging.getLogger(__name__)

FORMAT = 1
FILE_NAME = "edge.json"


class _Format(m.Record, frozen=True):
    format: int


class Saved(_Format, frozen=True):
    datapath_id: bytes
    version: Annotated[int, msgspec.Meta(ge=0, lt=2**63 - 1)]
    assignment: m.Assignment
    roster: m.Roster
    tenants: m.Tenants
    ports: dict[int, str]
    hosts: list[tuple[int, m.Host]]
    standby: list[int]
    keys: m.Keys | None = None
    controllers: m.Controllers | None = None
    fabric: m.FabricPlan | None = None
    sharers: tuple[tuple[m.Tenant, m.Mac, m.Address], ...] = ()
    guests: dict[m.Address, str] = {}  # on demand, with their names; the assignment has their adverts
    revoked: m.Revoked | None = None
    facts: Facts = Facts()
    gateways: tuple[Serves, ...] = ()
    neighbors: tuple[tuple[m.Tenant, bytes, m.Mac], ...] = ()  # on external networks


def first_version(saved: Saved | None, time_of_day: float) -> int:
    """Above any that an earlier run has published, unless the clock has gone back and the file is lost."""
    return max(int(time_of_day * 1e6), saved.version + 1000 if saved else 0)


def snapshot(edge: Edge, assignment: m.Assignment, datapath_id: bytes) -> bytes:
    lfib, config, fabric = edge.lfib, edge.config, edge.fabric.flow_sets
    saved = Saved(
        FORMAT,
        datapath_id,
        edge.announcer.version,
        msgspec.structs.replace(assignment, adverts=tuple(edge.filters.adverts.values()), kept=()),
        m.Roster(pack_addresses(config.roster), complete=True),
        m.Tenants({tenant: pack_addresses(edges) for tenant, edges in edge.floods.listed.items()}),
        {number: port.name for number, port in lfib.ports.items()},
        [place for key in lfib.hosts for place in _places(lfib, key)],
        sorted(port.number for port in lfib.standby),
        m.Keys(edge.peering.keys) if edge.peering.keys else None,
        m.Controllers(config.controllers) if config.controllers else None,
        fabric.plan_in_use() if fabric else None,
        tuple((*key, other) for key, edges in edge.conflicts.sharers.items() for other in edges),
        {guest: config.name(guest) for guest in sorted(edge.filters.on_demand)},
        m.Revoked(tuple(sorted(config.revoked))) if config.revoked else None,
        Facts(edge.routers.held(), *edge.firewall.held()),
        *edge.gateway.held(),
    )
    return msgspec.json.encode(saved)


def _places(lfib: LocalFib, key: HostKey) -> Iterator[tuple[int, m.Host]]:
    entry = lfib.hosts[key]
    yield entry.port.number, msgspec.structs.replace(lfib.record(key), active=entry.active)
    for number, vlan in entry.others.items():
        yield number, m.Host(*key, standing=lfib.ports[number].standing(key[1], vlan))


def write(state_dir: Path, data: bytes) -> None:
    draft = state_dir / f"{FILE_NAME}.new"
    draft.write_bytes(data)
    os.replace(draft, state_dir / FILE_NAME)


def read(state_dir: Path) -> Saved | None:
    path = state_dir / FILE_NAME
    try:
        data = path.read_bytes()
        found = msgspec.json.decode(data, type=_Format).format
        if found == FORMAT:
            return msgspec.json.decode(data, type=Saved)
    except FileNotFoundError:
        return None
    except (ValueError, RecursionError) as error:
        os.replace(path, path.with_suffix(".damaged"))
        log.warning(
            "%s is damaged (%s): it is set aside, and rebuilt from the switch and central", path, error
        )
        return None
    raise ValueError(
        f"{path} has format {found}, and this release reads {FORMAT}: upgrade, or delete the file"
    )


def restore(edge: Edge, saved: Saved | None, flows: Sequence[Flow], now: float) -> None:
    """Call after the edge has its ports. The switch is the fresher source, but it knows no IP address."""
    lfib = edge.lfib
    names = saved.ports if saved else {}
    ports = {number: port for number, port in lfib.ports.items() if names.get(number, port.name) == port.name}

    def recall(places: Iterable[tuple[int, m.Host]]) -> None:
        """A host that is listed on several ports shares its address between them."""
        seen = set()
        for number, host in places:
            if number in ports and ports[number].tenant == host.tenant:
                key = host.tenant, host.mac
                if host.active:
                    lfib.learn(ports[number], host.mac, now, host.standing.vlan, beside=key in seen)
                seen.add(key)
                for ip in host.ips:
                    lfib.bind(key, ip, now)

    if saved is not None:
        for port in (ports[number] for number in saved.standby if number in ports):
            if port.mac is not None:
                lfib.evict((port.tenant, port.mac))
        recall(saved.hosts)
        for tenant, mac, other in saved.sharers:
            edge.conflicts.add_sharer((tenant, mac), other, now)
    heard = (fields.Values(flow.match) for flow in flows if is_of(flow, Source.HEARD))
    recall((values[fields.IN_PORT], m.Host(values[TENANT], values.raw(fields.ETH_SRC))) for values in heard)
    edge.forwarder.recall(flows)
    if saved is not None:
        edge.guests.recall(saved.guests, now)
        for message in (
            saved.revoked,
            saved.keys,
            *saved.facts.messages(),
            saved.assignment,
            saved.roster,
            saved.tenants,
            saved.controllers,
            saved.fabric,
        ):
            if message is not None:
                edge.configure(message, now)
        edge.gateway.recall(saved.gateways, saved.neighbors, now)
