"""A replica of the few OVSDB columns that the agent reads."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ...wire.jsonrpc import Rpc, RpcError
from ...wire.streams import dial_unix

Row = dict[str, Any]
Tables = dict[str, dict[str, Row]]

_DATABASE = "Open_vSwitch"
COLUMNS = {
    "Bridge": [
        "name",
        "ports",
        "controller",
        "datapath_type",
        "datapath_id",
        "fail_mode",
        "protocols",
        "other_config",
        "flow_tables",
    ],
    "Port": ["name", "interfaces", "tag"],
    "Interface": ["name", "type", "ofport", "ofport_request", "ifindex", "options", "external_ids", "error"],
    "Flow_Table": ["flow_limit", "overflow_policy", "groups"],
    "SSL": ["private_key", "certificate", "ca_cert"],
    "Controller": ["target", "connection_mode", "max_backoff"],
}


def switch_rundir() -> Path:
    """Where Open vSwitch has its sockets."""
    return Path(os.environ.get("OVS_RUNDIR") or "/var/run/openvswitch")


def members(value: Any) -> list[Any]:
    """The items of a set, which OVSDB writes bare when there is just one. References come as UUIDs."""
    items = value[1] if isinstance(value, list) and value[0] == "set" else [value]
    return [item[1] if isinstance(item, list) else item for item in items]


def optional(value: Any) -> Any:
    return next(iter(members(value)), None)


def mapping(value: Any) -> dict[str, str]:
    return dict(value[1])


def as_map(pairs: dict[str, str]) -> list[Any]:
    return ["map", [list(pair) for pair in pairs.items()]]


def where(uuid: str) -> list[Any]:
    return [["_uuid", "==", ["uuid", uuid]]]


def set_keys(table: str, uuid: str, column: str, pairs: dict[str, str]) -> Row:
    mutations = [[column, "delete", ["set", list(pairs)]], [column, "insert", as_map(pairs)]]
    return {"op": "mutate", "table": table, "where": where(uuid), "mutations": mutations}


class Database:
    """One connection's replica. `changed` is called after each update."""

    def __init__(self, changed: Callable[[], None]) -> None:
        self.tables: Tables = {name: {} for name in COLUMNS}
        self.rpc = Rpc(self._notified)
        self._changed = changed

    async def open(self, path: Path) -> None:
        await dial_unix(lambda: self.rpc, path)
        requests = {table: {"columns": columns} for table, columns in COLUMNS.items()}
        await self.rpc.call("monitor", _DATABASE, None, requests, first=self._apply)

    async def transact(self, operations: list[Row]) -> None:
        for result in await self.rpc.call("transact", _DATABASE, *operations):
            if result and "error" in result:
                raise RpcError(f"{result['error']}: {result.get('details', '')}")

    def _notified(self, method: str, params: Any) -> None:
        if method == "update":
            self._apply(params[1])

    def _apply(self, updates: dict[str, dict[str, Row]]) -> None:
        for table, rows in updates.items():
            for uuid, update in rows.items():
                if "new" in update:
                    self.tables[table][uuid] = update["new"]
                else:
                    self.tables[table].pop(uuid, None)
        self._changed()
