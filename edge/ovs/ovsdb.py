"""Follows Open vSwitch's database through the IDL of its Python bindings."""

import asyncio
import contextlib
import os
from collections.abc import AsyncIterator
from pathlib import Path
from typing import Any
from uuid import UUID

from ovs import timeval
from ovs.db.data import Datum
from ovs.db.idl import Idl, Row, SchemaHelper, Transaction

from .connection import CLOSED, Connection, Poller
from .rows import ROW_TYPES, Operation, Tables


def switch_rundir() -> Path:
    """Where Open vSwitch has its sockets."""
    return Path(os.environ.get("OVS_RUNDIR") or "/var/run/openvswitch")


class Database(Idl):  # type: ignore[misc]
    """An IDL that ends with its connection. Left to reconnect, one waits up to 8 s and tells of no cause."""

    def __init__(self, connection: Connection, schema: SchemaHelper) -> None:
        super().__init__("unix:", schema, probe_interval=0)
        self._session.rpc = self._connection = connection
        self._session.reconnect.set_max_tries(0)
        self._session.reconnect.connected(timeval.msec())
        self._decoded: dict[str, dict[UUID, Any]] = {name: {} for name in ROW_TYPES}
        self._read_at = 0

    @classmethod
    @contextlib.asynccontextmanager
    async def open(cls, path: Path) -> AsyncIterator["Database"]:
        with Connection(path) as connection:
            schema = SchemaHelper(schema_json=await connection.call("get_schema", "Open_vSwitch"))
            for table, kind in ROW_TYPES.items():
                schema.register_columns(table, list(kind._fields))
            database = cls(connection, schema)
            await database._load()
            yield database

    @property
    def is_current(self) -> bool:
        """It stops being so when the server goes away, or converts the database to another schema."""
        return not self._connection.status and self.state == self.IDL_S_MONITORING

    @property
    def has_changed(self) -> bool:
        """Since the last `read`."""
        return bool(self.change_seqno != self._read_at)

    def read(self) -> Tables:
        """Only rows that have changed are decoded: the IDL converts a column anew at each use."""
        self._read_at = self.change_seqno
        return Tables(*map(self._read_table, ROW_TYPES))

    async def follow(self, woken: asyncio.Event | None = None) -> None:
        """Waits until the server speaks or `woken` is set, and takes in what has come."""
        await Poller(woken).block(self.wait)
        self.run()

    async def transact(self, operations: list[Operation]) -> None:
        """Raises OSError if it fails. Otherwise the next `read` shows what it did."""
        transaction = Transaction(self)
        for operation in operations:
            transaction.add_op(operation)
        while (status := transaction.commit()) == Transaction.INCOMPLETE and not self._connection.status:
            await self.follow()
        if status != Transaction.SUCCESS:
            raise OSError(CLOSED if self._connection.status else transaction.get_error())

    def notify(self, event: str, row: Row, updates: Row | None = None) -> None:
        self._decoded[row._table.name].pop(row.uuid, None)

    async def _load(self) -> None:
        """All rows come in one message, and thousands of ports would hold the keep-alives up."""
        self.run()
        while not self.is_current:
            if self._connection.status:
                raise ConnectionError(CLOSED)
            await Poller().block(self.wait)
            await asyncio.to_thread(self.run)

    def _read_table(self, name: str) -> dict[UUID, Any]:
        kind, rows, decoded = ROW_TYPES[name], self.tables[name].rows, self._decoded[name]
        for uuid in rows.data.keys() - decoded.keys():
            # A row's attributes would check and sort all of a bridge's ports whenever one is added.
            data = rows[uuid]._data
            decoded[uuid] = kind(*(_value(data[column]) for column in kind._fields))
        return decoded.copy()


def _value(datum: Datum) -> Any:
    if datum.type.is_map():
        return dict(datum.as_list())
    return datum.as_scalar() if datum.type.n_max == 1 else datum.as_list()
