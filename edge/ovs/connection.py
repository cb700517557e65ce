"""Runs the connections of Open vSwitch's Python bindings on asyncio.

An object of the bindings has `run`, which does what it can without blocking, and `wait`, which tells a poller
when to run it again. Their own poller blocks, and so do their helpers that use it: `UnixctlClient`, and all
whose names end in `_block`.
"""

import asyncio
import codecs
import contextlib
import errno
import json
import socket
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

from ovs import jsonrpc, poller, stream, util

from ...wire.streams import unix_socket

CLOSED = "the server closed the connection"
_READ_SIZE = 1 << 18
_MAX_UNREAD = 256 << 20


class Poller:
    """Stands in for `ovs.poller.Poller`, for one wait. Setting `woken` ends the wait early."""

    def __init__(self, woken: asyncio.Event | None = None) -> None:
        self._woken = woken or asyncio.Event()
        self._loop = asyncio.get_running_loop()
        self._watches = contextlib.ExitStack()

    def fd_wait(self, watched: socket.socket, events: int) -> None:
        if events & poller.POLLIN:
            self._loop.add_reader(watched.fileno(), self._woken.set)
            self._watches.callback(self._loop.remove_reader, watched.fileno())
        if events & poller.POLLOUT:
            self._loop.add_writer(watched.fileno(), self._woken.set)
            self._watches.callback(self._loop.remove_writer, watched.fileno())

    def timer_wait(self, milliseconds: float) -> None:
        self._watches.callback(self._loop.call_later(milliseconds / 1000, self._woken.set).cancel)

    def immediate_wake(self) -> None:
        self.timer_wait(0)

    async def block(self, *waits: Callable[[Self], None]) -> None:
        with self._watches:
            for wait in waits:
                wait(self)
            await self._woken.wait()


class Connection(jsonrpc.Connection):  # type: ignore[misc]
    """A JSON-RPC connection to a Unix socket, which a `with` closes."""

    input: str

    def __init__(self, path: Path) -> None:
        super().__init__(stream.Stream(unix_socket(path), f"unix:{path}", 0))
        self._decoder = codecs.getincrementaldecoder("utf-8")("replace")
        self._unfinished = ""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.error(util.EOF)

    async def call(self, method: str, *params: object) -> Any:
        """Raises OSError if the server refuses or goes away."""
        request = jsonrpc.Message.create_request(method, list(params))
        self.send(request)
        while not self.status:
            await Poller().block(self.wait, self.recv_wait)
            self.run()
            _, reply = self.recv()
            if reply is not None and reply.id == request.id:
                if reply.error is not None:
                    raise OSError(str(reply.error).strip())
                return reply.result
        raise ConnectionError(CLOSED)

    def recv(self) -> tuple[int, jsonrpc.Message | None]:
        """The inherited method parses in pure Python, unless the bindings were built against libopenvswitch.
        It also drops the connection when a character is split between two calls."""
        while not self.status:
            if not self.input:
                error, data = self.stream.recv(_READ_SIZE)
                if error == errno.EAGAIN:
                    return error, None
                if not data or len(self._unfinished) > _MAX_UNREAD:
                    self.error(error or util.EOF)
                    break
                self.input, self._unfinished = self._unfinished + self._decoder.decode(data), ""
            try:
                if (message := self._parse()) is not None:
                    return 0, message
            except (ValueError, RecursionError):
                self.error(errno.EPROTO)
        return self.status, None

    def _parse(self) -> jsonrpc.Message | None:
        text, self.input = self.input.lstrip(), ""
        if text[:1] not in ("{", ""):
            raise ValueError("a message is an object")
        try:
            value, end = json.JSONDecoder().raw_decode(text)
        except json.JSONDecodeError:
            self._unfinished = text  # the stream has no framing, so this is how an unfinished message looks
            return None
        self.input = text[end:]
        if isinstance(message := jsonrpc.Message.from_json(value), str):
            raise ValueError(message)
        return message
