"""JSON-RPC 1.0 over a Unix socket, as ovsdb-server and `ovs-appctl` speak it."""

import asyncio
import codecs
import json
from collections.abc import Callable
from typing import Any, cast

_MAX_UNREAD = 256 << 20


class RpcError(OSError):
    """The server answered with an error."""


class Rpc(asyncio.Protocol):
    def __init__(self, notified: Callable[[str, Any], None] = lambda method, params: None) -> None:
        self.closed = asyncio.Event()
        self._notified = notified
        self._transport: asyncio.Transport | None = None
        self._decoder = codecs.getincrementaldecoder("utf-8")("replace")
        self._unread = ""
        self._id = 0
        self._waiting: dict[int, tuple[asyncio.Future[Any], Callable[[Any], Any]]] = {}

    async def call(
        self, method: str, *params: object, first: Callable[[Any], Any] = lambda result: result
    ) -> Any:
        """`first` sees the result before any later notification is handled."""
        if self._transport is None:
            raise ConnectionError("the server closed the connection")
        self._id += 1
        future = asyncio.get_running_loop().create_future()
        self._waiting[self._id] = future, first
        self._write({"method": method, "params": params, "id": self._id})
        return await future

    def close(self) -> None:
        if self._transport is not None:
            self._transport.abort()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self._transport = None
        self.closed.set()
        for future, _ in self._waiting.values():
            if not future.done():
                future.set_exception(ConnectionError("the server closed the connection"))

    def data_received(self, data: bytes) -> None:
        self._unread += self._decoder.decode(data)
        if len(self._unread) > _MAX_UNREAD:
            self.close()
        while self._transport and not self._transport.is_closing() and (text := self._unread.lstrip()):
            try:
                if text[0] != "{":
                    raise ValueError("a message is an object")
                message, end = json.JSONDecoder().raw_decode(text)
            except json.JSONDecodeError:
                return  # the stream has no framing, so this is what an unfinished message looks like
            except (ValueError, RecursionError):
                self.close()
                return
            self._unread = text[end:]
            self._dispatch(message)

    def _write(self, message: dict[str, object]) -> None:
        if self._transport is not None and not self._transport.is_closing():
            self._transport.write(json.dumps(message, ensure_ascii=False).encode(errors="replace"))

    def _dispatch(self, message: dict[str, Any]) -> None:
        if message.get("method") == "echo":
            self._write({"result": message.get("params"), "error": None, "id": message.get("id")})
        elif message.get("method"):
            self._notified(message["method"], message.get("params"))
        elif isinstance(message.get("id"), int) and message["id"] in self._waiting:
            future, first = self._waiting[message["id"]]  # stays, to be failed on closing, if `first` raises
            if not future.done() and message.get("error") is not None:
                future.set_exception(RpcError(str(message["error"]).strip()))
            elif not future.done():
                future.set_result(first(message.get("result")))
            del self._waiting[message["id"]]
