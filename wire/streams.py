"""Opens the daemons' sockets, and joins one stream to another."""

import asyncio
import os
import socket
import ssl
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar, cast

P = TypeVar("P", bound=asyncio.Protocol)

CONNECT_TIMEOUT = 1.0  # trying anew finds a healed path sooner than TCP's own backing off
HANDSHAKE_TIMEOUT = 15.0


async def dial(
    factory: Callable[[], P],
    host: str,
    port: int,
    source: str | None = None,
    tls: ssl.SSLContext | None = None,
) -> P:
    """Only reaching the other end must be quick: a busy one may take longer over the TLS handshake."""
    loop = asyncio.get_running_loop()
    connection = socket.socket()
    try:
        connection.setblocking(False)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if source:
            connection.bind((source, 0))
        async with asyncio.timeout(CONNECT_TIMEOUT):
            await loop.sock_connect(connection, (host, port))
    except BaseException:
        connection.close()
        raise
    async with asyncio.timeout(HANDSHAKE_TIMEOUT):
        _, protocol = await loop.create_connection(
            factory, sock=connection, ssl=tls, server_hostname="" if tls else None
        )
    return protocol


async def listen(
    factory: Callable[[], asyncio.Protocol], host: str, port: int, tls: ssl.SSLContext | None = None
) -> asyncio.Server:
    try:
        return await asyncio.get_running_loop().create_server(factory, host, port, backlog=4096, ssl=tls)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error
        raise OSError(error.errno, f"cannot listen on {host}:{port}: {cause}") from None


@contextmanager
def short_path(path: Path) -> Iterator[str]:
    """Another name for a socket, since the kernel takes at most 107 bytes."""
    folder = os.open(path.parent, os.O_PATH)
    try:
        yield f"/proc/self/fd/{folder}/{path.name}"
    finally:
        os.close(folder)


def unix_socket(path: Path) -> socket.socket:
    """A connected, non-blocking socket. Connecting to a local socket never waits."""
    connection = socket.socket(socket.AF_UNIX)
    connection.setblocking(False)
    try:
        with short_path(path) as name:
            connection.connect(name)
    except OSError as error:
        connection.close()
        raise OSError(error.errno, error.strerror, str(path)) from None
    return connection


async def dial_unix(factory: Callable[[], P], path: Path) -> P:
    _, protocol = await asyncio.get_running_loop().create_unix_connection(factory, sock=unix_socket(path))
    return protocol


class Pipe(asyncio.Protocol):
    """One end of a spliced pair of streams. It reads only as fast as the other end writes."""

    def __init__(self) -> None:
        self.closed = asyncio.Event()
        self._transport: asyncio.Transport | None = None
        self._other: Pipe | None = None
        self._early = b""

    def join(self, other: "Pipe") -> None:
        for one, two in ((self, other), (other, self)):
            one._other = two
            two.write(one._early)
            one._early = b""
            if one._transport is None:
                two.close()
            else:
                one._transport.resume_reading()

    def write(self, data: bytes) -> None:
        if data and self._transport is not None and not self._transport.is_closing():
            self._transport.write(data)

    def close(self) -> None:
        if self._transport is not None:
            self._transport.abort()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self._transport = None
        self.closed.set()
        if self._other is not None:
            self._other.close()

    def data_received(self, data: bytes) -> None:
        if self._other is not None:
            self._other.write(data)
        elif self._transport is not None:
            self._early += data
            self._transport.pause_reading()

    def pause_writing(self) -> None:
        if self._other is not None and self._other._transport is not None:
            self._other._transport.pause_reading()

    def resume_writing(self) -> None:
        if self._other is not None and self._other._transport is not None:
            self._other._transport.resume_reading()
