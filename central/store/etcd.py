"""The store of a cluster: etcd, through the JSON form of its version 3 API."""

import asyncio
import contextlib
import ipaddress
import json
import ssl
from base64 import b64decode, b64encode
from collections.abc import AsyncIterator, Mapping, Sequence
from typing import Any

import h11

from ...wire.tls.security import certified
from .store import Entry, Update

ROOT = "/lazyctrl/"
CLIENT_PORT = 2379
TIMEOUT = 1.5  # of silence from one member, before the next is asked
_FIRST_PAGE, _PAGE, _PAGE_BYTES = 16, 500, 2 << 20  # a page must be read within the timeout
_FULL = (
    "etcd is full (NOSPACE): run etcdctl's `compact`, `defrag` and `alarm disarm`, "
    "and give etcd --auto-compaction-retention"
)
_NO_USERS = (
    "etcd asks for a user, which LazyCtrl cannot give: "
    "run `etcdctl auth disable`, and rely on --client-cert-auth"
)
_REMEDIES = {  # by a part of etcd's error
    "database space exceeded": _FULL,
    "404 page not found": "etcd's JSON gateway is off: set `enable-grpc-gateway: true` in its --config-file",
    "user name is empty": _NO_USERS,
    "permission denied": _NO_USERS,
    "CommonName of client": _NO_USERS,
}
_RETRY = 0.1


class Refused(OSError):
    """etcd has answered, and any other member would say the same."""


class _TooLarge(Refused):
    pass


def parse_url(url: str) -> list[tuple[str, int]]:
    """etcd://IP[:PORT],IP[:PORT]..."""
    endpoints = []
    for part in url.split(","):
        host, colon, port = part.strip().removeprefix("etcd://").rstrip("/").partition(":")
        try:
            endpoints.append((str(ipaddress.IPv4Address(host)), int(port) if colon else CLIENT_PORT))
        except ValueError:
            endpoints.append(("", 0))
    if not url.startswith("etcd://") or not all(0 < port < 65_536 for _, port in endpoints):
        raise ValueError(f"{url!r} is not of the form etcd://IP:PORT,IP:PORT")
    return endpoints


def _encode(data: str | bytes) -> str:
    return b64encode((ROOT + data).encode() if isinstance(data, str) else data).decode()


def _span(prefix: str) -> dict[str, str]:
    start = (ROOT + prefix).encode()
    return {"key": _encode(start), "range_end": _encode(start[:-1] + bytes((start[-1] + 1,)))}


def _entry(pair: dict[str, Any], deleted: bool = False) -> tuple[str, Entry]:
    value = None if deleted else b64decode(pair.get("value", ""))
    return b64decode(pair["key"]).decode(errors="replace").removeprefix(ROOT), Entry(
        value, int(pair["mod_revision"])
    )


