"""The daemons' small HTTP interface, on a TCP port or a Unix socket."""

import asyncio
import hmac
import inspect
import ipaddress
import json
import logging
import os
import secrets
import socket
from collections.abc import Callable, Collection, Mapping
from http import HTTPStatus
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import parse_qsl

from ..streams import listen, short_path

log = logging.getLogger(__name__)

SOCKET_NAME, TOKEN_NAME = "api.sock", "api.token"
MAX_HEAD = MAX_BODY = 16 << 10
MAX_LARGE_BODY = 64 << 20
_READ_TIMEOUT, _ANSWER_TIMEOUT = 10.0, 120.0
_HEADERS = (
    "Cache-Control: no-store\r\nX-Content-Type-Options: nosniff\r\nReferrer-Policy: no-referrer\r\n"
    "Content-Security-Policy: default-src 'self'; frame-ancestors 'none'; base-uri 'none'\r\n"
    "Cross-Origin-Resource-Policy: same-origin\r\nConnection: close\r\n"
)


class Response(NamedTuple):
    body: bytes
    content_type: str = "application/json"
    status: HTTPStatus = HTTPStatus.OK


class Request(NamedTuple):
    method: str
    path: str
    query: dict[str, str]
    headers: dict[str, str]
    body: bytes = b""

    @classmethod
    def parse(cls, head: bytes) -> "Request":
        first, *lines = head.decode("latin-1").rstrip("\r\n").split("\r\n")
        words = first.split(" ")
        if len(words) != 3 or not all(":" in line for line in lines):
            raise ValueError("this is not an HTTP request")
        path, _, query = words[1].partition("?")
        headers = {name.lower(): value.strip() for name, _, value in (line.partition(":") for line in lines)}
        return cls(words[0], path, dict(parse_qsl(query)), headers)


# A handler gets the query of a GET, or the JSON object of a POST. It returns a Response, or what can be
# written as JSON, perhaps through an awaitable. ValueError answers 400, and OSError 503.
Handler = Callable[[dict[str, Any]], object]


def _error(status: HTTPStatus, text: str) -> Response:
    return Response(json.dumps({"error": text}).encode(), status=status)


def _is_own_name(host: str) -> bool:
    """A page that has pointed its own name at this address must not be able to read the answers."""
    name = host.rpartition(":")[0] if host.rpartition(":")[2].isdecimal() else host
    try:
        ipaddress.ip_address(name.strip("[]"))
    except ValueError:
        return name.lower() in ("", "localhost", socket.gethostname().lower())
    return True


