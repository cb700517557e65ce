"""The daemons' small HTTP interface, on a TCP port or a Unix socket, and its client."""

import asyncio
import json
import socket
from collections.abc import Callable, Mapping
from http import HTTPStatus
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from .layout import API_PORT
from .streams import listen, short_path, unix_socket

SOCKET_NAME = "api.sock"
DEFAULT_URL = f"http://127.0.0.1:{API_PORT}"
_TIMEOUT = 10.0
_MAX_HEAD = 16 << 10


class Api:
    """Answers GET requests with JSON, one to a connection."""

    def __init__(self, routes: Mapping[str, Callable[[], object]]) -> None:
        self._routes = routes

    async def serve(self, host: str, port: int) -> asyncio.Server:
        return await listen(self._protocol, host, port)

    async def serve_in(self, state_dir: Path) -> asyncio.Server:
        """The socket is open for only as long as the caller keeps the result."""
        path = state_dir / SOCKET_NAME
        path.unlink(missing_ok=True)
        listener = socket.socket(socket.AF_UNIX)
        with short_path(path) as name:
            listener.bind(name)
        path.chmod(0o600)
        return await asyncio.get_running_loop().create_unix_server(self._protocol, sock=listener)

    def _protocol(self) -> asyncio.Protocol:
        return asyncio.StreamReaderProtocol(asyncio.StreamReader(_MAX_HEAD), self._converse)

    def answer(self, head: bytes) -> tuple[HTTPStatus, object]:
        words = head.split(b"\r\n", 1)[0].decode("latin-1").split(" ")
        if len(words) != 3:
            return HTTPStatus.BAD_REQUEST, {"error": "this is not an HTTP request"}
        route = self._routes.get(words[1].partition("?")[0])
        if route is None:
            return HTTPStatus.NOT_FOUND, {"error": f"the routes are {', '.join(self._routes)}"}
        if words[0] != "GET":
            return HTTPStatus.METHOD_NOT_ALLOWED, {"error": "this route takes only GET"}
        return HTTPStatus.OK, route()

    async def _converse(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            async with asyncio.timeout(_TIMEOUT):
                status, document = self.answer(await reader.readuntil(b"\r\n\r\n"))
                body = json.dumps(document).encode()
                head = (
                    f"HTTP/1.1 {status.value} {status.phrase}\r\nContent-Type: application/json\r\n"
                    f"Content-Length: {len(body)}\r\nX-Content-Type-Options: nosniff\r\n"
                    "Connection: close\r\n\r\n"
                )
                writer.write(head.encode() + body)
                await writer.drain()
        except (OSError, EOFError, asyncio.LimitOverrunError):
            pass
        finally:
            writer.close()


def fetch(url: str, route: str, timeout: float = _TIMEOUT) -> Any:
    """`url` is http://HOST:PORT, or unix:STATE_DIR for a daemon on this machine."""
    import http.client  # the daemons have no use for it

    if url.startswith("unix:"):
        connection = http.client.HTTPConnection("localhost")
    else:
        parts = urlsplit(url if "//" in url else f"http://{url}")
        if parts.scheme != "http" or not parts.hostname:
            raise ValueError(f"{url!r} is neither http://HOST:PORT nor unix:STATE_DIR")
        connection = http.client.HTTPConnection(parts.hostname, parts.port or API_PORT, timeout=timeout)
    try:
        if url.startswith("unix:"):
            connection.sock = unix_socket(Path(url.removeprefix("unix:")) / SOCKET_NAME)
            connection.sock.settimeout(timeout)
        connection.request("GET", route)
        response = connection.getresponse()
        document = json.loads(response.read())
    except OSError as error:
        raise OSError(f"no daemon answers at {url}: {error.strerror or error}") from None
    except (http.client.HTTPException, ValueError):
        raise OSError(f"what answers at {url} is not a LazyCtrl daemon") from None
    finally:
        connection.close()
    if response.status != HTTPStatus.OK:
        raise OSError(f"{url}{route} answered {response.status} {response.reason}")
    return document
