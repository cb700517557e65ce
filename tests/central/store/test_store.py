"""One suite for both stores, and what only etcd can suffer. Its members run on loopback."""

import asyncio
import contextlib
import json
import signal
import socket

import pytest

from lazyctrl.central.store.etcd import EtcdStore, parse_url
from lazyctrl.central.store.store import Entry, SqliteStore, write_all
from lazyctrl.cli.main import main
from lazyctrl.lab.waiting import wait_for
from support.etcd import running_etcd


@pytest.fixture(scope="module")
def members(tmp_path_factory):
    with running_etcd(tmp_path_factory.mktemp("etcd"), 3) as etcd:
        yield etcd


@pytest.fixture
def etcd(members):
    wait_for(lambda: members.ctl("endpoint", "health") and members.ctl("del", "--prefix", "/"), "etcd", 60)
    return members


@pytest.fixture(params=["sqlite", "etcd"])
def open_store(request, tmp_path):
    if request.param == "sqlite":
        return lambda: SqliteStore(tmp_path)
    endpoints = request.getfixturevalue("etcd").endpoints
    return lambda: EtcdStore(endpoints)


def using(open_store, work):
    async def run():
        store = open_store()
        try:
            return await asyncio.wait_for(work(store), 120)
        finally:
            await store.close()

    return asyncio.run(run())


async def persistently(attempt):
    while True:
        with contextlib.suppress(OSError):
            return await attempt()
        await asyncio.sleep(0.05)


async def mirrored(watch, copy, wanted):
    """Applies updates until the copy is as wanted."""
    while {key: entry.value for key, entry in copy.items() if entry.value is not None} != wanted:
        entries, complete = await anext(watch)
        if complete:
            copy.clear()
        copy.update(entries)


def test_what_was_committed_is_there_after_reopening(open_store):
    values = {"a/ü%_": b"\0\xff", "a/": b"", "a0": b"outside the prefix"}
    revision = using(open_store, lambda store: store.commit(values))
    assert using(open_store, lambda store: store.load("a/")) == {
        "a/ü%_": Entry(b"\0\xff", revision),
        "a/": Entry(b"", revision),
    }


def test_a_commit_on_a_stale_revision_changes_nothing(open_store):
    async def work(store):
        first = await store.commit({"k/1": b"1"}, {"k/1": 0})
        assert await store.commit({"k/1": b"x", "k/2": b"x"}, {"k/1": 0}) is None
        second = await store.commit({"k/1": None, "k/2": b"2"}, {"k/1": first})
        assert second > first
        assert await store.commit({"k/2": b"x"}, {"k/2": second, "k/1": first}) is None
        assert await store.load("k/") == {"k/2": Entry(b"2", second)}

    using(open_store, work)


def test_of_rivals_for_one_key_just_one_wins(open_store):
    async def work(store):
        outcomes = await asyncio.gather(*(store.commit({"k/": b"%d" % n}, {"k/": 0}) for n in range(8)))
        (winner,) = [n for n, revision in enumerate(outcomes) if revision]
        assert (await store.load("k/"))["k/"].value == b"%d" % winner

    using(open_store, work)


def test_more_than_fits_one_commit_or_one_page_is_kept_whole(open_store):
    values = {f"k/{n}": b"%d" % n for n in range(1200)} | {f"k/large{n}": bytes(700_000) for n in range(3)}

    async def work(store):
        assert await write_all(store, values)
        assert {key: entry.value for key, entry in (await store.load("k/")).items()} == values

    using(open_store, work)


def test_a_watch_follows_its_prefix(open_store):
    async def work(store):
        await store.commit({"k/old": b"1"})
        async with contextlib.aclosing(store.watch("k/")) as watch:
            copy = {}
            await mirrored(watch, copy, {"k/old": b"1"})
            await store.commit({"k/new": b"2", "other": b"3"})
            await store.commit({"k/old": None})
            await mirrored(watch, copy, {"k/new": b"2"})
        assert "other" not in copy

    using(open_store, work)


