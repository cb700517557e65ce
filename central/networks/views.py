"""Records and changes as users see them. An entry shown here is one that `apply` takes."""

from collections.abc import Callable, Iterator
from typing import Any

import msgspec
from msgspec.structs import asdict

from ...wire.links.networks import Network, Port
from ...wire.links.routers import Router
from ...wire.links.security_groups import SecurityGroup
from .catalog import KINDS, Catalog, Change, Declared, id_of
from .entries import Entry
from .usage import Usage


def entry_of(record: Declared) -> Entry:
    """Without the keys that have their defaults."""
    return {key: value for key, value in msgspec.to_builtins(record).items() if key != "number"}


def exported(whole: Change) -> dict[str, list[Entry]]:
    """Ports that edges have created are theirs, and are left out."""
    return {
        kind: [
            entry_of(one) for one in sorted(whole.put(kind), key=lambda one: one.name) if not _is_owned(one)
        ]
        for kind in KINDS
    }


def _is_owned(record: Declared) -> bool:
    return isinstance(record, Port) and bool(record.owner)


def network_view(network: Network, catalog: Catalog) -> dict[str, Any]:
    return asdict(network) | {
        "ports": len(catalog.members.get(network.name, ())),
        "router": catalog.router_of.get(network.name),
    }


def group_view(group: SecurityGroup, catalog: Catalog) -> dict[str, Any]:
    return asdict(group) | {"ports": len(catalog.grouped.get(group.name, ()))}


def router_view(router: Router, gateways: list[str], active: list[str]) -> dict[str, Any]:
    keys = {key: value for key, value in asdict(router).items() if key != "number"}
    return keys | {"served_by": gateways, "active": active}


def port_view(port: Port, network: Network, usage: Usage, edge_name: Callable[[int], str]) -> dict[str, Any]:
    edge = usage.edge_of(port, network)
    return asdict(port) | {"id": id_of(port.name), "bound": None if edge is None else edge_name(edge)}


def listed(change: Change, before: Catalog) -> list[dict[str, Any]]:
    """Each with the values that differ, which for a key that goes back to its default are None."""

    def changes(kind: str) -> Iterator[dict[str, Any]]:
        old = before.of(kind)
        for record in change.put(kind):
            was, now = entry_of(old[record.name]) if record.name in old else {}, entry_of(record)
            values = {
                key: now.get(key) for key in now | was if key != "name" and was.get(key) != now.get(key)
            }
            yield {
                "action": "change" if was else "create",
                "kind": kind,
                "name": record.name,
                "values": values,
            }
        yield from (
            {"action": "delete", "kind": kind, "name": name, "values": {}} for name in change.gone(kind)
        )

    return [one for kind in KINDS for one in changes(kind)]
