"""Calls a daemon's API."""

import http.client
import ipaddress
import json
import os
import socket
from http import HTTPStatus
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from ..layout import API_PORT
from ..streams import unix_socket
from .listener import listens_at
from .server import MAX_LARGE_BODY, SOCKET_NAME

DEFAULT_URL = f"http://127.0.0.1:{API_PORT}"
TOKEN_VARIABLE = "LAZYCTRL_TOKEN"


class Unanswered(OSError):
    pass


def fetch(url: str, route: str, body: dict[str, Any] | None = None, timeout: float = 10.0) -> Any:
    """A GET, or with `body` a POST. `url` is http://HOST:PORT, or unix:STATE_DIR on the daemon's machine.

    The token comes from LAZYCTRL_TOKEN. Without that, a daemon on this machine is asked again by the socket
    in its state folder, which needs none. So no token is ever given to a listener that merely names its file.
    """
    data = None if body is None else json.dumps(body, separators=(",", ":")).encode()
    if data is not None and len(data) > MAX_LARGE_BODY:
        raise ValueError(f"the request is over the limit of {MAX_LARGE_BODY >> 20} MB")
    status, document, local = _exchange(url, route, data, os.environ.get(TOKEN_VARIABLE), timeout)
    if status == HTTPStatus.UNAUTHORIZED:
        path = Path(str(document.get("token_file")))
        if TOKEN_VARIABLE in os.environ or not (local and listens_at(path.parent, *local)):
            raise OSError(f"{url} needs its token: set {TOKEN_VARIABLE} to what {path} holds on its machine")
        status, document, _ = _exchange(f"unix:{path.parent}", route, data, None, timeout)
    if status == HTTPStatus.OK:
        return document
    cause = document.get("error", f"{url}{route} answered {status}")
    raise ValueError(cause) if status == HTTPStatus.BAD_REQUEST else OSError(cause)


def _exchange(
    url: str, route: str, body: bytes | None, token: str | None, timeout: float
) -> tuple[int, dict[str, Any], tuple[str, int] | None]:
    """The status, the document, and the address that answered, if that is a TCP one of this machine."""
    parts = urlsplit(
        "http://localhost" if url.startswith("unix:") else url if "//" in url else f"http://{url}"
    )
    if parts.scheme != "http" or not parts.hostname:
        raise ValueError(f"{url!r} is neither http://HOST:PORT nor unix:STATE_DIR")
    connection = http.client.HTTPConnection(parts.hostname, parts.port or API_PORT, timeout=timeout)
    try:
        if url.startswith("unix:"):
            connection.sock = unix_socket(Path(url.removeprefix("unix:")) / SOCKET_NAME)
            connection.sock.settimeout(timeout)
            headers, local = {}, None
        else:
            connection.connect()
            remote, port = connection.sock.getpeername()[:2]
            is_local = ipaddress.ip_address(remote).is_loopback or remote == connection.sock.getsockname()[0]
            local = (remote, port) if is_local else None
            headers = {"Host": f"[{remote}]" if connection.sock.family == socket.AF_INET6 else remote}
        if body is None:
            connection.request("GET", route, headers=headers)
        else:
            headers |= {"Content-Type": "application/json", "Authorization": f"Bearer {token or ''}"}
            connection.request("POST", route, body, headers)
        response = connection.getresponse()
        return response.status, dict(json.loads(response.read())), local
    except OSError as error:
        raise Unanswered(f"no daemon answers at {url}: {error.strerror or error}") from None
    except (http.client.HTTPException, ValueError, TypeError):
        raise OSError(f"what answers at {url} is not a LazyCtrl daemon") from None
    finally:
        connection.close()
