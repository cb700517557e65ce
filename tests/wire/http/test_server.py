import asyncio
import json
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lazyctrl.wire.http.client import TOKEN_VARIABLE, fetch
from lazyctrl.wire.http.server import MAX_BODY, TOKEN_NAME, Api, Request

# A mock daemon, which prints what it hears and asks for the token.
IMPOSTOR = r"""
import socket, sys
body = sys.argv[1]
with socket.create_server(("127.0.0.1", 0)) as server:
    print(server.getsockname()[1], flush=True)
    for _ in range(3):
        connection, _ = server.accept()
        print(connection.recv(4096), flush=True)
        connection.sendall(f"HTTP/1.1 401 X\r\nContent-Length: {len(body)}\r\n\r\n{body}".encode())
"""


@pytest.fixture
def changes():
    return []


@pytest.fixture
def api(tmp_path, changes, monkeypatch):
    monkeypatch.delenv(TOKEN_VARIABLE, raising=False)
    return Api(tmp_path, {"/read": dict}, {"/change": lambda body: changes.append(body) or body})


@pytest.fixture
def bearer(api, tmp_path):
    return f"Bearer {(tmp_path / TOKEN_NAME).read_text().strip()}"


def status_of(api, method, path, body=b"{}", **headers):
    request = Request(method, path, {}, {"host": "127.0.0.1:8653", **headers}, body)
    return asyncio.run(api.answer(request)).status


def served(api, client):
    """Calls `client` with the port of a real server."""

    async def serve():
        async with await api.serve_locally(), await api.serve("127.0.0.1", 0) as server:
            return await client(server.sockets[0].getsockname()[1])

    return asyncio.run(serve())


def test_a_change_needs_the_token(api, bearer, changes):
    for wrong in ({}, *({"authorization": text} for text in ("Bearer ", bearer[:-1], bearer + "é"))):
        assert status_of(api, "POST", "/change", **wrong) == 401
    assert status_of(api, "GET", "/change", authorization=bearer) == 405
    assert changes == []
    assert status_of(api, "POST", "/change", authorization=bearer) == 200
    assert changes == [{}]


def test_the_token_is_private_and_outlives_a_restart(bearer, tmp_path):
    assert (tmp_path / TOKEN_NAME).stat().st_mode & 0o077 == 0
    assert status_of(Api(tmp_path, {}, {"/change": dict}), "POST", "/change", authorization=bearer) == 200


@pytest.mark.parametrize("origin", ["http://other.example", "null", "http://127.0.0.1:8000"])
def test_another_sites_page_is_refused_even_with_the_token(api, bearer, origin):
    assert status_of(api, "POST", "/change", authorization=bearer, origin=origin) == 403
    assert status_of(api, "POST", "/change", authorization=bearer, origin="http://127.0.0.1:8653") == 200


def test_a_request_under_another_sites_name_reads_nothing(api):
    for host in ("other.example", "other.example:8653", "127.0.0.1.other.example", "localhost.example:1"):
        assert status_of(api, "GET", "/read", host=host) == 403
    for host in ("localhost:8653", "[::1]:8653", "192.0.2.1"):
        assert status_of(api, "GET", "/read", host=host) == 200


@pytest.mark.parametrize("body", [b"[]", b"{", b"\xff", b"[" * 10_000], ids=len)
def test_a_body_that_is_no_json_object_is_bad_input(api, bearer, body):
    assert status_of(api, "POST", "/change", body, authorization=bearer) == 400


@pytest.mark.parametrize(
    ("head", "status"),
    [
        ("GET /read?a=1 HTTP/1.1", 200),
        ("GET /../api.token HTTP/1.1", 404),
        ("OPTIONS /change HTTP/1.1\r\nOrigin: http://other.example", 405),
        ("nonsense", 400),
        ("POST /change HTTP/1.1\r\nContent-Length: -1", 400),
        (f"POST /change HTTP/1.1\r\nContent-Length: {MAX_BODY + 1}", 413),
    ],
)
def test_every_answer_is_json_that_no_other_site_may_use(api, head, status):
    async def client(port):
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        writer.write(f"{head}\r\n\r\n".encode())
        answer = await reader.read()
        writer.close()
        return answer.decode().split("\r\n\r\n")

    headers, body = served(api, client)
    assert headers.startswith(f"HTTP/1.1 {status} ")
    assert "default-src 'self'; frame-ancestors 'none'" in headers
    assert "Access-Control" not in headers
    assert ("error" in json.loads(body)) == (status != 200)


def test_the_client_needs_no_token_on_the_daemons_machine_unless_given_one(api, monkeypatch):
    def client(port):
        return asyncio.to_thread(fetch, f"http://127.0.0.1:{port}", "/change", {"a": 1})

    assert served(api, client) == {"a": 1}
    monkeypatch.setenv(TOKEN_VARIABLE, "wrong")
    with pytest.raises(OSError, match="needs its token"):
        served(api, client)


def test_a_listener_that_names_a_daemons_token_gets_neither_it_nor_the_change(api, bearer, changes, tmp_path):
    listener = subprocess.Popen(
        [sys.executable, "-c", IMPOSTOR, json.dumps({"token_file": str(tmp_path / TOKEN_NAME)})],
        stdout=subprocess.PIPE,
        text=True,
    )
    with listener:
        try:
            url = f"http://127.0.0.1:{listener.stdout.readline().strip()}"
            with pytest.raises(OSError, match="needs its token"):
                served(api, lambda _: asyncio.to_thread(fetch, url, "/change", {}))
        finally:
            listener.terminate()
        heard = listener.stdout.read()
    assert heard.count("POST /change") == 1 and bearer not in heard
    assert changes == []


@given(st.lists(st.sampled_from([b"GET", b" ", b"/", b"?", b"=", b"%ff", b":", b"\r\n", b"\xff", b"A"])))
def test_any_head_is_parsed_or_refused(pieces):
    head = b"".join(pieces)
    try:
        request = Request.parse(head)
    except ValueError:
        return
    assert head.startswith(f"{request.method} {request.path}".encode("latin-1"))