class _Connection:
    def __init__(self, host: str, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self.writer = writer
        self._host = host
        self._reader = reader
        self._http = h11.Connection(h11.CLIENT)

    async def post(self, path: str, request: object) -> AsyncIterator[bytes]:
        """The body's pieces. A member that has no leader is asked to fail rather than to wait."""
        body = json.dumps(request).encode()
        headers = [
            ("Host", self._host),
            ("Content-Length", str(len(body))),
            ("Grpc-Metadata-Hasleader", "true"),
        ]
        status, refusal = 200, b""
        try:
            for part in (h11.Request(method="POST", target=f"/v3/{path}", headers=headers), h11.Data(body)):
                self.writer.write(self._http.send(part))
            self._http.send(h11.EndOfMessage())
            while not isinstance(event := self._http.next_event(), h11.EndOfMessage):
                if event is h11.NEED_DATA:
                    self._http.receive_data(await self._reader.read(1 << 20))
                elif isinstance(event, h11.Response):
                    status = event.status_code
                elif isinstance(event, h11.Data) and status == 200:
                    yield bytes(event.data)
                elif isinstance(event, h11.Data):
                    refusal = (refusal + event.data)[:4096]
                else:
                    raise ConnectionError("it closed the connection")
            self._http.start_next_cycle()
        except h11.ProtocolError:
            raise ConnectionError("it closed the connection, or is not etcd; check who uses TLS") from None
        if status != 200:
            raise _error(f"{status}: {_cause(refusal)}")


def _error(cause: str) -> OSError:
    if "larger than max" in cause:
        return _TooLarge(f"etcd answered {cause}")
    remedy = next((remedy for part, remedy in _REMEDIES.items() if part in cause), None)
    return Refused(remedy) if remedy else ConnectionError(f"it answered {cause}")


def _cause(body: bytes) -> str:
    """Each release of etcd words its errors in another shape."""
    with contextlib.suppress(ValueError, TypeError, KeyError):
        document = dict(json.loads(body))
        error = document.get("error", document)
        return str(error["message"] if isinstance(error, dict) else error)
    return body[:200].decode(errors="replace").strip()


def _result(data: bytes) -> dict[str, Any]:
    try:
        document = dict(json.loads(data))
    except (ValueError, TypeError):
        raise ConnectionError(f"it answered {data[:80]!r}") from None
    if "error" in document:
        raise _error(_cause(data))
    return dict(document.get("result", document))


class EtcdStore:
    """Stays with one member until that fails."""

    def __init__(self, endpoints: Sequence[tuple[str, int]], tls: ssl.SSLContext | None = None) -> None:
        self.full: str | None = None  # says so, with the remedy, while etcd takes no writes for that
        self._endpoints = list(endpoints)
        self._tls = tls
        self._name = "etcd://" + ",".join(f"{host}:{port}" for host, port in endpoints)
        self._idle: list[_Connection] = []
        self._watching: set[_Connection] = set()

    def __str__(self) -> str:
        return self._name

    async def load(self, prefix: str) -> dict[str, Entry]:
        return (await self._list(prefix))[0]

    async def commit(
        self, changes: Mapping[str, bytes | None], expect: Mapping[str, int] = {}, lease: int = 0
    ) -> int | None:
        """If its answer is lost it is sent again, and may then fail on its own effect: trust the watch."""
        compare = [{"key": _encode(key), "target": "MOD", "mod_revision": at} for key, at in expect.items()]
        success = [
            {"request_delete_range": {"key": _encode(key)}}
            if value is None
            else {"request_put": {"key": _encode(key), "value": _encode(value), "lease": str(lease)}}
            for key, value in changes.items()
        ]
        answer = await self._call("kv/txn", {"compare": compare, "success": success})
        return int(answer["header"]["revision"]) if answer.get("succeeded") else None

    async def watch(self, prefix: str) -> AsyncIterator[Update]:
        """Resumes by listing anew, which is right after a compaction and after a restore from a backup."""
        while True:
            with contextlib.suppress(OSError):
                entries, revision = await self._list(prefix)
                yield Update(entries, complete=True)
                connection = await asyncio.wait_for(self._connect(), TIMEOUT)
                self._watching.add(connection)
                try:
                    async for update in self._follow(connection, prefix, revision + 1):
                        yield update
                finally:
                    self._watching.discard(connection)
                    connection.writer.transport.abort()
            await asyncio.sleep(_RETRY)

    async def grant(self, seconds: int) -> int:
        """A lease. Keys that are committed with it vanish unless it is renewed this often."""
        return int((await self._call("lease/grant", {"TTL": seconds}))["ID"])

    async def renew(self, lease: int) -> bool:
        return int((await self._call("lease/keepalive", {"ID": str(lease)})).get("TTL", 0)) > 0

    async def check_space(self) -> None:
        """Sets `full`. A full etcd still answers reads, and renews leases."""
        errors = (await self._call("maintenance/status", {})).get("errors", ())
        self.full = _FULL if any("NOSPACE" in str(error) for error in errors) else None

    async def close(self) -> None:
        self._hang_up()

    async def _follow(self, connection: _Connection, prefix: str, start: int) -> AsyncIterator[Update]:
        unread = b""
        async for piece in connection.post(
            "watch", {"create_request": _span(prefix) | {"start_revision": start}}
        ):
            *lines, unread = (unread + piece).split(b"\n")
            for result in map(_result, lines):
                if result.get("canceled"):
                    return
                events = (
                    _entry(event["kv"], event.get("type") == "DELETE") for event in result.get("events", ())
                )
                if entries := dict(events):
                    yield Update(entries, complete=False)

    async def _list(self, prefix: str) -> tuple[dict[str, Entry], int]:
        entries: dict[str, Entry] = {}
        request: dict[str, Any] = {**_span(prefix), "limit": _FIRST_PAGE}
        while True:
            try:
                answer = await self._call("kv/range", request)
            except _TooLarge:  # before 3.4.17 the gateway takes at most 4 MB
                if request["limit"] == 1:
                    raise
                request["limit"] //= 2
                continue
            request.setdefault("revision", int(answer["header"]["revision"]))
            entries.update(map(_entry, answer.get("kvs", ())))
            if not answer.get("more"):
                return entries, request["revision"]
            size = sum(len(pair.get("value", "")) for pair in answer["kvs"]) // len(answer["kvs"]) + 1
            request["limit"] = min(max(_PAGE_BYTES // size, 1), _PAGE)
            request["key"] = _encode(b64decode(answer["kvs"][-1]["key"]) + b"\0")

    async def _connect(self) -> _Connection:
        host, port = self._endpoints[0]
        reader, writer = await asyncio.open_connection(host, port, ssl=self._tls)
        if (other := certified(writer.transport)) and (misfit := other.misfit(None, host)):
            writer.transport.abort()
            raise ConnectionError(misfit)
        return _Connection(f"{host}:{port}", reader, writer)

    async def _call(self, path: str, request: object) -> dict[str, Any]:
        cause = ""
        for _ in range(len(self._endpoints) + bool(self._idle)):  # an idle connection may have gone stale
            endpoint, connection = self._endpoints[0], None
            try:
                async with asyncio.timeout(TIMEOUT) as timeout:
                    connection = self._idle.pop() if self._idle else await self._connect()
                    pieces = []
                    async for piece in connection.post(path, request):
                        pieces.append(piece)
                        timeout.reschedule(asyncio.get_running_loop().time() + TIMEOUT)
                answer = _result(b"".join(pieces))
                if endpoint == self._endpoints[0] and len(self._idle) < 8:
                    self._idle.append(connection)
                    connection = None
                return answer
            except Refused as refusal:
                self.full = _FULL if str(refusal) == _FULL else self.full
                raise
            except OSError as error:
                cause = f"{endpoint[0]}:{endpoint[1]}: {error.strerror or str(error) or 'no answer in time'}"
                if endpoint == self._endpoints[0]:
                    self._endpoints.append(self._endpoints.pop(0))
                    self._hang_up()
            finally:
                if connection is not None:
                    connection.writer.transport.abort()
        raise OSError(f"no member of etcd answers ({cause})")

    def _hang_up(self) -> None:
        """Watches too: on a member that hangs, they would never know."""
        for connection in (*self._idle, *self._watching):
            connection.writer.transport.abort()
        self._idle.clear()
