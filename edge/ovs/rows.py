"""The OVSDB columns that the agent reads, and parts of the operations that it sends.

A field here is a column that the IDL monitors. No other is.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple
from uuid import UUID

Operation = dict[str, Any]  # as RFC 7047 has it


class BridgeRow(NamedTuple):
    name: str
    ports: list[UUID]
    controller: list[UUID]
    datapath_type: str
    datapath_id: str | None
    fail_mode: str | None
    protocols: list[str]
    other_config: dict[str, str]
    flow_tables: dict[int, UUID]


class PortRow(NamedTuple):
    interfaces: list[UUID]
    tag: int | None


class InterfaceRow(NamedTuple):
    name: str
    type: str
    ofport: int | None
    ofport_request: int | None
    ifindex: int | None
    options: dict[str, str]
    external_ids: dict[str, str]
    error: str | None


class ControllerRow(NamedTuple):
    target: str
    max_backoff: int | None
    inactivity_probe: int | None = None


class FlowTableRow(NamedTuple):
    flow_limit: int | None
    overflow_policy: str | None
    groups: list[str]


class SslRow(NamedTuple):
    private_key: str
    certificate: str
    ca_cert: str


class Tables(NamedTuple):
    bridges: dict[UUID, BridgeRow]
    ports: dict[UUID, PortRow]
    interfaces: dict[UUID, InterfaceRow]
    controllers: dict[UUID, ControllerRow]
    flow_tables: dict[UUID, FlowTableRow]
    ssl: dict[UUID, SslRow]


# By the tables' names in the schema, in the order of `Tables`.
ROW_TYPES: dict[str, Any] = {
    "Bridge": BridgeRow,
    "Port": PortRow,
    "Interface": InterfaceRow,
    "Controller": ControllerRow,
    "Flow_Table": FlowTableRow,
    "SSL": SslRow,
}


def as_map(pairs: dict[str, str]) -> list[Any]:
    return ["map", [list(pair) for pair in pairs.items()]]


def where(uuid: UUID) -> list[Any]:
    return [["_uuid", "==", ["uuid", str(uuid)]]]


def set_keys(table: str, uuid: UUID, column: str, pairs: Mapping[str, str | None]) -> Operation:
    """Deletes those that map to None."""
    mutations = [[column, "delete", ["set", list(pairs)]]]
    if kept := {key: value for key, value in pairs.items() if value is not None}:
        mutations.append([column, "insert", as_map(kept)])
    return {"op": "mutate", "table": table, "where": where(uuid), "mutations": mutations}


def new_port(handle: str, name: str, interface: Mapping[str, object]) -> Iterator[Operation]:
    yield {
        "op": "insert",
        "table": "Interface",
        "row": {"name": name, **interface},
        "uuid-name": f"{handle}i",
    }
    row = {"name": name, "interfaces": ["named-uuid", f"{handle}i"]}
    yield {"op": "insert", "table": "Port", "row": row, "uuid-name": handle}


def change_ports(bridge: UUID, how: str, port: list[str]) -> Operation:
    return {"op": "mutate", "table": "Bridge", "where": where(bridge), "mutations": [["ports", how, port]]}
