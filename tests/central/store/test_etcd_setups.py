"""An etcd that is full, or set up in a way that LazyCtrl cannot use, is named with its remedy."""

import asyncio
import contextlib
import json
from base64 import b64decode, b64encode

import pytest

from lazyctrl.central.store.etcd import ROOT, EtcdStore
from lazyctrl.cli.main import main
from support.etcd import running_etcd


def using(endpoints, work):
    async def run():
        store = EtcdStore(endpoints)
        try:
            return await work(store)
        finally:
            await store.close()

    return asyncio.run(run())


@pytest.fixture
def faults(capsys):
    """What `doctor` finds of an etcd."""

    def examine(etcd):
        main(["doctor", "--json", "--listen", "127.0.0.1", "--insecure", "--store", etcd.url])
        checks = json.loads(capsys.readouterr().out)["checks"]
        return [f"{one['detail']} {one['remedy']}" for one in checks if one["state"] == "fault"]

    return examine


def test_a_full_store_is_named_until_the_remedy_is_taken(tmp_path, faults):
    async def fill(store):
        with pytest.raises(OSError, match=r"NOSPACE.*compact.*defrag.*alarm disarm"):
            for _ in range(100):
                revision = await store.commit({"filler": bytes(500_000)})
        await store.load("state/")  # which a full etcd still answers
        await store.check_space()
        assert "NOSPACE" in store.full
        return revision

    async def write(store):
        await store.check_space()
        return store.full is None and await store.commit({"k": b"1"})

    with running_etcd(tmp_path, quota_backend_bytes=4 << 20) as etcd:
        assert faults(etcd) == []
        revision = using(etcd.endpoints, fill)
        assert "alarm disarm" in faults(etcd)[0]
        assert etcd.ctl("compact", "--physical", revision)
        assert etcd.ctl("defrag") and etcd.ctl("alarm", "disarm")
        assert using(etcd.endpoints, write)


def test_a_gateway_that_is_off_is_named(tmp_path, faults):
    with running_etcd(tmp_path, enable_grpc_gateway="false") as etcd:
        with pytest.raises(OSError, match="enable-grpc-gateway: true"):
            using(etcd.endpoints, lambda store: store.load("state/"))
        assert "enable-grpc-gateway: true" in faults(etcd)[0]


def test_an_etcd_that_asks_for_a_user_is_named(tmp_path, faults):
    with running_etcd(tmp_path) as etcd:
        assert etcd.ctl("user", "add", "root:secret") and etcd.ctl("auth", "enable")
        with pytest.raises(OSError, match="auth disable"):
            using(etcd.endpoints, lambda store: store.load("state/"))
        assert "auth disable" in faults(etcd)[0]


def test_500_large_records_are_read(tmp_path):
    records = {f"state/edge/{number}": bytes([number % 256]) * 33_000 for number in range(500)}

    async def work(store):
        for first in range(0, 500, 25):
            await store.commit(dict(list(records.items())[first : first + 25]))
        return await store.load("state/")

    with running_etcd(tmp_path) as etcd:
        assert {key: one.value for key, one in using(etcd.endpoints, work).items()} == records


def test_pages_shrink_for_a_gateway_that_caps_its_replies():
    """As etcd's did before 3.4.17, at 4 MB. This one gives at most three records."""
    keys = [f"{ROOT}k/{number:02}".encode() for number in range(20)]

    def page(request):
        left = [key for key in keys if key >= b64decode(request["key"])]
        if min(request["limit"], len(left)) > 3:
            return 429, {"error": "grpc: received message larger than max (5000000 vs. 4194304)", "code": 8}
        pairs = [{"key": b64encode(key).decode(), "mod_revision": "1"} for key in left[: request["limit"]]]
        return 200, {"header": {"revision": "1"}, "kvs": pairs, "more": len(left) > len(pairs)}

    async def answer(reader, writer):
        with contextlib.closing(writer), contextlib.suppress(OSError, EOFError):
            while await reader.readuntil(b"\r\n\r\n"):
                status, document = page(json.loads(await reader.readuntil(b"}")))
                body = json.dumps(document)
                writer.write(f"HTTP/1.1 {status} X\r\nContent-Length: {len(body)}\r\n\r\n{body}".encode())

    async def load():
        async with await asyncio.start_server(answer, "127.0.0.1", 0) as server:
            store = EtcdStore([server.sockets[0].getsockname()])
            found = await store.load("k/")
            await store.close()
            return found

    assert [(ROOT + key).encode() for key in asyncio.run(load())] == keys