class Api:
    """One request to a connection. Over TCP a POST needs the token; the socket's own mode guards that.

    The routes in `large` take bodies of megabytes, which are kept only if the caller is allowed.
    """

    def __init__(
        self,
        state_dir: Path,
        gets: Mapping[str, Handler],
        posts: Mapping[str, Handler] = {},
        large: Collection[str] = (),
        only_local: bool = False,
    ) -> None:
        self._state_dir = state_dir
        self._token_file = state_dir.absolute() / TOKEN_NAME
        self._token = self._read_token() if posts and not only_local else secrets.token_urlsafe(32)
        self._large = large
        self._routes = {"GET": gets, "POST": posts}

    async def serve(self, host: str, port: int) -> asyncio.Server:
        return await listen(lambda: self._protocol(trusted=False), host, port)

    async def serve_locally(self, name: str = SOCKET_NAME) -> asyncio.Server:
        """The socket is open for only as long as the caller keeps the result."""
        path = self._state_dir / name
        path.unlink(missing_ok=True)
        listener = socket.socket(socket.AF_UNIX)
        with short_path(path) as short:
            listener.bind(short)
        path.chmod(0o600)
        return await asyncio.get_running_loop().create_unix_server(
            lambda: self._protocol(trusted=True), sock=listener
        )

    async def answer(self, request: Request, trusted: bool = False) -> Response:
        host = request.headers.get("host", "")
        if not (trusted or _is_own_name(host)):
            return _error(HTTPStatus.FORBIDDEN, "ask for this API by its address, not by another name")
        handler = self._routes.get(request.method, {}).get(request.path)
        if handler is None:
            if any(request.path in routes for routes in self._routes.values()):
                return _error(HTTPStatus.METHOD_NOT_ALLOWED, f"{request.path} does not take {request.method}")
            known = (f"{method} {path}" for method, routes in self._routes.items() for path in routes)
            return _error(HTTPStatus.NOT_FOUND, f"the routes are {', '.join(known)}")
        if request.method == "POST" and not trusted and (refusal := self._authorize(request, host)):
            return refusal
        try:
            arguments = json.loads(request.body or "{}") if request.method == "POST" else request.query
            if not isinstance(arguments, dict):
                raise ValueError("the body must be a JSON object")
            result = handler(arguments)
            result = await result if inspect.isawaitable(result) else result
        except (ValueError, RecursionError) as error:
            return _error(HTTPStatus.BAD_REQUEST, str(error))
        except OSError as error:
            return _error(HTTPStatus.SERVICE_UNAVAILABLE, str(error) or "no answer in time")
        return result if isinstance(result, Response) else Response(json.dumps(result).encode())

    def _authorize(self, request: Request, host: str) -> Response | None:
        if request.headers.get("origin", f"http://{host}") != f"http://{host}":
            return _error(HTTPStatus.FORBIDDEN, "another site's page may not use this API")
        given = request.headers.get("authorization", "").encode("latin-1")
        if not hmac.compare_digest(given, f"Bearer {self._token}".encode()):
            document = {
                "error": "this needs the API token as a bearer token",
                "token_file": str(self._token_file),
            }
            return Response(json.dumps(document).encode(), status=HTTPStatus.UNAUTHORIZED)
        return None

    def _read_token(self) -> str:
        with open(self._token_file, "a+", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            file.seek(0)
            if not (token := file.read().strip()):
                print(token := secrets.token_urlsafe(32), file=file)
        return token

    def _protocol(self, trusted: bool) -> asyncio.Protocol:
        async def converse(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            try:
                async with asyncio.timeout(_ANSWER_TIMEOUT):
                    body, content_type, status = await self._respond(reader, trusted)
                    head = f"HTTP/1.1 {status.value} {status.phrase}\r\nContent-Type: {content_type}\r\n"
                    writer.write(f"{head}Content-Length: {len(body)}\r\n{_HEADERS}\r\n".encode() + body)
                    await writer.drain()
            except (OSError, EOFError) as error:
                log.debug("an API client went away: %s", error)
            finally:
                writer.close()

        return asyncio.StreamReaderProtocol(asyncio.StreamReader(MAX_HEAD), converse)

    async def _respond(self, reader: asyncio.StreamReader, trusted: bool) -> Response:
        try:
            async with asyncio.timeout(_READ_TIMEOUT) as timeout:
                request = Request.parse(await reader.readuntil(b"\r\n\r\n"))
                length = int(request.headers.get("content-length", "0"))
                if length > (most := MAX_LARGE_BODY if request.path in self._large else MAX_BODY):
                    return _error(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, f"a body has at most {most} bytes")
                if (
                    length > MAX_BODY
                    and not trusted
                    and self._authorize(request, request.headers.get("host", ""))
                ):
                    while length > 0 and (
                        part := await reader.read(MAX_BODY)
                    ):  # or it would miss the refusal
                        length -= len(part)
                    return await self.answer(request)
                if length > MAX_BODY:
                    timeout.reschedule(None)
                request = request._replace(body=await reader.readexactly(length))
        except (ValueError, asyncio.LimitOverrunError):
            return _error(
                HTTPStatus.BAD_REQUEST, f"this is not an HTTP request with a head of up to {MAX_HEAD} bytes"
            )
        return await self.answer(request, trusted)
