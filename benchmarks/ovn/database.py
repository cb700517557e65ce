"""OVSDB transactions, for a switch's database and for OVN's."""

import contextlib
import json
import socket
from collections.abc import Sequence
from pathlib import Path

from lazyctrl.lab.waiting import wait_for


class Database:
    """An open OVSDB connection, so that no time is spent on starting a tool or on its copy of the tables."""

    def __init__(self, path: Path, name: str) -> None:
        self._name = name
        self._socket = socket.socket(socket.AF_UNIX)
        self._socket.settimeout(120)
        self._socket.connect(str(path))

    def close(self) -> None:
        self._socket.close()

    def send(self, operations: Sequence[dict]) -> None:
        request = {"id": 0, "method": "transact", "params": [self._name, *operations]}
        self._socket.sendall(json.dumps(request).encode())

    def results(self) -> list[dict]:
        text = b""
        while not text or text.count(b"{") != text.count(b"}"):  # no name here has a brace
            if not (more := self._socket.recv(1 << 20)):
                raise OSError(f"{self._name} closed the connection")
            text += more
        reply = json.loads(text)
        if errors := reply["error"] or [one for one in reply["result"] if one and "error" in one]:
            raise ValueError(f"{self._name} refused a transaction: {errors}")
        return reply["result"]

    def transact(self, operations: Sequence[dict]) -> list[dict]:
        self.send(operations)
        return self.results()

    def select(self, table: str, *columns: str) -> list[dict]:
        return self.transact([{"op": "select", "table": table, "where": [], "columns": columns}])[0]["rows"]


def insert(table: str, label: str, **row: object) -> dict:
    return {"op": "insert", "table": table, "uuid-name": label, "row": row}


def attach(table: str, name: str, label: str) -> dict:
    """Adds the row that was inserted under `label` to the ports of a bridge or a logical switch."""
    mutation = ["ports", "insert", ["named-uuid", label]]
    return {"op": "mutate", "table": table, "where": [["name", "==", name]], "mutations": [mutation]}


def connect(stack: contextlib.ExitStack, path: Path, name: str) -> Database:
    return stack.enter_context(contextlib.closing(wait_for(lambda: Database(path, name), name)))