def test_a_watch_resumes_after_its_revision_is_compacted(etcd):
    async def work(store):
        await store.commit({"k/gone": b"1"})
        async with contextlib.aclosing(store.watch("k/")) as watch:
            copy = {}
            await mirrored(watch, copy, {"k/gone": b"1"})  # it has listed, and has yet to start watching
            await store.commit({"k/gone": None})
            await store.commit({"k/new": b"2"})
            assert etcd.ctl("compact", "--physical", await store.commit({"other": b"3"}))
            await mirrored(watch, copy, {"k/new": b"2"})
        assert list(copy) == ["k/new"]

    using(lambda: EtcdStore(etcd.endpoints), work)


@pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGSTOP])
def test_commits_and_watches_move_on_from_a_member_that_fails(etcd, fault):
    async def work(store):
        async with contextlib.aclosing(store.watch("k/")) as watch:
            copy = {}
            for value in (b"1", b"2"):
                await store.commit({"k/": value})
                await mirrored(watch, copy, {"k/": value})
            etcd.members[0].send_signal(fault)
            await persistently(lambda: store.commit({"k/": b"3"}))
            await mirrored(watch, copy, {"k/": b"3"})

    try:
        using(lambda: EtcdStore(etcd.endpoints), work)
    finally:
        etcd.members[0].kill()
        etcd.members[0].wait()
        etcd.start(0)


@pytest.mark.parametrize(
    ("status", "body"),
    [
        (503, '{"error": "no leader", "message": "no leader", "code": 14}'),
        (503, '{"code": 14, "message": "no leader"}'),
        (200, '{"error": {"grpc_code": 14, "message": "no leader"}}'),
        (502, "no leader"),
    ],
)
def test_an_error_in_any_shape_is_an_error_of_the_store(status, body):
    async def answer(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(f"HTTP/1.1 {status} X\r\nContent-Length: {len(body)}\r\n\r\n{body}".encode())
        with contextlib.closing(writer), contextlib.suppress(OSError):
            await reader.read()

    async def load():
        async with await asyncio.start_server(answer, "127.0.0.1", 0) as server:
            await EtcdStore([server.sockets[0].getsockname()]).load("k/")

    with pytest.raises(OSError, match=r"it answered (\d+: )?no leader\)"):
        asyncio.run(load())


def test_an_etcd_that_is_not_there_is_named():
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        with pytest.raises(OSError, match=r"no member of etcd answers \(127.0.0.1:"):
            using(lambda: EtcdStore([reserved.getsockname()]), lambda store: store.load("k/"))


@pytest.mark.parametrize(
    "url", ["127.0.0.1:2379", "etcd://", "etcd://host:1", "etcd://127.0.0.1:0", "etcd://127.0.0.1:x"]
)
def test_a_wrong_url_is_refused(url):
    with pytest.raises(ValueError, match="is not of the form"):
        parse_url(url)


def test_import_copies_sqlite_into_an_empty_etcd_and_into_no_other(etcd, tmp_path, capsys):
    records = {"state/format": b"1", "state/groups": b'{"groups":[["e1","e2"],["e3"]]}'}
    using(lambda: SqliteStore(tmp_path), lambda store: store.commit(records))
    assert main(["cluster", "import", str(tmp_path), etcd.url, "--json"]) == 0
    assert json.loads(capsys.readouterr().out) == {"edges": 0, "groups": 2}
    loaded = using(lambda: EtcdStore(etcd.endpoints), lambda store: store.load("state/"))
    assert {key: entry.value for key, entry in loaded.items()} == records
    other = tmp_path / "other"
    other.mkdir()
    using(lambda: SqliteStore(other), lambda store: store.commit({"state/format": b"1"}))
    assert main(["cluster", "import", str(other), etcd.url]) == 1
    assert "already holds a network's state" in capsys.readouterr().err
