"""Networks, ports and changes as users see them. An entry shown here is one that `apply` takes."""

from collections.abc import Callable, Iterator
from typing import Any

import msgspec
from msgspec.structs import asdict

from ...wire.links.networks import Network, Port
from .catalog import Catalog, Change, id_of
from .entries import Entry
from .usage import Usage


def entry_of(record: Network | Port) -> Entry:
    """Without the keys that have their defaults."""
    return dict(msgspec.to_builtins(record))


def exported(whole: Change) -> dict[str, list[Entry]]:
    """Ports that edges have created are theirs, and are left out."""
    return {
        "network": [entry_of(one) for one in sorted(whole.networks, key=lambda one: one.name)],
        "port": [entry_of(one) for one in sorted(whole.ports, key=lambda one: one.name) if not one.owner],
    }


def network_view(network: Network, catalog: Catalog) -> dict[str, Any]:
    return asdict(network) | {"ports": len(catalog.members.get(network.name, ()))}


def port_view(port: Port, network: Network, usage: Usage, edge_name: Callable[[int], str]) -> dict[str, Any]:
    edge = usage.edge_of(port, network)
    return asdict(port) | {"id": id_of(port.name), "bound": None if edge is None else edge_name(edge)}


def listed(change: Change, before: Catalog) -> list[dict[str, Any]]:
    """Each with the values that differ, which for a key that goes back to its default are None."""

    def changes(
        kind: str, old: dict[str, Any], put: tuple[Network | Port, ...], gone: tuple[str, ...]
    ) -> Iterator[dict[str, Any]]:
        for record in put:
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
        yield from ({"action": "delete", "kind": kind, "name": name, "values": {}} for name in gone)

    return [
        *changes("network", before.networks, change.networks, change.gone_networks),
        *changes("port", before.ports, change.ports, change.gone_ports),
    ]
