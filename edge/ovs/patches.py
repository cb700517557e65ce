"""Joins the bridge to those of the external networks, by a pair of patch ports each."""

from collections.abc import Iterator, Mapping
from uuid import UUID

from ..hosts.ports import Uplink
from .numbering import Numbering
from .rows import InterfaceRow, Operation, Tables, as_map, change_ports, new_port

PATCH_KEY = "lazyctrl-patch"  # marks both ends, with the name of the agent's bridge


class Patches:
    """A reading of the tables. `externals` has a bridge's name for each network's."""

    def __init__(self, tables: Tables, own: UUID, externals: Mapping[str, str], numbering: Numbering) -> None:
        self.uplinks: dict[str, Uplink] = {}
        self.problems: list[str] = []
        self.operations: list[Operation] = []
        self._tables = tables
        self._name = tables.bridges[own].name
        bridges, wanted = {row.name: uuid for uuid, row in tables.bridges.items()}, set()
        for network, name in externals.items():
            self.uplinks[network] = Uplink(0)
            if trouble := self._trouble(own, bridges.get(name), name):
                self.problems.append(f"this edge is no gateway to {network!r}: {trouble}")
                continue
            near, far = f"{self._name}-to-{name}", f"{name}-to-{self._name}"
            wanted |= {near, far}
            self.operations += [
                *self._add(own, near, far),
                *self._add(bridges[name], far, near),
                *numbering.pin(near),
            ]
            devices = (
                row.name
                for _, row in self._interfaces(bridges[name])
                if row.type != "internal" and row.name != far and row.ofport != -1
            )
            self.uplinks[network] = Uplink(numbering.number(near), tuple(sorted(devices)))
        for bridge in tables.bridges:
            for port, row in self._interfaces(bridge):
                if (
                    row.type == "patch"
                    and row.external_ids.get(PATCH_KEY) == self._name
                    and row.name not in wanted
                ):
                    self.operations.append(change_ports(bridge, "delete", ["uuid", str(port)]))

    def _trouble(self, own: UUID, other: UUID | None, name: str) -> str | None:
        if other is None or other == own:
            return f"there is no other bridge {name!r}"
        kinds = {self._tables.bridges[one].datapath_type or "system" for one in (own, other)}
        return f"{name} and {self._name} have different datapath types" if len(kinds) > 1 else None

    def _interfaces(self, bridge: UUID) -> Iterator[tuple[UUID, InterfaceRow]]:
        """Each with its port."""
        for port in self._tables.bridges[bridge].ports:
            yield from ((port, self._tables.interfaces[one]) for one in self._tables.ports[port].interfaces)

    def _add(self, bridge: UUID, name: str, peer: str) -> Iterator[Operation]:
        if all(row.name != name for row in self._tables.interfaces.values()):
            handle = f"p{name.encode().hex()}"
            row = {
                "type": "patch",
                "options": as_map({"peer": peer}),
                "external_ids": as_map({PATCH_KEY: self._name}),
            }
            yield from new_port(handle, name, row)
            yield change_ports(bridge, "insert", ["named-uuid", handle])
